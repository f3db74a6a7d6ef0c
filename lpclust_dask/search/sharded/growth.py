"""The second level of the search: each region splits its own clusters, as if it were alone.

Regions grow in step, and the splits that gain most in any of them are made. So each gets the share of the
centres that it needs.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.executors.executor import Executor, Held
from lpclust_dask.search.bisection import Cuts, bisect
from lpclust_dask.search.candidates import Nearest
from lpclust_dask.search.clustering import Clustering
from lpclust_dask.search.effort import REGION_POWER_ITERATIONS, REGION_STEPS
from lpclust_dask.search.local_search import refine
from lpclust_dask.search.sharded.cells import Cells
from lpclust_dask.search.sharded.regions import Region
from lpclust_dask.search.sharded.rounds import Members, SharedClustering, without_candidates
from lpclust_dask.search.split_merge import best_splits, split


class _Grown(NamedTuple):
    """A clustering of one region, without the rows, and how it could be split."""

    centres: Array
    nearest: Nearest
    cuts: Cuts


@dataclass(frozen=True, eq=False)
class Growth:
    """A clustering of each region, which the executor holds."""

    executor: Executor
    regions: list[Held[Region]]
    grown: list[Held[_Grown]]

    @classmethod
    def of_cells(cls, executor: Executor, regions: list[Held[Region]], cells: Held[Cells]) -> "Growth":
        """Start with a cluster for each cell."""
        return cls(executor, regions, executor.map(_started, regions, cells))

    @property
    def k(self) -> int:
        return sum(map(len, self._gains))

    def split_towards(self, k: int) -> "Growth":
        is_chosen = np.zeros(self.k, bool)
        is_chosen[best_splits(np.concatenate(self._gains), k - self.k)] = True
        by_region = np.split(is_chosen, self._first_numbers()[1:])
        return replace(self, grown=self.executor.map(_split, self.regions, self.grown, by_region))

    def shared(self) -> SharedClustering:
        """Return the clustering of the searchable rows, with all regions' clusters numbered as one."""
        members = self.executor.map(_numbered, self.grown, self._first_numbers())
        return SharedClustering.of(self.executor, self.regions, self.k, members)

    @cached_property
    def _gains(self) -> list[Array]:
        return self.executor.gather(self.executor.map(_gains, self.grown))

    def _first_numbers(self) -> list[int]:
        counts = list(map(len, self._gains))
        return (np.cumsum(counts) - counts).tolist()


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


def _numbered(grown: _Grown, first: int) -> Members:
    return without_candidates(grown.nearest.labels + np.int32(first))
