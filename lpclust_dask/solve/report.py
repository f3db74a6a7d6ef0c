"""Turn priced partitions into the curve that a user reads: costs, bounds, a suggestion and warnings."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, islice
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array, Rows, nbytes
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.centres import CentreFinder
from lpclust_dask.geometry.sparse_centres import SparseCentreFinder
from lpclust_dask.sketch.interface import Estimate
from lpclust_dask.solve.bounds import Z_90
from lpclust_dask.solve.choice import choose
from lpclust_dask.solve.projection import Projection
from lpclust_dask.solve.suggest import LOOK_AHEAD, Suggestion
from lpclust_dask.solve.suspects import dominant_column, fill_value, zero_rows
from lpclust_dask.summary.state import Facts, SummaryState

_KEPT_KS, _KEPT_BYTES = 64, 32 << 20  # of centres, in a report without rows
_FEWEST_TO_HIDE_A_ROW = 3  # the median of two rows is the heavier one


class Priced(NamedTuple):
    labels: Array  # of the coreset's rows
    estimate: Estimate  # of the cost on the coreset; its error is the column sketch's
    spread: float = 0.0  # one standard error from sampling the rows, relative to the cost
    optimism: float = 0.0  # the share by which fitting the sample brought it below the optimum on all rows
    overfit: float = 0.0  # the share by which fitting the sketch's noise may have lowered it
    silhouette: float | None = None
    least_optimism: float = 0.0  # as a cost, where the sample has few rows a centre

    @property
    def correction(self) -> float:
        """What the optimum on all rows costs more than this partition of the coreset."""
        return max(self.estimate.cost * self.optimism, self.least_optimism)


@dataclass(frozen=True)
class Point:
    k: int
    cost: float
    low: float
    high: float
    exact: bool
    sizes: tuple[float, ...]  # the clusters' estimated weights, largest first
    calinski_harabasz: float | None = None
    silhouette: float | None = None


@dataclass(frozen=True, eq=False)
class Report:
    facts: Facts
    points: tuple[Point, ...]
    cost_of_one: float
    linear: Estimate  # cost(1) again, from the linear sketch
    suggestion: Suggestion
    warnings: tuple[str, ...]
    labels: dict[int, Array]  # of the coreset's rows, for each k; cluster 0 is the largest
    centres: Mapping[int, Rows] | None  # in the scaled columns; None unless the summary kept them
    projection: Projection | None

    def without_rows(self) -> "Report":
        """Return a report that is fit to hand on: with some ks' centres, and nothing of the sampled rows."""
        centres = self.centres
        if isinstance(centres, _LazyCentres):
            main = self.points[0].k if len(self.points) == 1 else self.suggestion.k
            centres = centres.found_now(main)
        return replace(self, labels={}, centres=centres, projection=None)


class _LazyCentres(Mapping[int, Rows]):
    """Centres for every k of a long range would outweigh the coreset, so they are found when asked for."""

    def __init__(self, summary: SummaryState, labels: dict[int, Array], tolerance: float) -> None:
        self._coreset, self._p, self._labels, self._tolerance = (
            summary.coreset,
            summary.spec.p,
            labels,
            tolerance,
        )

    def __getitem__(self, k: int) -> Rows:
        rows, weights, labels = self._coreset.points, self._coreset.weights, self._labels[k].astype(np.int32)
        if self._coreset.is_sparse:
            return SparseCentreFinder(rows, weights, self._p).centres(labels)
        return CentreFinder(rows, weights, self._p, self._tolerance).centres(labels, labels.max() + 1)

    def __iter__(self) -> Iterator[int]:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._labels)

    def found_now(self, main: int | None) -> dict[int, Rows]:
        """Return the centres at `main`, and at the smallest ks whose centres give no row away."""
        found = {main: self[main]} if main is not None and main in self._labels else {}
        discreet = (k for k in sorted(self) if np.bincount(self._labels[k]).min() >= _FEWEST_TO_HIDE_A_ROW)
        room = _KEPT_BYTES
        for k in islice(discreet, _KEPT_KS):
            centres = found[k] if k == main else self[k]
            room -= nbytes(centres)
            if room < 0:
                break
            found[k] = centres
        return found


def report(
    summary: SummaryState,
    found: Mapping[int, Priced],
    enumerated: bool,
    linear: Estimate,
    ks: Sequence[int],
    rows: Array,
) -> Report:
    """`found` holds k = 1, and each k that is needed up to the number of the coreset's rows."""
    coreset, keeps_columns = summary.coreset, summary.sketch.keeps_columns
    if not all(math.isfinite(one.estimate.cost) for one in found.values()):
        raise InputError("the cost is too large for float64; divide the values or the weights by a constant")
    beyond = range(len(coreset), max(ks) + LOOK_AHEAD + 1)
    every = {k: found[len(coreset)] for k in beyond} | dict(found)
    # A partition into k clusters is one into more too.
    cheapest = accumulate(map(every.get, sorted(every)), partial(min, key=lambda one: one.estimate.cost))
    priced = dict(zip(sorted(every), cheapest, strict=True))
    bounds = dict(
        zip(priced, np.minimum.accumulate(list(map(_interval, priced.values()))).tolist(), strict=True)
    )
    labels = {k: _largest_first(priced[k].labels, coreset.weights) for k in ks}
    lossless = keeps_columns and not coreset.variances.any()
    points, (cost_of_one, low, high) = [], bounds[1]
    for k in ks:
        exact = lossless and (enumerated or k == 1 or k >= len(coreset))
        cost, least, most = bounds[k]
        sizes = tuple(np.bincount(labels[k], coreset.weights).tolist())
        point = Point(k, cost, least, most, exact, sizes, None, priced[k].silhouette)
        points.append(replace(point, calinski_harabasz=_calinski_harabasz(summary, point, cost_of_one)))
    warnings = (
        fill_value(summary),
        zero_rows(summary.zeros),
        _wide_bounds(summary, points, priced),
        _disagreement(Estimate(cost_of_one, (high - low) / 2 / Z_90), linear)
        if not summary.manifest.shares_ids
        else None,
        dominant_column(summary),
    )
    centres = _LazyCentres(summary, labels, 1e-8 if enumerated else 1e-3) if keeps_columns else None
    fitted = {k: one.estimate.cost for k, one in priced.items()}
    silhouettes = {k: one.silhouette for k, one in priced.items() if one.silhouette is not None}
    suggestion, shown = choose(
        summary,
        rows,
        ks,
        fitted,
        silhouettes,
        lambda k: _largest_first(priced[k].labels.astype(np.int32), coreset.weights),
    )
    said = tuple(filter(None, warnings))
    return Report(summary.facts, tuple(points), cost_of_one, linear, suggestion, said, labels, centres, shown)


def _interval(found: Priced) -> tuple[float, float, float]:
    """Return (cost, low, high).

    On the coreset the centres cost less than the optimum on all rows, by the optimism. On all rows
    they cost more than it by as much again. The interval spans both, widened by the random errors.
    Overfit raises its top alone, because clusters that are well apart have none.
    """
    fitted = max(found.estimate.cost, 0.0)
    margin = Z_90 * math.hypot(found.estimate.error, fitted * found.spread)
    optimism = found.correction
    return fitted + optimism, max(fitted - margin, 0.0), fitted * (1 + found.overfit) + 2 * optimism + margin


def _largest_first(labels: Array, weights: Array) -> Array:
    order = np.argsort(-np.bincount(labels, weights), kind="stable")
    return np.argsort(order).astype(labels.dtype)[labels]


def _calinski_harabasz(summary: SummaryState, point: Point, cost_of_one: float) -> float | None:
    if summary.spec.p != 2 or not 1 < point.k < summary.rows or point.cost <= 1e-200 * cost_of_one:
        return None
    return (cost_of_one / point.cost - 1) * (summary.rows - point.k) / (point.k - 1)


def _wide_bounds(summary: SummaryState, points: Sequence[Point], priced: Mapping[int, Priced]) -> str | None:
    spec = summary.spec
    half, k = max(((point.high - point.low) / 2 / (point.cost or 1), point.k) for point in points)
    if half <= spec.eps:
        return None
    found = priced[k]
    cost, error = found.estimate
    if Z_90 * error + cost * found.overfit / 2 > Z_90 * cost * found.spread + found.correction:
        cause, setting = "sketching the columns", f"--width (now {spec.width})"
    else:
        cause, setting = "sampling the rows", f"--coreset-size (now {spec.coreset_size})"
    return (
        f"At k={k} the interval is ±{half:.1%}, wider than eps={spec.eps:g}, mostly from {cause}. "
        f"Four times the {setting} halves it."
    )


def _disagreement(sampled: Estimate, linear: Estimate) -> str | None:
    """The linear sketch's error is skewed and is itself estimated, so only a wide gap counts."""
    allowed = 5 * math.hypot(sampled.error, linear.error) + 0.25 * max(sampled.cost, linear.cost)
    if sampled.error == 0 or abs(sampled.cost - linear.cost) <= allowed:
        return None
    return (
        f"The coreset puts cost(1) at {sampled.cost:.4g}, but the linear sketch of all rows puts it at "
        f"{linear.cost:.4g} ± {linear.error:.2g}. Run again with another --seed or a smaller --eps."
    )
