"""A refit in shards: rows join the nearest of some given centres, and the rounds go on from there."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.executors.executor import Executor, Held, OnShare
from lpclust_dask.geometry.nearest import CentreIndex
from lpclust_dask.geometry.screening import NONE
from lpclust_dask.search.effort import REFIT_ROUNDS
from lpclust_dask.search.sharded.cells import Cells
from lpclust_dask.search.sharded.regions import Region
from lpclust_dask.search.sharded.rounds import (
    Homes,
    Members,
    SharedCentres,
    SharedClustering,
    homes_of,
    nearest_offered,
)
from lpclust_dask.search.sharded.swaps import filled
from lpclust_dask.search.split_merge import grown_in_stages

_FARTHEST = 1e15  # from the origin; the square of more could overflow a float32


def refit(
    executor: Executor,
    regions: list[Held[Region]],
    cells: Held[Cells],
    start: Held[Array],
    k: int,
    on_share: OnShare,
) -> tuple[SharedClustering, Array]:
    """`start` has up to k centres in the coreset's columns.

    Also return those of them that got no rows, which are not replaced.
    """
    centres = executor.call(_framed, start, cells)
    members = executor.map(_nearest, regions, centres, executor.call(homes_of, centres, cells))
    has_rows = executor.fetch(executor.call(_has_rows, executor.map(_clusters, members), centres))
    idle = np.flatnonzero(~has_rows)
    members = executor.map(_without_idle, members, has_rows)
    shared = SharedClustering.of(executor, regions, len(has_rows) - len(idle), members)
    on_share(1 / 2)

    def grow_to(smaller: SharedClustering, goal: int) -> SharedClustering:
        return filled(smaller, goal).refined().with_new_candidates(cells)

    shared = grown_in_stages(shared, k - len(idle), grow_to)
    for _ in range(REFIT_ROUNDS):
        shared = filled(shared.refined(), shared.k)
    return shared, idle


def _framed(start: Array, cells: Cells) -> SharedCentres:
    in_float64 = cells.frame._replace(dtype=np.float64)  # since a given centre may be far from all rows
    values = in_float64.applied(start)
    if cells.frame.dtype == np.float32:
        values = values.clip(-_FARTHEST, _FARTHEST).astype(np.float32)
    return SharedCentres(values, np.ones(len(start)))


def _nearest(region: Region, centres: SharedCentres, homes: Homes | None) -> Members:
    nearest = nearest_offered(region, centres, homes)
    labels = nearest[:, 0].copy()
    is_far = labels == NONE  # its cells have no centre
    labels[is_far], _ = CentreIndex(centres.values, 2).nearest(region.searchable.points[is_far])
    return Members(labels, nearest[:, 1:].copy())


def _clusters(members: Members) -> Array:
    return np.unique(members.labels)


def _has_rows(clusters: list[Array], centres: SharedCentres) -> Array:
    return np.isin(np.arange(len(centres.sizes)), np.concatenate(clusters))


def _without_idle(members: Members, has_rows: Array) -> Members:
    numbers = np.full(len(has_rows) + 1, NONE, np.int32)  # the last entry is NONE's
    numbers[np.flatnonzero(has_rows)] = np.arange(np.count_nonzero(has_rows))
    return Members(numbers.take(members.labels), numbers.take(members.candidates))
