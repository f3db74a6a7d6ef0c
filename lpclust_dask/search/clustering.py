"""The one value that the search works on: centres, with each row's label, cost and candidates."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.executors.thread_pool import blocks
from lpclust_dask.geometry.distances import row_cost
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.geometry.power import Exponent, power, root
from lpclust_dask.geometry.screening import NONE
from lpclust_dask.search.candidates import CANDIDATES, ROWS_A_TASK, Nearest, nearest_centres
from lpclust_dask.search.problem import Problem

ROUNDING = 1e-6  # of a cost in float32; a smaller gain is none


class RunnersUp(NamedTuple):
    labels: Array  # each row's cheapest candidate
    costs: Array  # infinite if it has none


class Clustering:
    """No cluster is empty. Whoever changes labels calls `refit`, and whoever moves centres `remeasure`."""

    def __init__(self, problem: Problem, centres: Array, nearest: Nearest) -> None:
        self.problem = problem
        self.centres = centres
        self.labels = nearest.labels
        self.costs = nearest.costs  # of each row, at its own centre
        self.candidates = nearest.candidates
        self.bounds = nearest.bounds
        self.moves = np.full(len(problem), NONE, np.int32)  # the place of a candidate that the row gains by
        self.cost = float(problem.weights @ self.costs)
        self.sizes = np.bincount(self.labels, problem.weights, len(centres))
        self._runners_up: RunnersUp | None = None

    @classmethod
    def around(cls, problem: Problem, centres: Array) -> Clustering:
        """Give each row to its nearest centre, and fit the centres to those clusters."""
        centres = centres.astype(problem.points.dtype)
        clustering = cls(problem, centres, nearest_centres(problem, problem.points, centres))
        clustering.refit()
        return clustering

    @property
    def k(self) -> int:
        return len(self.centres)

    @property
    def nearest(self) -> Nearest:
        return Nearest(self.labels, self.costs, self.candidates, self.bounds)

    def copy(self) -> Clustering:
        twin = copy.copy(self)
        twin.centres = self.centres.copy()
        twin.labels = self.labels.copy()
        twin.costs = self.costs.copy()
        twin.candidates = self.candidates.copy()
        twin.bounds = self.bounds.copy()
        return twin

    def extended(self, problem: Problem, candidates: int) -> Clustering:
        """Return the clustering of a larger sample. Its new rows join the nearest centres, which stay."""
        added = nearest_centres(problem, problem.points[len(self.labels) :], self.centres, candidates)
        joined = Nearest(*(np.concatenate(pair) for pair in zip(self.nearest, added, strict=True)))
        return Clustering(problem, self.centres.copy(), joined)

    def restated(self, problem: Problem) -> Clustering:
        """Return the same partition of the same rows, in other coordinates or under another objective."""
        twin = self.copy()
        twin.problem = problem
        twin.centres = np.zeros((self.k, problem.points.shape[1]), problem.points.dtype)
        twin.bounds[twin.candidates != NONE] = 0
        twin.refit()
        return twin

    def by_cluster(self, values: Array) -> Array:
        """Return the weighted sum of a value for each row, in each cluster."""
        return np.bincount(self.labels, self.problem.weights * values, self.k)

    def refit(self, changed: Array | None = None) -> None:
        """Put the centres of the changed clusters, or of all, at their best. Empty clusters go."""
        if changed is None:
            changed = np.ones(self.k, bool)
        self.sizes = np.bincount(self.labels, self.problem.weights, self.k)
        if not self.sizes.all():
            changed = changed[self.sizes > 0]
            self._remove_empty_clusters()
        before = self.centres
        self.centres = self.problem.best_centres(self.labels, before, changed)
        self.remeasure(changed, before)

    def remeasure(self, changed: Array, before: Array) -> None:
        """Bring costs, bounds and moves up to date, now that the changed centres have left `before`."""
        self.moves = self._best_candidates(changed, before, must_gain=True)
        self.cost = float(self.problem.weights @ self.costs)
        self._runners_up = None

    def runners_up(self) -> RunnersUp:
        if self._runners_up is None:
            places = self._best_candidates(np.zeros(self.k, bool), self.centres, must_gain=False)
            entries = np.arange(0, self.bounds.size, CANDIDATES) + places.clip(0)
            costs = self.problem.objective.costs(self.bounds.take(entries).astype(np.float64))
            self._runners_up = RunnersUp(self.candidates.take(entries), costs)
        return self._runners_up

    def _remove_empty_clusters(self) -> None:
        (kept,) = self.sizes.nonzero()
        numbers = np.full(self.k + 1, NONE, np.int32)  # the last entry maps NONE to itself
        numbers[kept] = np.arange(len(kept))
        self.centres = self.centres[kept]
        self.sizes = self.sizes[kept]
        self.labels = numbers.take(self.labels)
        self.candidates = numbers.take(self.candidates)
        np.putmask(self.bounds, self.candidates == NONE, np.inf)

    def _best_candidates(self, changed: Array, before: Array, must_gain: bool) -> Array:
        problem = self.problem
        exponent = problem.objective.exponent
        shifts = np.zeros(self.k + 1, self.centres.dtype)
        _measure_shifts(before, self.centres, exponent, shifts)
        places = np.empty(len(self.labels), np.int32)

        def measure(rows: slice) -> None:
            _measure(
                rows.start,
                rows.stop,
                problem.points,
                problem.weights,
                self.labels,
                self.costs,
                self.candidates,
                self.bounds,
                self.centres,
                self.sizes,
                changed,
                shifts,
                exponent,
                must_gain and problem.objective.centres_are_means,
                must_gain,
                places,
            )

        problem.pool.map(measure, blocks(len(places), ROWS_A_TASK))
        return places


@kernel
def _measure_shifts(before: Array, centres: Array, exponent: Exponent, shifts: Array) -> None:
    """Find how far each centre has moved. The first entry is NONE's."""
    for c in range(len(centres)):
        shifts[c - NONE] = root(row_cost(before, c, centres, c, exponent), exponent)


@kernel
def _measure(
    start: int,
    stop: int,
    points: Array,
    weights: Array,
    labels: Array,
    costs: Array,
    candidates: Array,
    bounds: Array,
    centres: Array,
    sizes: Array,
    changed: Array,
    shifts: Array,
    exponent: Exponent,
    hartigan: bool,
    must_gain: bool,
    places: Array,
) -> None:
    """Find each row's best candidate, measuring only those that their bounds do not rule out.

    By Hartigan's count, a row of weight w saves W / (W - w) of its cost by leaving a cluster of weight W,
    and adds W / (W + w) of its cost by joining one.
    """
    zero = bounds.dtype.type(0)
    lightest = np.inf
    for c in range(len(sizes)):
        lightest = sizes[c] if sizes[c] < lightest else lightest
    for i in range(np.uint64(start), np.uint64(stop)):
        home = np.uint32(labels[i])
        if changed[home]:
            costs[i] = row_cost(points, i, centres, home, exponent)
        nearest = bounds.dtype.type(np.inf)
        for at in range(CANDIDATES):
            bound = bounds[i, at] - shifts[np.uint32(candidates[i, at] - NONE)]
            bound = bound if bound > 0 else zero
            bounds[i, at] = bound
            nearest = bound if bound < nearest else nearest
        w = weights[i] if hartigan else 0.0
        lowest = costs[i] * sizes[home] / (sizes[home] - w) * (1 - ROUNDING) if must_gain else np.inf
        places[i] = NONE
        if power(nearest, exponent) * lightest >= lowest * (lightest + w):
            continue
        for at in range(CANDIDATES):
            if candidates[i, at] == NONE:
                continue
            other = np.uint32(candidates[i, at])
            if power(bounds[i, at], exponent) * sizes[other] < lowest * (sizes[other] + w):
                cost = row_cost(points, i, centres, other, exponent)
                bounds[i, at] = root(cost, exponent)
                if cost * sizes[other] < lowest * (sizes[other] + w):
                    lowest = cost * sizes[other] / (sizes[other] + w)
                    places[i] = at
