"""Mend the borders between regions. The rows stay where they are, and all regions share all centres.

A round is a map and a combine: each region moves its rows, and the clusters' means are then put together.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.executors.executor import Executor, Held
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.geometry.nearest import CentreIndex
from lpclust_dask.geometry.objective import K_MEANS, Objective
from lpclust_dask.geometry.screening import NONE
from lpclust_dask.search.candidates import CANDIDATES, Nearest
from lpclust_dask.search.clustering import Clustering
from lpclust_dask.search.effort import are_all_offered, probes_for
from lpclust_dask.search.local_search import refine
from lpclust_dask.search.sharded.cells import Cells, affordable
from lpclust_dask.search.sharded.regions import Region


class Members(NamedTuple):
    """For each of a region's rows, or of its searchable ones."""

    labels: Array
    candidates: Array


class SharedCentres(NamedTuple):
    values: Array
    sizes: Array  # 0 for a cluster that has lost all its rows
    objective: Objective = K_MEANS


class _Means(NamedTuple):
    """Of one region's part of each cluster that has rows in it."""

    clusters: Array
    values: Array
    sizes: Array


@dataclass(frozen=True, eq=False)
class SharedClustering:
    """A clustering of all regions, on the workers. Each operation returns a new one with the same k."""

    executor: Executor
    regions: list[Held[Region]]
    k: int
    members: list[Held[Members]]
    centres: Held[SharedCentres]
    objective: Objective

    @classmethod
    def of(
        cls,
        executor: Executor,
        regions: list[Held[Region]],
        k: int,
        members: list[Held[Members]],
        objective: Objective = K_MEANS,
    ) -> SharedClustering:
        centres = executor.call(_combined, executor.map(_means, regions, members), k, objective)
        return cls(executor, regions, k, members, centres, objective)

    def with_members(self, members: list[Held[Members]]) -> SharedClustering:
        return self.of(self.executor, self.regions, self.k, members, self.objective)

    def restated(self, objective: Objective) -> SharedClustering:
        """Return the same partition under another objective whose centres follow from the means."""
        return self.of(self.executor, self.regions, self.k, self.members, objective)

    def with_new_candidates(self, cells: Held[Cells]) -> SharedClustering:
        """Let each row look for near centres, whichever region they grew in."""
        executor = self.executor
        homes = executor.call(homes_of, self.centres, cells)
        members = executor.map(_with_candidates, self.regions, self.members, self.centres, homes)
        return replace(self, members=members)

    def refined(self) -> SharedClustering:
        return self.with_members(self.executor.map(_moved, self.regions, self.members, self.centres))


class Part(Clustering):
    """A region's rows, among the clusters that they belong to or may join. Those have rows elsewhere too."""

    def __init__(self, region: Region, members: Members, centres: SharedCentres) -> None:
        problem = replace(region.samples.first(len(members.labels)), objective=centres.objective)
        is_known = np.zeros(len(centres.sizes) + 1, bool)  # the last entry is NONE's
        is_known[members.labels] = True
        is_known[members.candidates] = True
        self.clusters = np.flatnonzero(is_known[:-1] & (centres.sizes > 0))  # their numbers among all
        numbers = np.full(len(is_known), NONE, np.int32)
        numbers[self.clusters] = np.arange(len(self.clusters))
        candidates = numbers.take(members.candidates)
        bounds = np.where(candidates == NONE, np.inf, 0).astype(problem.points.dtype)
        nearest = Nearest(numbers.take(members.labels), np.zeros(len(problem)), candidates, bounds)
        super().__init__(problem, centres.values[self.clusters], nearest)
        self.own_sizes = self.sizes  # of the clusters' parts in this region
        self.sizes = centres.sizes[self.clusters]
        self.remeasure(np.ones(self.k, bool), self.centres)

    def refit(self, changed: Array | None = None) -> None:
        """Only the combine, which hears from all regions, can fit a centre."""

    def among_all(self, labels: Array) -> Array:
        """Return the numbers that all regions know these clusters by."""
        return np.append(self.clusters, NONE).astype(np.int32).take(labels)

    @property
    def members(self) -> Members:
        return Members(self.among_all(self.labels), self.among_all(self.candidates))


def without_candidates(labels: Array) -> Members:
    return Members(labels, np.full((len(labels), CANDIDATES), NONE, np.int32))


class Homes(NamedTuple):
    cells: Array  # of each centre
    counts: Array  # of the centres in each cell


def homes_of(centres: SharedCentres, cells: Cells) -> Homes | None:
    """Return None if the centres are few enough to offer all of them to every row."""
    if are_all_offered(*centres.values.shape):
        return None
    homes, _ = cells.index().nearest(centres.values)
    return Homes(homes, np.bincount(homes, minlength=len(cells)))


def nearest_offered(region: Region, centres: SharedCentres, homes: Homes | None) -> Array:
    """Return each searchable row's nearest centres among those in its cells: one, and its candidates."""
    points = region.searchable.points
    if homes is None:
        return CentreIndex(centres.values, 2).ranked(points, 1 + CANDIDATES).labels
    probes = probes_for(len(homes.cells), len(homes.counts))
    probed = affordable(region.cells[: len(points), :probes], homes.counts)
    return CentreIndex(centres.values, 2, homes.cells).ranked(points, 1 + CANDIDATES, probed).labels


def _with_candidates(
    region: Region, members: Members, centres: SharedCentres, homes: Homes | None
) -> Members:
    nearest = nearest_offered(region, centres, homes)
    is_past_own = np.logical_or.accumulate(nearest[:, :-1] == members.labels[:, None], axis=1)
    return Members(members.labels, np.where(is_past_own, nearest[:, 1:], nearest[:, :-1]))


def _moved(region: Region, members: Members, centres: SharedCentres) -> Members:
    part = Part(region, members, centres)
    refine(part)
    return part.members


def _means(region: Region, members: Members) -> _Means:
    problem = region.samples.first(len(members.labels))
    clusters, labels = np.unique(members.labels, return_inverse=True)
    values = problem.finder.centres(labels.astype(np.int32), len(clusters))
    return _Means(clusters, values.astype(problem.points.dtype), np.bincount(labels, problem.weights))


def _combined(parts: list[_Means], k: int, objective: Objective) -> SharedCentres:
    values = np.zeros((k, parts[0].values.shape[1]), parts[0].values.dtype)
    sizes = np.zeros(k)
    for part in parts:
        _add_means(part.clusters, part.values, part.sizes, values, sizes)
    return SharedCentres(objective.projected(values), sizes, objective)


@kernel
def _add_means(clusters: Array, means: Array, weights: Array, centres: Array, sizes: Array) -> None:
    """Running means, so that equal rows give that row to the last bit."""
    for i in range(len(clusters)):
        c = clusters[i]
        sizes[c] += weights[i]
        share = weights[i] / sizes[c]
        for j in range(centres.shape[1]):
            centres[c, j] += share * (np.float64(means[i, j]) - centres[c, j])
