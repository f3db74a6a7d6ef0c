"""One partition under local search.

Most distances never need computing. Each row keeps a lower bound on its distance to every centre,
and a bound loosens only by as much as that centre has moved (Elkan, 2003).
"""

from __future__ import annotations

import copy

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.jit import helper, kernel
from lpclust_dask.geometry.power import Exponent, exponent, power, root
from lpclust_dask.solve.space import Space


class Clustering:
    """Labels, the best centres for them, and each row's cost at its centre."""

    def __init__(self, space: Space, labels: Array, k: int) -> None:
        self.space, self.labels = space, labels.astype(np.int32)
        rows, width = space.points.shape
        self.centres = np.zeros((k, width), space.points.dtype)
        self.costs = np.zeros(rows)
        self._drift = np.zeros(k)  # how far each centre has travelled in all
        self._bounds = np.zeros((rows, k))  # less the centre's drift, at most the row's distance to it
        self._refit(np.ones(k, bool), self.centres.copy())

    @property
    def k(self) -> int:
        return len(self.centres)

    def refine(self, steps: int, tolerance: float = 1e-4) -> Clustering:
        """Move rows and refit centres, until a step gains less than `tolerance` of the cost."""
        space = self.space
        for _ in range(steps):
            before, centres, changed = self.cost, self.centres.copy(), np.zeros(self.k, bool)
            state = self.labels, self.costs, self.centres, self._bounds, self._drift
            _sweep(space.points, space.weights, *state, exponent(space.p), changed)
            if space.p == 2:  # the sweep has moved the means itself
                self._remeasure(changed, centres)
            else:
                self._refit(changed, centres)
            if before - self.cost <= tolerance * before:
                break
        return self

    def savings(self, rows: Array) -> Array:
        """Return, for each of `rows`, what every row would save if a centre were put there."""
        return _savings(self.space.points, self.costs, rows, exponent(self.space.p))

    def with_new_cluster(self, members: Array) -> Clustering:
        """Return a clustering with one more cluster, made of the rows where `members` is true."""
        labels = np.where(members, np.int32(self.k), self.labels)
        changed = np.bincount(self.labels[members], minlength=self.k + 1) > 0
        changed[self.k] = True
        return self._derived(labels, np.r_[: self.k, self.labels[members][0]], changed)

    def without_cluster(self, cluster: int, runners_up: Array) -> Clustering:
        """Return a clustering with one cluster fewer, whose rows went to their runners-up."""
        leaving = self.labels == cluster
        labels = np.where(leaving, runners_up, self.labels)
        changed = np.bincount(runners_up[leaving], minlength=self.k) > 0
        kept = np.delete(np.arange(self.k), cluster)
        return self._derived(labels - (labels > cluster), kept, changed[kept])

    def runners_up(self) -> tuple[Array, Array]:
        """Return each row's cheapest other centre, and its cost there."""
        others, costs = np.empty_like(self.labels), np.full(len(self.labels), np.inf)
        state = self.labels, self.centres, self._bounds, self._drift
        _runners_up(self.space.points, *state, exponent(self.space.p), others, costs)
        return others, costs

    def _derived(self, labels: Array, sources: Array, changed: Array) -> Clustering:
        """Return a clustering whose cluster c starts from the centre and bounds of our sources[c]."""
        twin = copy.copy(self)
        twin.labels, twin.costs = labels, self.costs.copy()
        twin.centres, twin._drift = self.centres[sources], self._drift[sources]
        twin._bounds = np.take(self._bounds, sources, axis=1)
        twin._refit(changed, twin.centres.copy())
        return twin

    def _refit(self, changed: Array, before: Array) -> None:
        centres = self.centres.astype(np.float64)
        self.space.finder.update(centres, self.labels, changed)
        self.centres = centres.astype(self.centres.dtype, copy=False)
        self._remeasure(changed, before)

    def _remeasure(self, changed: Array, before: Array) -> None:
        space, state = self.space, (self.labels, self.costs, self.centres, self._drift)
        self.cost = _measure(space.points, space.weights, *state, exponent(space.p), changed, before)


@helper
def _cost(points: Array, i: int, centres: Array, c: int, exponent: Exponent) -> float:
    """Return a row's cost at a centre, summed in the precision of the points."""
    total = power(points[i, 0] - points[i, 0], exponent)
    for j in range(points.shape[1]):
        total += power(points[i, j] - centres[c, j], exponent)
    return total


@kernel
def _measure(
    points: Array,
    weights: Array,
    labels: Array,
    costs: Array,
    centres: Array,
    drift: Array,
    exponent: Exponent,
    changed: Array,
    before: Array,
) -> float:
    """Bring the drift and the rows' costs up to date with the changed centres. Return the total cost."""
    for cluster in range(len(drift)):
        drift[cluster] += root(_cost(before, cluster, centres, cluster, exponent), exponent)
    total = 0.0
    for i in range(len(points)):
        c = np.uint32(labels[i])
        if changed[c]:
            costs[i] = _cost(points, i, centres, c, exponent)
        total += weights[i] * costs[i]
    return total


@kernel
def _savings(points: Array, costs: Array, rows: Array, exponent: Exponent) -> Array:
    savings = np.empty((len(rows), len(points)))
    for i in range(len(points)):
        for at in range(len(rows)):
            savings[at, i] = max(0.0, costs[i] - _cost(points, i, points, np.uint32(rows[at]), exponent))
    return savings


@kernel
def _sweep(
    points: Array,
    weights: Array,
    labels: Array,
    costs: Array,
    centres: Array,
    bounds: Array,
    drift: Array,
    exponent: Exponent,
    changed: Array,
) -> None:
    """Move each row to a cheaper cluster, if it has one, and mark the clusters that changed.

    At p = 2 this is Hartigan's method: it counts how both means shift, and shifts them at once.
    Plain Lloyd steps stall in high dimension, where a row is drawn to the mean that it is part of.
    Bounds ignore the shifts within a sweep, which can hide a move but cannot falsify a cost.
    """
    k, hartigan = len(centres), exponent.p == 2
    totals, counts = np.zeros(k), np.zeros(k, np.int64)
    for i in range(len(points)):
        totals[labels[i]] += weights[i]
        counts[labels[i]] += 1
    lightest = np.inf
    for c in range(k):
        lightest = min(lightest, totals[c])
    for i in range(len(points)):
        home, w = np.uint32(labels[i]), weights[i]
        if counts[home] == 1 or totals[home] - w <= 1e-9 * w:
            continue
        leaving = totals[home] / (totals[home] - w) if hartigan else 1.0
        joining = 1 + w / lightest if hartigan else 1.0
        reach = root(costs[i] * leaving * joining, exponent)
        in_reach = 0
        for c in range(k):
            in_reach += bounds[i, c] - drift[c] < reach
        if in_reach == (bounds[i, home] - drift[home] < reach):
            continue
        own = _cost(points, i, centres, home, exponent) if hartigan and changed[home] else costs[i]
        bounds[i, home] = root(own, exponent) + drift[home]
        best, lowest = np.int64(home), own * leaving * (1 - 1e-6)
        for c in range(k):
            if c != home and bounds[i, c] - drift[c] < reach:
                cost = np.float64(_cost(points, i, centres, c, exponent))
                bounds[i, c] = root(cost, exponent) + drift[c]
                if hartigan:
                    cost *= totals[c] / (totals[c] + w)
                if cost < lowest:
                    best, lowest = np.int64(c), cost
        if best == home:
            continue
        labels[i], changed[home], changed[best] = best, True, True
        counts[home], counts[best] = counts[home] - 1, counts[best] + 1
        totals[home], totals[best] = totals[home] - w, totals[best] + w
        if hartigan:
            away, towards = w / totals[home], w / totals[best]
            for j in range(points.shape[1]):
                centres[home, j] -= away * (points[i, j] - centres[home, j])
            for j in range(points.shape[1]):
                centres[best, j] += towards * (points[i, j] - centres[best, j])


@kernel
def _runners_up(
    points: Array,
    labels: Array,
    centres: Array,
    bounds: Array,
    drift: Array,
    exponent: Exponent,
    others: Array,
    costs: Array,
) -> None:
    k = len(centres)
    for i in range(len(points)):
        likely, reach = 0, np.inf
        for c in range(k):
            if c != labels[i] and bounds[i, c] - drift[c] < reach:
                likely, reach = c, bounds[i, c] - drift[c]
        reach = np.inf
        for step in range(k):
            c = likely + step - (k if likely + step >= k else 0)
            if c != labels[i] and bounds[i, c] - drift[c] < reach:
                cost = _cost(points, i, centres, c, exponent)
                distance = root(cost, exponent)
                bounds[i, c] = distance + drift[c]
                if distance < reach:
                    others[i], costs[i], reach = c, cost, distance
