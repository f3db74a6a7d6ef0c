"""A point of the curve, and how a clustering is priced to give one.

Rows are measured a region at a time. A coreset that one task holds is one region.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lpclust_dask.advice.silhouette import silhouette
from lpclust_dask.advice.valleys import Valleys
from lpclust_dask.arrays import Array
from lpclust_dask.curve.interval import Errors, Gaps, SamplingError, search_scatter
from lpclust_dask.curve.partitions import Partition
from lpclust_dask.errors import InputError
from lpclust_dask.search.clustering import Clustering
from lpclust_dask.sketch.interface import Estimate
from lpclust_dask.summary.survey import Survey


@dataclass(frozen=True, eq=False)
class Point:
    """The best clustering of the coreset that was found for some k, and what it says of all rows."""

    k: int  # that it was found for; it may serve larger ones too
    fitted: float  # its cost on the coreset
    cost: float  # the estimate of the optimum on all rows, and its 90% interval
    low: float
    high: float
    errors: Errors
    exact: bool
    sizes: Array  # the clusters' weights; cluster 0 is the largest
    fewest_rows: int  # of the coreset, in any cluster
    silhouette: float | None
    partition: Partition | None = None  # where the coreset is at hand, and this was found on all of it
    valleys: Valleys | None = None  # where it was found in shards, and so they cannot be tested later
    idle: tuple[int, ...] = ()  # of the centres that a refit started from, those that got no rows
    is_searched: bool = False  # rather than known to be the coreset's optimum

    def labels(self) -> Array:
        """Return the cluster of each of the coreset's rows."""
        assert self.partition is not None
        return self.partition.labels()


class Measures(NamedTuple):
    """What the rows of one region say of a clustering, in the units of the search."""

    cost: float
    weight: float
    gaps: Gaps
    silhouette: float
    by_unit: Array | None  # the totals of each file or part, if a sample of those was read
    error: float = 0.0  # of the cost, where rows were not offered every centre


def measured(
    clustering: Clustering,
    unfitted_costs: Array,
    sampling: SamplingError | None,
    survey: Survey | None,
    ids: Array,
) -> Measures:
    """`sampling` is None if no row stands for others. `ids` are those of the clustering's rows."""
    problem = clustering.problem
    costs = clustering.costs
    return Measures(
        cost=clustering.cost,
        weight=float(problem.weights.sum()),
        gaps=sampling.gaps(clustering, unfitted_costs) if sampling else Gaps(),
        silhouette=silhouette(costs, clustering.runners_up().costs, problem.weights, problem.objective),
        by_unit=survey.totals(survey.units_of(ids), problem.weights, costs) if survey else None,
    )


def priced(
    regions: Sequence[Measures],
    cost_unit: float,
    sizes: Array,
    rows: Array,
    survey: Survey | None,
    estimate: Estimate | None = None,
    overfit: float = 0.0,
) -> Point:
    """`sizes` and `rows` are each cluster's weight and its rows of the coreset, the largest cluster's first.

    The search's own cost serves, unless there is a better `estimate`. `overfit` is the sketch's.
    """
    searched_cost = sum(region.cost for region in regions)
    fitted, sketching = estimate or Estimate(cost_unit * searched_cost, 0.0)
    check_finite(fitted)
    fitted = max(fitted, 0.0)
    unit = fitted / searched_cost if fitted and searched_cost else cost_unit
    optimism, error = Gaps.combined([region.gaps for region in regions]).optimism_and_error()
    error = math.hypot(error, *(region.error for region in regions))
    errors = Errors(sketching, fitted * (len(sizes) - 1) * overfit)
    if optimism or error:  # the unit may be infinite
        errors = errors._replace(sampling=unit * error, optimism=unit * optimism)
    if survey:
        totals = np.sum([region.by_unit for region in regions if region.by_unit is not None], axis=0)
        errors = errors.between_units(fitted * survey.relative_error(totals))
    cost, low, high = errors.interval(fitted)
    score = np.average([region.silhouette for region in regions], weights=[one.weight for one in regions])
    return Point(
        k=len(sizes),
        fitted=fitted,
        cost=cost,
        low=low,
        high=high,
        errors=errors,
        exact=False,
        sizes=sizes,
        fewest_rows=int(rows.min()),
        silhouette=float(score) if len(sizes) > 1 else None,
    )


def check_finite(cost: float) -> None:
    if not math.isfinite(cost):
        raise InputError("the cost is too large for float64; divide the values or the weights by a constant")


def with_search_scatter(points: dict[int, Point], p: float) -> dict[int, Point]:
    """Widen the interval of each point that a search found."""

    def widened(point: Point) -> Point:
        errors = point.errors._replace(searching=search_scatter(point.fitted, points[1].fitted, p))
        _, low, high = errors.interval(point.fitted)
        return replace(point, low=low, high=high, errors=errors)

    return {k: widened(point) if point.is_searched else point for k, point in points.items()}


def never_rising(points: dict[int, Point]) -> dict[int, Point]:
    """A partition into k clusters is one into more too, and no optimum is above that of a smaller k."""
    falling = {}
    last = points[1]
    for k in sorted(points):
        best = points[k] if points[k].fitted < last.fitted else last
        last = replace(
            best,
            cost=min(best.cost, last.cost),
            low=min(best.low, last.low),
            high=min(best.high, last.high),
            exact=points[k].exact,
        )
        falling[k] = last
    return falling
