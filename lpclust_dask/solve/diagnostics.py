"""Warnings: about a curve's errors, and about columns and rows that the user hardly meant to cluster."""

import math
from collections.abc import Mapping

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.centres import column_costs
from lpclust_dask.geometry.sparse_centres import SparseCentreFinder
from lpclust_dask.sketch.interface import Z_90, Estimate
from lpclust_dask.solve.curve import Point
from lpclust_dask.solve.suspects import Columns, leave_out
from lpclust_dask.summary.coreset import Coreset
from lpclust_dask.summary.state import SummaryState

# The coreset and the linear sketch disagree if their gap exceeds the sum of these two.
_GAP_IN_ERRORS = 5
_GAP_AS_SHARE = 0.25  # of the larger estimate

_USUAL_K = 4

_DOMINANT_SHARE = 0.95  # of the cost, in one column
_FEWEST_ROWS = 10  # among fewer, a column may dominate by chance
_SAMPLED_ROWS = 2**14  # enough to rule a dominant column out,
_SAMPLED_SHARE = 0.5  # if none has this share of their cost

_HUGE = 1e19
_NINES = 999, 9999, 99999, 999999, 999.9, 9999.9
_INTEGER_LIMITS = 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1, 2**63
_SENTINELS = np.array(_NINES + _INTEGER_LIMITS, float)
_SENTINELS_ABOVE = 900
_SENTINEL_TOLERANCE = 1e-7  # relative; float32 rounds some of them
_SENTINEL_APART = 8  # times as far from 0 as any other value in its column
_HUGE_APART = 1e6  # likewise, for a huge number
_SMALL_ROW_SHARE = 1e-9  # of a huge sketched row's size, which some other row must stay under
_MOST_SUSPECTS = 1024  # values whose columns are searched
_WAY_OUT = 'which looks like a fill value for missing data. If it is, make it NaN and use `missing="drop"`.'


def warnings(
    summary: SummaryState, points: Mapping[int, Point], one: Point, linear: Estimate, suggested: int | None
) -> tuple[str, ...]:
    """Columns are judged by the clusters at the suggested k, or else at the k nearest to a usual one."""
    point = points[suggested or min(points, key=lambda k: abs(k - _USUAL_K))]
    labels = None if point.partition is None else point.labels()
    return (*data_warnings(summary, labels), *curve_warnings(summary, points, one, linear))


def data_warnings(summary: SummaryState, labels: Array | None) -> list[str]:
    """`labels` are the clusters of the coreset's rows, if they are at hand."""
    filled = fill_value(summary)
    suspects = []
    if Columns.can_judge(summary):
        columns = Columns(summary)
        suspects += columns.ids()
        suspects += [] if labels is None else columns.flags(labels)
        suspects += [] if filled else columns.extremes(labels)
    found = [only_a_sample(summary), filled, zero_rows(summary.zeros)]
    found += [suspect.warning for suspect in suspects]
    found.append(dominant_column(summary, labels, explained={suspect.column for suspect in suspects}))
    return [warning for warning in found if warning]


def curve_warnings(
    summary: SummaryState, points: Mapping[int, Point], one: Point, linear: Estimate
) -> list[str]:
    """`one` is the point at k = 1, and `linear` the linear sketch's estimate of its cost."""
    found = [wide_interval(summary, points)]
    if not summary.manifest.shares_ids:
        sampled = Estimate(one.cost, _half_width(one) / Z_90)
        found.append(disagreement(sampled, linear))
    return [warning for warning in found if warning]


def _half_width(point: Point) -> float:
    return (point.high - point.low) / 2


def wide_interval(summary: SummaryState, points: Mapping[int, Point]) -> str | None:
    spec = summary.spec
    half, k = max((_half_width(point) / (point.cost or 1), k) for k, point in points.items())
    errors = points[k].errors
    is_from_searching = 2 * Z_90 * errors.searching > _half_width(points[k])  # which no setting helps
    if half <= spec.eps or is_from_searching:
        return None
    if errors.surveying > max(errors.sketching, errors.sampling):
        cause = "reading a sample. Four times the `sample`"
    elif errors.are_mostly_from_sketching:
        cause = f"sketching the columns. Four times the `width` (now {spec.width})"
    else:
        cause = f"sampling the rows. Four times the `coreset_size` (now {spec.coreset_size})"
    return (
        f"At k={k} the interval is ±{half:.1%}, wider than eps={spec.eps:g}, mostly from {cause} halves it."
    )


def disagreement(sampled: Estimate, linear: Estimate) -> str | None:
    """The linear sketch's error is skewed and is itself estimated, so only a wide gap counts."""
    error = math.hypot(sampled.error, linear.error)
    allowed = _GAP_IN_ERRORS * error + _GAP_AS_SHARE * max(sampled.cost, linear.cost)
    if sampled.error == 0 or abs(sampled.cost - linear.cost) <= allowed:
        return None
    return (
        f"The coreset puts cost(1) at {sampled.cost:.4g}, but the linear sketch of all rows puts it at "
        f"{linear.cost:.4g} ± {linear.error:.2g}. Run again with another `seed` or a smaller `eps`."
    )


def only_a_sample(summary: SummaryState) -> str | None:
    if not summary.survey:
        return None
    unit, units, all_units, share, _ = summary.survey.drawn
    return (
        f"This is a sample: {units:,} of {all_units:,} {unit} were read, which is {100 * share:.3g}% of the "
        "bytes. Costs and sizes are scaled to the whole, and a rare cluster can be missed."
    )


def zero_rows(count: int) -> str | None:
    if not count:
        return None
    return (
        f"{count:,} {'row is' if count == 1 else 'rows are'} all zeros, which `normalize` cannot scale to "
        "length 1. They count at the origin; if they stand for missing data, leave them out."
    )


def dominant_column(summary: SummaryState, labels: Array | None, explained: set[int]) -> str | None:
    """Find a column that drowns the others even inside the clusters, and so does not simply hold them.

    A sketched column cannot be named, but in the fold it still stands out as one large coordinate.
    """
    coreset = summary.coreset
    p = summary.spec.p
    if len(coreset) < _FEWEST_ROWS or coreset.points.shape[1] == 1 or summary.schema.scaling == "standardize":
        return None
    if coreset.is_sparse:
        columns, costs = SparseCentreFinder(coreset.points, coreset.weights, p).column_costs()
    else:
        stride = len(coreset) // _SAMPLED_ROWS + 1
        costs = _dense_column_costs(coreset, p, stride)
        if costs.max() < _SAMPLED_SHARE * costs.sum():
            return None
        if stride > 1:
            costs = _dense_column_costs(coreset, p, stride=1)
        columns = np.arange(len(costs))
    column = int(columns[costs.argmax()]) if len(costs) > 1 else None
    if column is None or column in explained or costs.max() <= _DOMINANT_SHARE * costs.sum():
        return None
    if labels is not None and not coreset.is_sparse:
        inside = column_costs(coreset.points, coreset.weights, labels.astype(np.int32)[None], p)[0]
        if inside[column] <= _DOMINANT_SHARE * inside.sum():
            return None
    return _of_dominant(summary, column, costs.max() / costs.sum())


def _of_dominant(summary: SummaryState, column: int, share: float) -> str:
    schema = summary.schema
    who = "One column seems to make nearly all"
    if summary.sketch.keeps_columns:
        who = f"{schema.name(column)!r} makes {share:.1%}"
    warning = f"{who} of cost(1), so the others hardly count. If its unit differs from theirs, `standardize`."
    if Columns.can_judge(summary) and not Columns(summary).is_evenly_spread(column):
        return warning
    return f"{warning} If it is an id or a timestamp, {leave_out(schema)}."


def _dense_column_costs(coreset: Coreset, p: float, stride: int) -> Array:
    """Return each column's part of the cost of one cluster, on every `stride`th row."""
    weights = coreset.weights[::stride].copy()
    one_cluster = np.zeros((1, len(weights)), np.int32)
    return column_costs(coreset.points[::stride], weights, one_cluster, p)[0]


def fill_value(summary: SummaryState) -> str | None:
    """Look for a huge or customary number far beyond the rest of its column. Far rows are in the coreset."""
    if not summary.sketch.keeps_columns:
        return f"Some rows hold a huge number, {_WAY_OUT}" if _has_huge_sketched_rows(summary) else None
    coreset = summary.coreset
    columns, extremes = _possible_extremes(coreset)
    unscaled = extremes.astype(float)
    if summary.schema.factors is not None:
        unscaled /= summary.schema.factors[columns]
    for at in np.flatnonzero(_is_suspect(np.abs(unscaled)))[:_MOST_SUSPECTS]:
        column = _column(coreset, columns[at])
        filled = column == extremes[at]
        apart = _SENTINEL_APART if abs(unscaled[at]) < _HUGE else _HUGE_APART
        if not filled.all() and apart * np.abs(column[~filled]).max() < abs(extremes[at]):
            share = coreset.weights[filled].sum() / coreset.weights.sum()
            name = summary.schema.name(int(columns[at]))
            return f"{name!r} holds {unscaled[at]:.8g} in {100 * share:.3g}% of the rows, {_WAY_OUT}"
    return None


def _has_huge_sketched_rows(summary: SummaryState) -> bool:
    if summary.spec.sketch != "fold":
        return False
    coordinates = summary.coreset.points
    sizes = np.maximum(coordinates.max(axis=1), -coordinates.min(axis=1))
    return bool(sizes.max() >= _HUGE and 0 < sizes.min() < _SMALL_ROW_SHARE * sizes.max())


def _possible_extremes(coreset: Coreset) -> tuple[Array, Array]:
    """Return columns, and a value of each: the least and the greatest, or every stored one if sparse."""
    points = coreset.points
    if not isinstance(points, np.ndarray):
        return points.indices, points.data
    columns = np.tile(np.arange(points.shape[1]), 2)
    return columns, np.append(points.min(axis=0), points.max(axis=0))


def _column(coreset: Coreset, index: int) -> Array:
    column = coreset.points[:, [index]]
    return column.ravel() if isinstance(column, np.ndarray) else column.toarray().ravel()


def _is_suspect(sizes: Array) -> Array:
    suspect = sizes >= _HUGE
    large = np.flatnonzero(sizes > _SENTINELS_ABOVE)
    suspect[large] |= np.isclose(sizes[large, None], _SENTINELS, rtol=_SENTINEL_TOLERANCE).any(axis=1)
    return suspect
