"""Deal the coreset's rows, which lie in shards as they were read, into regions of space. They move once."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.executors.executor import Executor, Held
from lpclust_dask.executors.thread_pool import blocks
from lpclust_dask.geometry.distances import own_costs
from lpclust_dask.geometry.objective import K_MEANS
from lpclust_dask.search.effort import MOST_PROBES
from lpclust_dask.search.problem import Problem
from lpclust_dask.search.samples import Samples, in_groups, relative
from lpclust_dask.search.sharded.cells import Cells, regions_of
from lpclust_dask.summary.coreset import Coreset

_ROWS_AT_ONCE = 1024  # which stay in cache


@dataclass(frozen=True, eq=False)
class Region:
    """The rows of some nearby cells. Its arrays are in the order of the samples' rows."""

    number: int
    samples: Samples
    variances: Array
    ids: Array
    cells: Array  # each row's nearest, of which the first is in this region
    cell_costs: Array  # each row's cost at that one
    seed: int

    @property
    def searchable(self) -> Problem:
        return self.samples.first(self.samples.searchable)

    def generator(self, k: int) -> np.random.Generator:
        """Return a random stream for work on this region at some k, the same whenever a task is run again."""
        return np.random.default_rng([self.seed, 5, self.number, k])


class _Parcel(NamedTuple):
    """The rows that one shard has for one region, in the search's frame."""

    points: Array
    weights: Array
    variances: Array
    ids: Array
    cells: Array
    cell_costs: Array


def deal(
    executor: Executor, shards: list[Held[Coreset]], cells: Held[Cells], count: int, held_rows: int, seed: int
) -> list[Held[Region]]:
    """Return up to `count` regions, of whose rows about `held_rows` are held out.

    This empties `shards`, so that each is freed as soon as its rows have left.
    """
    nearest = executor.map(_nearest_cells, shards, cells)
    rows = executor.map(_rows_by_cell, nearest, cells)
    plan = executor.fetch(executor.call(_planned, rows, cells, count))
    by_shard = []
    while shards:
        by_shard.append(executor.map(_parcel, shards.pop(0), nearest.pop(0), cells, plan))
    by_region = [list(parcels) for parcels in zip(*by_shard, strict=True)]
    return executor.map(_region, by_region, list(range(len(plan))), cells, held_rows / len(plan), seed)


def _nearest_cells(shard: Coreset, cells: Cells) -> Array:
    batches = (shard.points[rows] for rows in blocks(len(shard), _ROWS_AT_ONCE))
    index = cells.index()
    count = min(MOST_PROBES, len(cells))
    return np.concatenate([index.ranked(cells.frame.applied(batch), count).labels for batch in batches])


def _rows_by_cell(nearest: Array, cells: Cells) -> Array:
    return np.bincount(nearest[:, 0], minlength=len(cells))


def _planned(rows: list[Array], cells: Cells, count: int) -> list[Array]:
    return regions_of(cells, np.sum(rows, axis=0), count)


def _parcel(shard: Coreset, nearest: Array, cells: Cells, wanted_cells: Array) -> _Parcel:
    is_wanted = np.zeros(len(cells), bool)
    is_wanted[wanted_cells] = True
    rows = np.flatnonzero(is_wanted[nearest[:, 0]])
    points = cells.frame.applied(shard.points.take(rows, axis=0))
    costs = own_costs(points, cells.centres, nearest[rows, 0], K_MEANS.p)
    weights = relative(shard.weights[rows], cells.heaviest)
    return _Parcel(points, weights, shard.variances[rows], shard.ids[rows], nearest[rows], costs)


def _region(parcels: list[_Parcel], number: int, cells: Cells, held_rows: float, seed: int) -> Region:
    batches, *by_row = zip(*parcels, strict=True)
    weights, variances, ids, nearest, costs = map(np.concatenate, by_row)
    homes = nearest[:, 0].copy()
    rng = np.random.default_rng([seed, 4, number])
    samples = in_groups(batches, weights, variances, homes, costs, held_rows, cells.cost_unit, rng)
    order = samples.order
    return Region(number, samples, variances[order], ids[order], nearest[order], costs[order], seed)
