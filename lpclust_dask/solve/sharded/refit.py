"""A refit in shards: rows join the nearest of some given centres, and the rounds go on from there."""

from dataclasses import replace

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.solve.candidates import NONE, nearest_by_product, rough
from lpclust_dask.solve.curve import Point
from lpclust_dask.solve.effort import REFIT_ROUNDS, next_k
from lpclust_dask.solve.sharded.cells import Cells, CentresByCell
from lpclust_dask.solve.sharded.measuring import Found, measured
from lpclust_dask.solve.sharded.regions import Region
from lpclust_dask.solve.sharded.rounds import (
    Centres,
    Members,
    SharedClustering,
    sorted_by_cell,
    with_candidates,
    without_candidates,
)
from lpclust_dask.solve.sharded.swaps import filled
from lpclust_dask.solve.workers import Held, OnShare, Workers
from lpclust_dask.summary.survey import Survey


def refit(
    workers: Workers,
    regions: list[Held[Region]],
    cells: Held[Cells],
    survey: Held[Survey | None],
    start: Held[Array],
    k: int,
    objective: Objective,
    on_share: OnShare,
) -> Found:
    """`start` has up to k centres in the coreset's columns. Those that get no rows are not replaced."""
    centres = workers.call(_framed, start, cells)
    members = workers.map(_nearest, regions, centres, workers.call(sorted_by_cell, centres, cells))
    has_rows = workers.fetch(workers.call(_has_rows, workers.map(_clusters, members), centres))
    idle = np.flatnonzero(~has_rows)
    members = workers.map(_without_idle, members, has_rows)
    shared = SharedClustering.of(workers, regions, len(has_rows) - len(idle), members)
    on_share(1 / 2)
    wanted = k - len(idle)
    while shared.k < wanted:
        larger = filled(shared, next_k(shared.k, wanted))
        if larger.k == shared.k:  # the rows are too alike
            break
        shared = larger.refined().with_new_candidates(cells)
    for _ in range(REFIT_ROUNDS):
        shared = filled(shared.refined(), shared.k)
    point, fitted = measured(shared, cells, survey, k, objective)
    return Found(workers.call(_with_idle, point, idle), fitted)


def _framed(start: Array, cells: Cells) -> Centres:
    in_float64 = cells.frame._replace(dtype=np.float64)  # since a given centre may be far from all rows
    values = in_float64.applied(start)
    return Centres(rough(values) if cells.frame.dtype == np.float32 else values, np.ones(len(start)))


def _nearest(region: Region, centres: Centres, by_cell: CentresByCell) -> Members:
    points = region.searchable.points
    homeless = without_candidates(np.full(len(points), NONE, np.int32))
    candidates = with_candidates(region, homeless, centres, by_cell).candidates
    labels = candidates[:, 0].copy()
    is_far = labels == NONE  # its cells have no centre
    labels[is_far] = nearest_by_product(points[is_far], centres.values, 1)[:, 0]
    candidates[:, 0] = NONE
    return Members(labels, candidates)


def _clusters(members: Members) -> Array:
    return np.unique(members.labels)


def _has_rows(clusters: list[Array], centres: Centres) -> Array:
    return np.isin(np.arange(len(centres.sizes)), np.concatenate(clusters))


def _without_idle(members: Members, has_rows: Array) -> Members:
    numbers = np.full(len(has_rows) + 1, NONE, np.int32)  # the last entry is NONE's
    numbers[np.flatnonzero(has_rows)] = np.arange(np.count_nonzero(has_rows))
    return Members(numbers.take(members.labels), numbers.take(members.candidates))


def _with_idle(point: Point, idle: Array) -> Point:
    return replace(point, idle=tuple(idle.tolist()))
