"""Warnings: about a curve's errors, and about columns and rows that the user hardly meant to cluster."""

import math
from collections.abc import Mapping

from lpclust_dask.advice.suspects import Columns
from lpclust_dask.arrays import Array
from lpclust_dask.curve.point import Point
from lpclust_dask.sketch.interface import Z_90, Estimate
from lpclust_dask.summary.state import SummaryState

# The coreset and the linear sketch disagree if their gap exceeds the sum of these two.
_GAP_IN_ERRORS = 5
_GAP_AS_SHARE = 0.25  # of the larger estimate

_USUAL_K = 4


def warnings(
    summary: SummaryState, points: Mapping[int, Point], one: Point, linear: Estimate, suggested: int | None
) -> tuple[str, ...]:
    """Columns are judged by the clusters at the suggested k, or else at the k nearest to a usual one."""
    point = points[suggested or min(points, key=lambda k: abs(k - _USUAL_K))]
    labels = None if point.partition is None else point.labels()
    return (*data_warnings(summary, labels), *curve_warnings(summary, points, one, linear))


def data_warnings(summary: SummaryState, labels: Array | None) -> list[str]:
    """`labels` are the clusters of the coreset's rows, if they are at hand."""
    found = [only_a_sample(summary), zero_rows(summary.zeros)]
    if Columns.can_judge(summary):
        columns = Columns(summary)
        found += [] if labels is None else columns.flags(labels)
        found += columns.extremes(labels)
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
