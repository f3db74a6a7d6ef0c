"""One partition under local search.

Most distances never need computing. Each row keeps a lower bound on its distance to every centre,
and a bound loosens only by as much as that centre has moved (Elkan, 2003).
"""

from __future__ import annotations

import copy

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.allocation import empty, zeros
from lpclust_dask.geometry.jit import helper, kernel
from lpclust_dask.geometry.power import Exponent, exponent, power, root
from lpclust_dask.solve.space import Space

_LEAP = 1e9  # times the rows' distance from their centres


class Clustering:
    """Labels, the best centres for them, and each row's cost at its centre."""

    def __init__(self, space: Space, labels: Array, k: int) -> None:
        self.space, self.labels, self._exponent = space, labels.astype(np.int32), exponent(space.p)
        (rows, width), dtype = space.points.shape, space.points.dtype
        self.centres = np.zeros((k, width), dtype)
        self.costs = np.zeros(rows)
        self._drift = np.zeros(k, dtype)  # how far each centre has travelled in all
        self._bounds = np.zeros((k, rows), dtype)  # less the centre's drift, at most its distance to the row
        self._settled = False
        self._refit(np.ones(k, bool))

    @property
    def k(self) -> int:
        return len(self.centres)

    def refine(self, steps: int, tolerance: float = 1e-4) -> Clustering:
        """Move rows and refit centres, until a step gains less than `tolerance` of the cost."""
        points, weights, hartigan = self.space.points, self.space.weights, self.space.p == 2
        for _ in range(0 if self._settled else steps):
            cost, before = self.cost, self.centres.copy()
            state = self.labels, self.costs, self.centres, self._bounds, self._drift
            changed = _sweep(points, weights, *state, self._exponent)
            # The sweep has moved the means itself. In float64 a huge row that left may have spoilt one.
            if hartigan and points.dtype == np.float32:
                self._remeasure(changed, before)
            else:
                self.centres = before
                self._refit(changed)
            if cost - self.cost <= tolerance * cost:
                self._settled = True
                break
        return self

    def savings(self, rows: Array) -> Array:
        """Return, for each of `rows`, what every row would save if a centre were put there."""
        return _savings(self.space.points, self.costs, rows, self._exponent)

    def with_new_cluster(self, members: Array) -> Clustering:
        """Return a clustering with one more cluster, made of the rows where `members` is true."""
        labels, sources = self.labels.copy(), np.arange(self.k + 1)
        labels[members], sources[-1] = self.k, self.labels[members.argmax()]
        changed = np.bincount(self.labels[members], minlength=self.k + 1) > 0
        changed[-1] = True
        return self._derived(labels, sources, changed)

    def without_cluster(self, cluster: int, runners_up: Array) -> Clustering:
        """Return a clustering with one cluster fewer, whose rows went to their runners-up."""
        labels, sources, leaving = self.labels.copy(), np.arange(self.k - 1), self.labels == cluster
        labels[leaving] = joined = runners_up[leaving]
        labels -= labels > cluster
        sources[cluster:] += 1
        return self._derived(labels, sources, np.bincount(joined, minlength=self.k)[sources] > 0)

    def runners_up(self) -> tuple[Array, Array]:
        """Return each row's cheapest other centre, and its cost there."""
        state = self.labels, self.centres, self._bounds, self._drift
        return _runners_up(self.space.points, *state, self._exponent)

    def _derived(self, labels: Array, sources: Array, changed: Array) -> Clustering:
        """Return a clustering whose cluster c starts from the centre and bounds of our sources[c]."""
        twin = copy.copy(self)
        twin.labels, twin.costs, twin._settled = labels, self.costs.copy(), False
        twin.centres = self.centres[sources]
        twin._drift, twin._bounds = self._drift[sources], self._bounds[sources]
        twin._refit(changed)
        return twin

    def _refit(self, changed: Array) -> None:
        before, centres = self.centres, self.centres.astype(np.float64)
        self.space.finder.update(centres, self.labels, changed)
        self.centres = centres.astype(before.dtype, copy=False)
        self._remeasure(changed, before)

    def _remeasure(self, changed: Array, before: Array) -> None:
        space, state = self.space, (self.labels, self.costs, self.centres, self._drift)
        self.cost = _measure(space.points, space.weights, *state, self._exponent, changed, before)
        if space.points.dtype == np.float64:  # a leap would leave no digits for the bounds
            leapt = self._drift > _LEAP * (self.cost / space.weights.sum()) ** (1 / space.p)
            self._drift[leapt] = self._bounds[leapt] = 0


@helper
def quick_cost(points: Array, i: int, centres: Array, c: int, exponent: Exponent) -> float:
    """Return a row's cost at a centre, summed in the precision of the points."""
    total = power(points[i, 0] - points[i, 0], exponent)
    for j in range(points.shape[1]):
        total += power(points[i, j] - centres[c, j], exponent)
    return total


@helper
def shift_means(
    points: Array, i: int, centres: Array, old: int, new: int, away: float, towards: float
) -> None:
    """Move the means of the cluster that a row leaves, and of the one that it joins."""
    back, forth = centres.dtype.type(away), centres.dtype.type(towards)
    for j in range(points.shape[1]):
        centres[old, j] -= back * (points[i, j] - centres[old, j])
    for j in range(points.shape[1]):
        centres[new, j] += forth * (points[i, j] - centres[new, j])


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
        drift[cluster] += root(quick_cost(before, cluster, centres, cluster, exponent), exponent)
    total = 0.0
    for i in range(len(points)):
        c = np.uint32(labels[i])
        if changed[c]:
            costs[i] = quick_cost(points, i, centres, c, exponent)
        total += weights[i] * costs[i]
    return total


@kernel
def _savings(points: Array, costs: Array, rows: Array, exponent: Exponent) -> Array:
    savings = empty((len(rows), len(points)), np.float64)
    for i in range(len(points)):
        for at in range(len(rows)):
            savings[at, i] = max(0.0, costs[i] - quick_cost(points, i, points, np.uint32(rows[at]), exponent))
    return savings


@helper
def _rivals(labels: Array, bounds: Array, drift: Array, reach: Array) -> Array:
    """Count, for each row, the other centres that may lie within its reach."""
    counts = zeros(len(labels), np.int32)
    for c in range(len(drift)):
        label, moved = np.int32(c), drift[c]
        for i in range(len(labels)):
            counts[i] += (bounds[c, i] - moved < reach[i]) & (labels[i] != label)
    return counts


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
) -> Array:
    """Move each row to a cheaper cluster, if it has one. Return which clusters changed.

    At p = 2 this is Hartigan's method: it counts how both means shift, and shifts them at once.
    Plain Lloyd steps stall in high dimension, where a row is drawn to the mean that it is part of.
    Bounds ignore the shifts within a sweep, which can hide a move but cannot falsify a cost.
    """
    k, hartigan = len(centres), exponent.p == 2
    totals, counts, changed = zeros(k, np.float64), zeros(k, np.int64), zeros(k, np.bool_)
    reach, lightest = empty(len(points), points.dtype), np.inf
    for i in range(len(points)):
        totals[np.uint32(labels[i])] += weights[i]
        counts[np.uint32(labels[i])] += 1
    for c in range(k):
        lightest = min(lightest, totals[c])
    for i in range(len(points)):
        total, w = totals[np.uint32(labels[i])], weights[i]
        slack = total / (total - w) * (1 + w / lightest) if hartigan else 1.0
        reach[i] = root(costs[i] * slack, exponent)
    rivals = _rivals(labels, bounds, drift, reach)
    for i in range(len(points)):
        home, w = np.uint32(labels[i]), weights[i]
        if rivals[i] == 0 or counts[home] == 1 or totals[home] - w <= 1e-9 * w:
            continue
        own = quick_cost(points, i, centres, home, exponent) if hartigan and changed[home] else costs[i]
        bounds[home, i] = root(own, exponent) + drift[home]
        leaving = totals[home] / (totals[home] - w) if hartigan else 1.0
        best, lowest = np.int64(home), own * leaving * (1 - 1e-6)
        for c in range(k):
            if bounds[c, i] - drift[c] < reach[i] and c != home:
                cost = np.float64(quick_cost(points, i, centres, c, exponent))
                bounds[c, i] = root(cost, exponent) + drift[c]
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
            shift_means(points, i, centres, home, best, w / totals[home], w / totals[best])
    return changed


@kernel
def _runners_up(
    points: Array, labels: Array, centres: Array, bounds: Array, drift: Array, exponent: Exponent
) -> tuple[Array, Array]:
    """Measure the centre with the lowest bound first, which puts most others out of reach."""
    rows, k = len(points), len(centres)
    others, costs, reach = zeros(rows, np.int32), empty(rows, np.float64), empty(rows, points.dtype)
    for i in range(rows):
        reach[i] = np.inf
    for c in range(k):
        label, moved = np.int32(c), drift[c]
        for i in range(rows):
            if (bounds[c, i] - moved < reach[i]) & (labels[i] != label):
                others[i], reach[i] = label, bounds[c, i] - moved
    for i in range(rows):
        likely = np.uint32(others[i])
        costs[i] = quick_cost(points, i, centres, likely, exponent)
        bounds[likely, i] = root(costs[i], exponent) + drift[likely]
        reach[i] = bounds[likely, i] - drift[likely]
    rivals = _rivals(labels, bounds, drift, reach)
    for i in range(rows):
        for c in range(k if rivals[i] else 0):
            if bounds[c, i] - drift[c] < reach[i] and c != labels[i]:
                cost = quick_cost(points, i, centres, c, exponent)
                bounds[c, i] = root(cost, exponent) + drift[c]
                if cost < costs[i]:
                    others[i], costs[i], reach[i] = c, cost, root(cost, exponent)
    return others, costs
