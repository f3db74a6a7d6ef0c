"""Turn priced partitions into the curve that a user reads: costs, bounds, a suggestion and warnings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.centres import CentreFinder, column_costs
from lpclust_dask.sketch.interface import Estimate
from lpclust_dask.solve.bounds import Z_90
from lpclust_dask.solve.choice import choose
from lpclust_dask.solve.projection import Projection
from lpclust_dask.solve.suggest import LOOK_AHEAD, Suggestion
from lpclust_dask.summary.digest import Digest, Facts

_DOMINANT_SHARE = 0.95


class Priced(NamedTuple):
    labels: Array  # of the coreset's rows
    estimate: Estimate  # of the cost on the coreset; its error is the column sketch's
    spread: float = 0.0  # one standard error from sampling the rows, relative to the cost
    optimism: float = 0.0  # the share by which fitting the sample brought it below the optimum on all rows
    overfit: float = 0.0  # the share by which fitting the sketch's noise may have lowered it
    silhouette: float | None = None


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
    centres: dict[int, Array] | None  # in the scaled columns; None unless the digest kept them
    projection: Projection


def report(
    digest: Digest, priced: list[Priced], enumerated: bool, linear: Estimate, ks: Sequence[int], rows: Array
) -> Report:
    """`priced` holds k = 1, 2, ... for as long as k is needed and is below the number of distinct rows."""
    coreset, keeps_columns = digest.coreset, digest.sketch.keeps_columns
    apart = Priced(np.arange(len(coreset), dtype=np.int32), Estimate(0.0, 0.0), silhouette=1.0)
    priced = priced + [apart] * (max(ks) + LOOK_AHEAD - len(priced))
    if not all(math.isfinite(found.estimate.cost) for found in priced):
        raise InputError("the cost is too large for float64; divide the values or the weights by a constant")
    for k in range(1, len(priced)):  # a partition into k clusters is one into k + 1 too
        priced[k] = min(priced[k], priced[k - 1], key=lambda found: found.estimate.cost)
    labels = {k: _largest_first(priced[k - 1].labels, coreset.weights) for k in ks}
    costs, lows, highs = np.minimum.accumulate([_interval(found) for found in priced]).T.tolist()
    lossless = keeps_columns and not coreset.variances.any()
    points = []
    for k in ks:
        exact = lossless and (enumerated or k == 1 or k >= len(coreset))
        sizes = tuple(np.bincount(labels[k], coreset.weights).tolist())
        point = Point(
            k, costs[k - 1], lows[k - 1], highs[k - 1], exact, sizes, None, priced[k - 1].silhouette
        )
        points.append(replace(point, calinski_harabasz=_calinski_harabasz(digest, point, costs[0])))
    warnings = (
        _wide_bounds(digest, points, priced),
        _disagreement(Estimate(costs[0], (highs[0] - lows[0]) / 2 / Z_90), linear),
        _dominant_column(digest),
    )
    centres = None
    if keeps_columns:
        finder = CentreFinder(coreset.slots, coreset.weights, digest.spec.p, 1e-8 if enumerated else 1e-3)
        centres = {k: finder.centres(labels[k], labels[k].max() + 1) for k in ks}
    fitted = {k: found.estimate.cost for k, found in enumerate(priced, 1)}
    silhouettes = {k: found.silhouette for k, found in enumerate(priced, 1) if found.silhouette is not None}
    suggestion, shown = choose(
        digest, rows, ks, fitted, silhouettes, lambda k: _largest_first(priced[k - 1].labels, coreset.weights)
    )
    said = tuple(filter(None, warnings))
    return Report(digest.facts, tuple(points), costs[0], linear, suggestion, said, labels, centres, shown)


def _interval(found: Priced) -> tuple[float, float, float]:
    """Return (cost, low, high).

    On the coreset the centres cost less than the optimum on all rows, by the optimism. On all rows
    they cost more than it by as much again. The interval spans both, widened by the random errors.
    Overfit raises its top alone, because clusters that are well apart have none.
    """
    fitted = max(found.estimate.cost, 0.0)
    margin = Z_90 * math.hypot(found.estimate.error, fitted * found.spread)
    optimism = fitted * found.optimism
    return fitted + optimism, max(fitted - margin, 0.0), fitted * (1 + found.overfit) + 2 * optimism + margin


def _largest_first(labels: Array, weights: Array) -> Array:
    order = np.argsort(-np.bincount(labels, weights), kind="stable")
    return np.argsort(order).astype(np.int32)[labels]


def _calinski_harabasz(digest: Digest, point: Point, cost_of_one: float) -> float | None:
    if digest.spec.p != 2 or not 1 < point.k < digest.rows or point.cost <= 1e-200 * cost_of_one:
        return None
    return (cost_of_one / point.cost - 1) * (digest.rows - point.k) / (point.k - 1)


def _wide_bounds(digest: Digest, points: Sequence[Point], priced: Sequence[Priced]) -> str | None:
    spec = digest.spec
    half, k = max(((point.high - point.low) / 2 / (point.cost or 1), point.k) for point in points)
    if half <= spec.eps:
        return None
    _, (cost, error), spread, optimism, overfit, _ = priced[k - 1]
    if Z_90 * error + cost * overfit / 2 > cost * (Z_90 * spread + optimism):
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


def _dominant_column(digest: Digest) -> str | None:
    """A sketched column cannot be named, but in the fold it still stands out as one loud slot."""
    slots, weights = digest.coreset.slots, digest.coreset.weights
    costs = column_costs(slots, weights, np.zeros((1, len(weights)), np.int32), digest.spec.p)[0]
    if len(costs) == 1 or costs.max() <= _DOMINANT_SHARE * costs.sum() or len(weights) < 10:
        return None
    if digest.sketch.keeps_columns:
        who = f"{digest.schema.name(int(costs.argmax()))!r} makes {costs.max() / costs.sum():.1%}"
    else:
        who = "One column seems to make nearly all"
    return (
        f"{who} of cost(1). If it is an id or a timestamp, --exclude it; if its unit differs, --standardize."
    )
