"""The second level of the search: each region splits its own clusters, as if it were alone.

Regions grow in step, and the splits that gain most in any of them are made. So each gets the share of the
centres that it needs.
"""

from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.solve.bisection import Cuts, bisect
from lpclust_dask.solve.candidates import Nearest
from lpclust_dask.solve.clustering import Clustering
from lpclust_dask.solve.effort import REGION_POWER_ITERATIONS, REGION_STEPS, next_k
from lpclust_dask.solve.local_search import refine
from lpclust_dask.solve.sharded.cells import Cells
from lpclust_dask.solve.sharded.regions import Region
from lpclust_dask.solve.split_merge import best_splits, split
from lpclust_dask.solve.workers import Held, Workers


class _Grown(NamedTuple):
    """A clustering of one region, without the rows, and how it could be split."""

    centres: Array
    nearest: Nearest
    cuts: Cuts


class Growth:
    """It starts with a cluster for each cell."""

    def __init__(self, workers: Workers, regions: list[Held[Region]], cells: Held[Cells]) -> None:
        self._workers = workers
        self._regions = regions
        self._adopt(workers.map(_started, regions, cells))

    @property
    def k(self) -> int:
        return sum(map(len, self._gains))

    def step_towards(self, k: int) -> bool:
        """Split some clusters. Return whether there are now more, as there are unless rows are too alike."""
        before = self.k
        is_chosen = np.zeros(before, bool)
        is_chosen[best_splits(np.concatenate(self._gains), next_k(before, k) - before)] = True
        by_region = np.split(is_chosen, self._first_numbers()[1:])
        self._adopt(self._workers.map(_split, self._regions, self._grown, by_region))
        return self.k > before

    def labels(self) -> list[Held[Array]]:
        """Return the labels of each region's searchable rows, with all regions' clusters numbered as one."""
        return self._workers.map(_numbered, self._grown, self._first_numbers())

    def _first_numbers(self) -> list[int]:
        counts = list(map(len, self._gains))
        return (np.cumsum(counts) - counts).tolist()

    def _adopt(self, grown: list[Held[_Grown]]) -> None:
        workers = self._workers
        self._grown = grown
        self._gains: list[Array] = workers.fetch(workers.call(list, workers.map(_gains, grown)))


def _started(region: Region, cells: Cells) -> _Grown:
    own_cells = np.unique(region.cells[:, 0])
    return _with_cuts(region, Clustering.around(region.searchable, cells.centres[own_cells]))


def _split(region: Region, grown: _Grown, is_chosen: Array) -> _Grown:
    if not is_chosen.any():
        return grown
    clustering = Clustering(region.searchable, grown.centres, grown.nearest)
    larger = split(clustering, np.flatnonzero(is_chosen), grown.cuts.sides)
    return _with_cuts(region, refine(larger, REGION_STEPS))


def _with_cuts(region: Region, clustering: Clustering) -> _Grown:
    cuts = bisect(clustering, REGION_POWER_ITERATIONS, region.generator(clustering.k))
    return _Grown(clustering.centres, clustering.nearest, cuts)


def _gains(grown: _Grown) -> Array:
    return grown.cuts.gains


def _numbered(grown: _Grown, first: int) -> Array:
    return grown.nearest.labels + np.int32(first)
