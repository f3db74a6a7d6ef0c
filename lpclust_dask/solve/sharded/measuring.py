"""From a clustering of all regions to a point of the curve, and to centres in the coreset's own units."""

import math
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.distances import own_costs
from lpclust_dask.geometry.objective import K_MEANS, Objective
from lpclust_dask.selection.silhouette import silhouette
from lpclust_dask.selection.valleys import Valleys, ValleyTest
from lpclust_dask.solve.candidates import nearest_centres
from lpclust_dask.solve.curve import Point, check_finite
from lpclust_dask.solve.effort import AUDITED_ROWS, are_all_offered
from lpclust_dask.solve.interval import Errors, Gaps, SamplingError
from lpclust_dask.solve.sharded.cells import Cells
from lpclust_dask.solve.sharded.regions import Region
from lpclust_dask.solve.sharded.rounds import Centres, Members, Part, SharedClustering
from lpclust_dask.solve.sharded.swaps import filled
from lpclust_dask.solve.workers import Held
from lpclust_dask.summary.survey import Survey


class Found(NamedTuple):
    point: Held[Point]
    centres: Held[Array]


class _Joined(NamedTuple):
    members: Members
    unfitted_costs: Array


class _Measures(NamedTuple):
    """Of one region."""

    cost: float
    error: float  # of that, from the audit
    gaps: Gaps
    silhouette: float
    weight: float
    rows: Array  # in each cluster
    valleys: Valleys | None
    by_unit: Array | None  # if a sample was read


def measured(
    shared: SharedClustering, cells: Held[Cells], survey: Held[Survey | None], k: int, objective: Objective
) -> Found:
    """Let the held-out rows join, and return the point for the `k` that was wanted, and its centres."""
    if objective != shared.objective:  # k-means has stood in for it
        shared = filled(shared.restated(objective).refined(), shared.k)
    workers = shared.workers
    regions = shared.regions
    joined = workers.map(_joined, regions, shared.members, shared.centres)
    whole = shared.with_members(workers.map(_members, joined))
    measures = workers.map(
        _measures, regions, joined, whole.centres, survey, AUDITED_ROWS // len(regions) + 2
    )
    point = workers.call(_point, measures, whole.centres, cells, survey, k)
    return Found(point, workers.call(_centres, whole.centres, cells))


def _joined(region: Region, members: Members, centres: Centres) -> _Joined:
    """Each held-out row is compared with every centre, as a new row would be."""
    whole = region.samples.whole
    if len(members.labels) == len(whole):
        return _Joined(members, np.empty(0))
    added = nearest_centres(whole, whole.points[len(members.labels) :], centres.values)
    labels = np.concatenate([members.labels, added.labels])
    candidates = np.concatenate([members.candidates, added.candidates])
    clusters, places = np.unique(labels, return_inverse=True)
    costs = own_costs(whole.points, centres.values[clusters], places.astype(np.int32), K_MEANS.p)
    return _Joined(Members(labels, candidates), costs)


def _members(joined: _Joined) -> Members:
    return joined.members


def _measures(
    region: Region, joined: _Joined, centres: Centres, survey: Survey | None, audited_rows: int
) -> _Measures:
    part = Part(region, joined.members, centres)
    weights = part.problem.weights
    saving, error = _audit(region, part, centres, audited_rows)
    gaps = Gaps()
    if region.variances.any():
        unfitted_costs = joined.unfitted_costs.copy()
        unfitted_costs[: region.samples.searchable] *= 1 - saving
        sampling = SamplingError(region.samples, region.variances, region.variances, region.cell_costs)
        gaps = sampling.gaps(part, unfitted_costs)
    return _Measures(
        cost=part.cost * (1 - saving),
        error=part.cost * error,
        gaps=gaps,
        silhouette=silhouette(part.costs, part.runners_up().costs, weights, K_MEANS),
        weight=float(weights.sum()),
        rows=np.bincount(joined.members.labels, minlength=len(centres.sizes)).astype(np.int32),
        valleys=_valleys(region, part) if region.number == 0 else None,
        by_unit=survey.totals(survey.units_of(region.ids), weights, part.costs) if survey else None,
    )


def _audit(region: Region, part: Part, centres: Centres, count: int) -> tuple[float, float]:
    """Return the share of the cost that rows would save at their very nearest centres, and its error.

    The search offered each row only some centres. So a few rows, drawn by their cost, are compared with all.
    """
    if are_all_offered(*centres.values.shape) or not part.cost:
        return 0.0, 0.0
    masses = part.problem.weights * part.costs
    rows = region.generator(len(centres.sizes)).choice(len(masses), count, p=masses / masses.sum())
    nearest = nearest_centres(part.problem, part.problem.points[rows], centres.values, candidates=1)
    savings = (1 - nearest.costs / part.costs[rows]).clip(0)
    return float(savings.mean()), float(savings.std(ddof=1)) / math.sqrt(count)


def _valleys(region: Region, part: Part) -> Valleys:
    """The clusters that lie mostly in one region stand for all."""
    rows = np.flatnonzero((2 * part.own_sizes > part.sizes)[part.labels])
    if not len(rows):
        return Valleys(np.zeros(1), np.zeros(1))
    problem = part.problem
    test = ValleyTest(problem.points[rows], problem.weights[rows], np.ones(len(rows)), K_MEANS, region.seed)
    return test(part.labels[rows])


def _point(regions: list[_Measures], centres: Centres, cells: Cells, survey: Survey | None, k: int) -> Point:
    unit = cells.cost_unit
    fitted = unit * sum(region.cost for region in regions)
    check_finite(fitted)
    optimism, error = Gaps.combined([region.gaps for region in regions]).optimism_and_error()
    error = math.hypot(error, *(region.error for region in regions))
    errors = Errors(sampling=unit * error, optimism=unit * optimism)
    if survey:
        totals = np.sum([region.by_unit for region in regions if region.by_unit is not None], axis=0)
        errors = errors.between_units(fitted * survey.relative_error(totals))
    cost, low, high = errors.interval(fitted)
    order = _largest_first(centres)
    weights = [region.weight for region in regions]
    return Point(
        k=k,
        fitted=fitted,
        cost=cost,
        low=low,
        high=high,
        errors=errors,
        exact=False,
        sizes=centres.sizes[order] * cells.heaviest,
        fewest_rows=int(np.sum([region.rows for region in regions], axis=0)[order].min()),
        silhouette=float(np.average([region.silhouette for region in regions], weights=weights)),
        valleys=regions[0].valleys,
        is_searched=True,
    )


def _centres(centres: Centres, cells: Cells) -> Array:
    return cells.frame.undone(centres.values[_largest_first(centres)])


def _largest_first(centres: Centres) -> Array:
    return np.argsort(-centres.sizes, kind="stable")[: np.count_nonzero(centres.sizes)]
