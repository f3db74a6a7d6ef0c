"""From a clustering of all regions to a point of the curve, and to centres in the coreset's own units."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpclust_dask.advice.choice import unseen_shares
from lpclust_dask.advice.valleys import NO_VALLEYS, Valleys, ValleyTest
from lpclust_dask.arrays import Array
from lpclust_dask.curve.interval import SamplingError
from lpclust_dask.curve.point import Measures, Point, measured, priced
from lpclust_dask.executors.executor import Held
from lpclust_dask.geometry.distances import own_costs
from lpclust_dask.geometry.objective import K_MEANS
from lpclust_dask.search.candidates import nearest_centres
from lpclust_dask.search.effort import AUDITED_ROWS, are_all_offered
from lpclust_dask.search.sharded.cells import Cells
from lpclust_dask.search.sharded.regions import Region
from lpclust_dask.search.sharded.rounds import Members, Part, SharedCentres, SharedClustering
from lpclust_dask.summary.state import Facts
from lpclust_dask.summary.survey import Survey


class _Joined(NamedTuple):
    members: Members
    unfitted_costs: Array


class _Measured(NamedTuple):
    """Of one region."""

    measures: Measures
    rows: Array  # in each cluster
    valleys: Valleys | None


def point_and_centres(
    shared: SharedClustering, cells: Held[Cells], survey: Held[Survey | None], whole: Held[Facts], k: int
) -> tuple[Held[Point], Held[Array]]:
    """Let the held-out rows join, and return the point for the `k` that was wanted, and its centres."""
    executor = shared.executor
    regions = shared.regions
    joined = executor.map(_joined, regions, shared.members, shared.centres)
    centres = shared.with_members(executor.map(_members, joined)).centres
    audited_rows = AUDITED_ROWS // len(regions) + 2
    measures = executor.map(_measured, regions, joined, centres, survey, whole, audited_rows)
    return executor.call(_point, measures, centres, cells, survey, k), executor.call(_centres, centres, cells)


def _joined(region: Region, members: Members, centres: SharedCentres) -> _Joined:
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


def _measured(
    region: Region,
    joined: _Joined,
    centres: SharedCentres,
    survey: Survey | None,
    whole: Facts,
    audited_rows: int,
) -> _Measured:
    part = Part(region, joined.members, centres)
    saving, error = _audit(region, part, centres, audited_rows)
    unfitted_costs = joined.unfitted_costs.copy()
    unfitted_costs[: region.samples.searchable] *= 1 - saving
    sampling = None
    if region.variances.any():
        unseen = unseen_shares(region.variances, whole.coreset_rows, whole.spec)
        sampling = SamplingError(region.samples, region.variances, unseen, region.cell_costs)
    measures = measured(part, unfitted_costs, sampling, survey, region.ids)
    return _Measured(
        measures._replace(cost=part.cost * (1 - saving), error=part.cost * error),
        rows=np.bincount(joined.members.labels, minlength=len(centres.sizes)).astype(np.int32),
        valleys=_valleys(region, part) if region.number == 0 else None,
    )


def _audit(region: Region, part: Part, centres: SharedCentres, count: int) -> tuple[float, float]:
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
        return NO_VALLEYS
    problem = part.problem
    test = ValleyTest(problem.points[rows], problem.weights[rows], np.ones(len(rows)), K_MEANS, region.seed)
    return test(part.labels[rows])


def _point(
    regions: list[_Measured], centres: SharedCentres, cells: Cells, survey: Survey | None, k: int
) -> Point:
    order = _largest_first(centres)
    rows = np.sum([region.rows for region in regions], axis=0)[order]
    sizes = centres.sizes[order] * cells.heaviest
    point = priced([region.measures for region in regions], cells.cost_unit, sizes, rows, survey)
    return replace(point, k=k, valleys=regions[0].valleys, is_searched=True)


def _centres(centres: SharedCentres, cells: Cells) -> Array:
    return cells.frame.undone(centres.values[_largest_first(centres)])


def _largest_first(centres: SharedCentres) -> Array:
    return np.argsort(-centres.sizes, kind="stable")[: np.count_nonzero(centres.sizes)]
