"""The best centre of each cluster: for every column, the z that minimises sum_i w_i |x_i - z|^p.

Each kernel works on all columns at once, with the columns in the innermost loop, so it vectorises.
"""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.allocation import empty, zeros
from lpclust_dask.geometry.jit import helper, kernel
from lpclust_dask.geometry.power import Exponent, exponent, power, vector_power

FEW_ROWS = 64  # up to here a cost can be reported as exact, and is found more closely

_STRIP = 128  # columns solved together, so that a cluster's share of them stays in cache
_ENTRIES_AT_ONCE = 2**20  # in `column_costs`
_TOLERANCE = 1e-4
_CLOSE_TOLERANCE = 1e-8  # for few rows
_MAX_STEPS = 80  # of the descent; a guard, since halving alone runs out of digits by then


class CentreFinder:
    """Finds centres for any number of partitions of the same weighted rows.

    Means and medians are exact. Between p = 1 and 2, a centre costs at most `tolerance` more than
    the best, relatively, and as a rule about the square of that.
    """

    def __init__(self, points: Array, weights: Array, p: float, tolerance: float = _TOLERANCE) -> None:
        self.points = points
        self.weights = weights
        self.p = p
        self.tolerance = tolerance
        if p == 1:
            self._ordered = _sorted_columns(points)

    def centres(self, labels: Array, k: int) -> Array:
        """Return k centres in float64. A row labelled -1 is in no cluster."""
        centres = np.zeros((k, self.points.shape[1]))
        self.update(centres, labels, np.ones(k, bool))
        return centres

    def update(self, centres: Array, labels: Array, wanted: Array) -> None:
        """Overwrite the centres of the wanted clusters. An empty cluster keeps its centre.

        No other centre is read or written, so threads that want different clusters may share `centres`.
        """
        members, starts, shares = members_of(labels, self.weights, wanted)
        if self.p == 1:
            _medians(self.points, self._ordered, members, starts, shares.astype(self.points.dtype), centres)
        else:
            _means(self.points, members, starts, shares, centres)
        if 1 < self.p < 2:
            _descend(self.points, members, starts, shares, self.p, self.tolerance, centres)


def column_costs(points: Array, weights: Array, partitions: Array, p: float) -> Array:
    """Return what each column costs under each partition, every cluster at its best centre.

    `partitions` has one row of labels for each partition; the result has one row for each too.
    """
    costs = np.zeros((len(partitions), points.shape[1]))
    step = max(_STRIP, _ENTRIES_AT_ONCE // len(points))
    tolerance = _CLOSE_TOLERANCE if len(points) <= FEW_ROWS else _TOLERANCE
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


def _sorted_columns(points: Array) -> Array:
    columns = np.empty(points.shape[::-1], points.dtype)
    for start in range(0, len(points), _STRIP):  # in strips, which is several times faster
        columns[:, start : start + _STRIP] = points[start : start + _STRIP].T
    columns.sort(axis=1)
    return columns


@kernel
def members_of(labels: Array, weights: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """Return the wanted clusters' rows, where each cluster starts, and each row's share of its weight."""
    k = len(wanted)
    starts = zeros(k + 1, np.int64)
    totals = zeros(k, np.float64)
    for i in range(len(labels)):
        c = labels[i]
        if c >= 0 and wanted[c]:
            starts[c + 1] += 1
            totals[c] += weights[i]
    filled = zeros(k, np.int64)
    for c in range(k):
        filled[c] = starts[c]
        starts[c + 1] += starts[c]
    members = empty(starts[k], np.uint32)
    shares = empty(starts[k], np.float64)
    for i in range(len(labels)):
        c = labels[i]
        if c >= 0 and wanted[c]:
            members[filled[c]] = i
            shares[filled[c]] = weights[i] / totals[c]
            filled[c] += 1
    return members, starts, shares


@kernel
def _means(points: Array, members: Array, starts: Array, shares: Array, centres: Array) -> None:
    """Average about each cluster's first row, so that equal rows give that row to the last bit."""
    width = points.shape[1]
    first = empty(width, np.float64)
    total = empty(width, np.float64)
    for c in range(len(centres)):
        if starts[c] == starts[c + 1]:
            continue
        for j in range(width):
            first[j] = points[members[starts[c]], j]
            total[j] = 0
        for at in range(starts[c + 1] - 1, starts[c], -2):  # two rows share each load and store of the totals
            a = members[at]
            b = members[at - 1]  # if this is the first row, it adds 0
            share_a = shares[at]
            share_b = shares[at - 1]
            for j in range(width):
                total[j] += share_a * (points[a, j] - first[j]) + share_b * (points[b, j] - first[j])
        for j in range(width):
            centres[c, j] = first[j] + total[j]


@kernel
def _medians(
    points: Array, ordered: Array, members: Array, starts: Array, shares: Array, centres: Array
) -> None:
    """Find the weighted medians. One pass shows where the present centre is one, as 0 is in sparse data."""
    width = points.shape[1]
    zero = shares.dtype.type(0)
    present, below, above = empty((3, width), points.dtype)
    moving = empty(width, np.uint32)
    for c in range(len(centres)):
        if starts[c] == starts[c + 1]:
            continue
        rows = members[starts[c] : starts[c + 1]]
        weights = shares[starts[c] : starts[c + 1]]
        for j in range(width):
            present[j] = centres[c, j]
            below[j] = 0
            above[j] = 0
        for at in range(len(rows)):
            i = rows[at]
            share = weights[at]
            for j in range(width):
                below[j] += share if points[i, j] < present[j] else zero
                above[j] += share if points[i, j] > present[j] else zero
        count = 0
        for j in range(width):
            moving[count] = j
            count += max(below[j], above[j]) >= 0.5
            centres[c, j] = present[j]
        if 4 * count > width:  # copying whole strips is then faster than picking columns
            count = width
            for j in range(width):
                moving[j] = j
        for left in range(0, count, _STRIP):
            _bisect(points, ordered, rows, weights, moving[left : min(left + _STRIP, count)], centres[c])


@helper
def _bisect(points: Array, ordered: Array, rows: Array, shares: Array, columns: Array, centre: Array) -> None:
    """Set each centre to its column's largest value with under half the weight below, a bit at a time."""
    width = len(columns)
    zero = shares.dtype.type(0)
    strip = empty((len(rows), width), points.dtype)
    if columns[-1] - columns[0] == width - 1:
        for at in range(len(rows)):
            for j in range(width):
                strip[at, j] = points[rows[at], columns[0] + np.uint64(j)]
    else:
        for at in range(len(rows)):
            for j in range(width):
                strip[at, j] = points[rows[at], columns[j]]
    ranks = zeros(width, np.int64)
    last = len(points) - 1
    trial, below = empty((2, width), points.dtype)
    bit = 1
    while 2 * bit <= last:
        bit *= 2
    fours = len(rows) - len(rows) % 4
    while bit:
        for j in range(width):
            trial[j] = ordered[columns[j], np.uint64(min(ranks[j] + bit, last))]
            below[j] = 0
        for top in range(0, fours, 4):
            for j in range(width):
                total = below[j]
                for step in range(4):
                    share = shares[np.uint64(top + step)]
                    value = strip[np.uint64(top + step), j]
                    total += share if value < trial[j] else zero
                below[j] = total
        for rest in range(fours, len(rows)):
            share = shares[rest]
            for j in range(width):
                below[j] += share if strip[rest, j] < trial[j] else zero
        for j in range(width):
            ranks[j] += bit if below[j] < 0.5 else 0
        bit >>= 1
    for j in range(width):
        centre[columns[j]] = ordered[columns[j], min(ranks[j], last)]


@kernel
def _descend(
    points: Array, members: Array, starts: Array, shares: Array, p: float, tolerance: float, centres: Array
) -> None:
    """Move centres from the means to where the slope of the cost is 0, for 1 < p < 2.

    Secant steps converge fast on smooth columns. Where the slope is nearly a step, as at a value
    that many rows share, they fall back on halving a bracket. The cost is convex, so the slope times
    the bracket's length bounds what is left to gain.
    """
    z, low, high, cost, slope, last_z, last_slope, lowest = empty((8, _STRIP), np.float64)
    for left in range(0, points.shape[1], _STRIP):
        width = min(_STRIP, points.shape[1] - left)
        for c in range(len(centres)):
            if starts[c] == starts[c + 1]:
                continue
            for j in range(width):
                z[j] = centres[c, left + j]
                lowest[j] = np.inf
            for step in range(_MAX_STEPS):
                for j in range(width):
                    cost[j] = 0
                    slope[j] = 0
                for at in range(starts[c], starts[c + 1]):
                    i = members[at]
                    share = shares[at]
                    for j in range(width):
                        gap = z[j] - points[i, np.uint64(left + j)]
                        pull = np.copysign(share * vector_power(gap, p - 1), gap)
                        slope[j] += pull
                        cost[j] += pull * gap
                left_to_gain = 0.0
                total = 0.0
                for j in range(width):
                    if cost[j] < lowest[j]:
                        lowest[j] = cost[j]
                        centres[c, left + j] = z[j]
                    if step == 0:  # by Jensen's inequality, the best centre lies this near the mean
                        reach = cost[j] ** (1 / p)
                        low[j] = z[j] - reach
                        high[j] = z[j] + reach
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
                    last_z[j] = z[j]
                    last_slope[j] = slope[j]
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
            c = np.uint32(labels[i])
            weight = weights[i]
            for g in range(len(candidates)):
                for j in range(points.shape[1]):
                    costs[g, c, j] += weight * power(points[i, j] - candidates[g, c, j], exponent)
