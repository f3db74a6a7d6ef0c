"""The best centre of each cluster: for every column, the z that minimises sum_i w_i |x_i - z|^p.

Each kernel works on all columns at once, with the columns in the innermost loop, so it vectorises.
"""

import copy
from typing import Self

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.geometry.power import Exponent, exponent, power, vector_power

_STRIP = 128  # columns solved together, so that a cluster's share of them stays in cache
_RANKED_ENTRIES = 2**21  # entries ranked at a time when pricing


class CentreFinder:
    """Finds centres for any number of partitions of the same weighted rows.

    Means and medians are exact. Between p = 1 and 2, a centre costs at most `tolerance` more than
    the best, relatively, and as a rule about the square of that.
    """

    def __init__(self, points: Array, weights: Array, p: float, tolerance: float = 1e-4) -> None:
        self.points, self.weights, self.p, self.tolerance = points, weights, p, tolerance
        if p == 1:
            self._ranks, self._values = _ranked(points)

    def with_weights(self, weights: Array) -> Self:
        twin = copy.copy(self)
        twin.weights = weights
        return twin

    def centres(self, labels: Array, k: int) -> Array:
        """Return k centres in float64. A row labelled -1 is in no cluster."""
        centres = np.zeros((k, self.points.shape[1]))
        self.update(centres, labels, np.ones(k, bool))
        return centres

    def update(self, centres: Array, labels: Array, wanted: Array) -> None:
        """Overwrite the centres of the wanted clusters. An empty cluster keeps its centre."""
        members, starts, shares = _gather(labels, self.weights, wanted)
        if self.p == 1:
            shares = shares.astype(self.points.dtype)
            _medians(self._ranks, self._values, members, starts, shares, centres)
            return
        _means(self.points, members, starts, shares, centres)
        if self.p < 2:
            _descend(self.points, members, starts, shares, self.p, self.tolerance, centres)


def column_costs(points: Array, weights: Array, partitions: Array, p: float) -> Array:
    """Return what each column costs under each partition, every cluster at its best centre.

    `partitions` has one row of labels for each partition; the result has one row for each too.
    """
    costs = np.zeros((len(partitions), points.shape[1]))
    step = max(_STRIP, _RANKED_ENTRIES // len(points))
    tolerance = 1e-8 if len(points) <= 64 else 1e-3  # small inputs are reported as exact
    for start in range(0, points.shape[1], step):
        strip = np.ascontiguousarray(points[:, start : start + step])
        finder = CentreFinder(strip, weights, p, tolerance)
        for labels, out in zip(partitions, costs[:, start : start + step], strict=True):
            centres = finder.centres(labels, labels.max() + 1)
            out += candidate_costs(strip, weights, labels, centres[None], p)[0].sum(axis=0)
    return costs


def candidate_costs(points: Array, weights: Array, labels: Array, candidates: Array, p: float) -> Array:
    """Return, at [g, c, j], what column j of cluster c costs about candidates[g, c, j]."""
    costs = np.zeros(candidates.shape)
    _add_costs(points, weights, labels, candidates, exponent(p), costs)
    return costs


def _ranked(points: Array) -> tuple[Array, Array]:
    """Return each entry's rank among its column's distinct values, and those values by column."""
    values = np.array(points.T, order="C")
    ranks = np.empty(values.shape, np.uint16 if len(points) <= 2**16 else np.uint32)
    for start in range(0, len(values), _STRIP):
        strip = slice(start, start + _STRIP)
        _rank(values[strip], np.argsort(values[strip], axis=1), ranks[strip])
    return np.ascontiguousarray(ranks.T), values


@kernel
def _rank(values: Array, order: Array, ranks: Array) -> None:
    distinct = np.empty(values.shape[1], values.dtype)
    for j in range(len(values)):
        rank = 0
        distinct[0] = values[j, order[j, 0]]
        for i in order[j]:
            rank += values[j, i] > distinct[rank]
            distinct[rank] = values[j, i]
            ranks[j, i] = rank
        for r in range(rank + 1):
            values[j, r] = distinct[r]


@kernel
def _gather(labels: Array, weights: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """Return the wanted clusters' rows, where each cluster starts, and each row's share of its weight."""
    k = len(wanted)
    starts, totals = np.zeros(k + 1, np.int64), np.zeros(k)
    for i in range(len(labels)):
        c = labels[i]
        if c >= 0 and wanted[c]:
            starts[c + 1] += 1
            totals[c] += weights[i]
    filled = np.zeros(k, np.int64)
    for c in range(k):
        filled[c] = starts[c]
        starts[c + 1] += starts[c]
    members, shares = np.empty(starts[k], np.uint32), np.empty(starts[k])
    for i in range(len(labels)):
        c = labels[i]
        if c >= 0 and wanted[c]:
            members[filled[c]], shares[filled[c]] = i, weights[i] / totals[c]
            filled[c] += 1
    return members, starts, shares


@kernel
def _means(points: Array, members: Array, starts: Array, shares: Array, centres: Array) -> None:
    """Average about each cluster's first row, so that equal rows give that row to the last bit."""
    width = points.shape[1]
    for c in range(len(centres)):
        if starts[c] == starts[c + 1]:
            continue
        first, total = members[starts[c]], np.zeros(width)
        for at in range(starts[c] + 1, starts[c + 1]):
            i, share = members[at], shares[at]
            for j in range(width):
                total[j] += share * (np.float64(points[i, j]) - points[first, j])
        for j in range(width):
            centres[c, j] = points[first, j] + total[j]


@kernel
def _medians(
    ranks: Array, values: Array, members: Array, starts: Array, shares: Array, centres: Array
) -> None:
    """Find each weighted median's rank one bit at a time: the largest with under half the weight below."""
    found, trial = np.empty(_STRIP, ranks.dtype), np.empty(_STRIP, ranks.dtype)
    below = np.empty(_STRIP, shares.dtype)
    zero = np.zeros(1, shares.dtype)[0]
    top_bit = 1
    while 2 * top_bit < len(ranks):
        top_bit *= 2
    for left in range(0, ranks.shape[1], _STRIP):
        width = min(_STRIP, ranks.shape[1] - left)
        for c in range(len(centres)):
            if starts[c] == starts[c + 1]:
                continue
            for j in range(width):
                found[j] = 0
            bit = top_bit
            while bit:
                for j in range(width):
                    trial[j], below[j] = found[j] | bit, 0
                for at in range(starts[c], starts[c + 1]):
                    i, share = members[at], shares[at]
                    for j in range(width):
                        below[j] += share if ranks[i, np.uint64(left + j)] < trial[j] else zero
                for j in range(width):
                    found[j] = trial[j] if below[j] < 0.5 else found[j]
                bit >>= 1
            for j in range(width):
                centres[c, left + j] = values[left + j, found[j]]


@kernel
def _descend(
    points: Array, members: Array, starts: Array, shares: Array, p: float, tolerance: float, centres: Array
) -> None:
    """Move centres from the means to where the slope of the cost is 0, for 1 < p < 2.

    Secant steps converge fast on smooth columns. Where the slope is nearly a step, as at a value
    that many rows share, they fall back on halving a bracket. The cost is convex, so the slope times
    the bracket's length bounds what is left to gain.
    """
    z, low, high, cost, slope, last_z, last_slope, lowest = np.empty((8, _STRIP))
    for left in range(0, points.shape[1], _STRIP):
        width = min(_STRIP, points.shape[1] - left)
        for c in range(len(centres)):
            for j in range(width):
                z[j], lowest[j] = centres[c, left + j], np.inf
            for step in range(80):
                for j in range(width):
                    cost[j], slope[j] = 0, 0
                for at in range(starts[c], starts[c + 1]):
                    i, share = members[at], shares[at]
                    for j in range(width):
                        gap = z[j] - points[i, np.uint64(left + j)]
                        pull = np.copysign(share * vector_power(gap, p - 1), gap)
                        slope[j] += pull
                        cost[j] += pull * gap
                left_to_gain = total = 0.0
                for j in range(width):
                    if cost[j] < lowest[j]:
                        lowest[j], centres[c, left + j] = cost[j], z[j]
                    if step == 0:  # by Jensen's inequality, the best centre lies this near the mean
                        reach = cost[j] ** (1 / p)
                        low[j], high[j] = z[j] - reach, z[j] + reach
                        guess = z[j] - slope[j] * reach ** (2 - p)
                    else:
                        guess = z[j] - slope[j] * (z[j] - last_z[j]) / (slope[j] - last_slope[j])
                    if slope[j] > 0:
                        high[j] = z[j]
                    else:
                        low[j] = z[j]
                    left_to_gain += p * abs(slope[j]) * (high[j] - low[j])
                    total += lowest[j]
                    stalled = step > 0 and abs(slope[j]) > 0.5 * abs(last_slope[j])
                    last_z[j], last_slope[j] = z[j], slope[j]
                    if abs(slope[j]) * (high[j] - low[j]) > 0.1 * tolerance * cost[j]:
                        inside = low[j] < guess < high[j]
                        z[j] = guess if inside and not stalled else (low[j] + high[j]) / 2
                if left_to_gain <= tolerance * total:
                    break


@kernel
def _add_costs(
    points: Array, weights: Array, labels: Array, candidates: Array, exponent: Exponent, costs: Array
) -> None:
    for i in range(len(points)):
        if labels[i] >= 0:
            c, weight = np.uint32(labels[i]), weights[i]
            for g in range(len(candidates)):
                for j in range(points.shape[1]):
                    costs[g, c, j] += weight * power(points[i, j] - candidates[g, c, j], exponent)
