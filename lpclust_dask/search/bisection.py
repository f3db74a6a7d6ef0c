"""How to cut each cluster in two, and what that would gain."""

from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.allocation import empty
from lpclust_dask.geometry.centres import members_of
from lpclust_dask.geometry.distances import own_costs
from lpclust_dask.geometry.jit import helper, kernel
from lpclust_dask.search.clustering import Clustering

_BINS = 32  # among whose edges a cut is chosen
_TINY = 1e-300


class Cuts(NamedTuple):
    sides: Array  # for each row, whether it goes to the new cluster
    gains: Array  # for each cluster; 0 if it cannot be cut


def bisect(clustering: Clustering, power_iterations: int, rng: np.random.Generator) -> Cuts:
    """Cut each cluster across its principal direction or, where that gains more, in one column."""
    across = _across_principal_direction(clustering, power_iterations, rng)
    if clustering.problem.objective.centres_are_means:
        return across
    # Where many values tie, both halves can have the same median, and so gain nothing.
    gains = _measured_gains(clustering, across.sides)
    column = _in_one_column(clustering)
    is_better = column.gains > gains
    sides = np.where(is_better[clustering.labels], column.sides, across.sides)
    return Cuts(sides, np.maximum(gains, column.gains))


def _across_principal_direction(clustering: Clustering, iterations: int, rng: np.random.Generator) -> Cuts:
    """The gains are in squared distances."""
    problem = clustering.problem
    weights = problem.objective.least_squares_weights(problem.weights, clustering.costs)
    members, starts, _ = members_of(clustering.labels, problem.weights, np.ones(clustering.k, bool))
    scores = rng.standard_normal(len(problem))
    gains = np.zeros(clustering.k)

    def cut(part: slice) -> None:
        centres = clustering.centres[part]
        _two_means(
            problem.points, weights, centres, members, starts[part.start :], iterations, scores, gains[part]
        )

    problem.pool.map(cut, problem.cluster_blocks(clustering.k))
    return Cuts(scores > 0, gains)


def _measured_gains(clustering: Clustering, sides: Array) -> Array:
    problem = clustering.problem
    halves = 2 * clustering.labels + sides
    centres = problem.best_centres(
        halves, clustering.centres.repeat(2, axis=0), np.ones(2 * clustering.k, bool)
    )
    costs = own_costs(problem.points, centres, halves, problem.objective.p)
    return clustering.by_cluster(clustering.costs - costs)


def _in_one_column(clustering: Clustering) -> Cuts:
    """The new centre differs from the old in one value, which is the mean of those beyond the old one."""
    problem = clustering.problem
    labels = clustering.labels
    k, width = clustering.centres.shape
    sums = np.zeros((k, 2, width), problem.points.dtype)
    _sum_each_side(problem.points, problem.weights, labels, clustering.centres, sums)
    is_below, columns = np.divmod(sums.reshape(k, -1).argmax(axis=1), width)
    values = problem.points[np.arange(len(labels)), columns[labels]]
    offsets = (values - clustering.centres[labels, columns[labels]]) * np.where(is_below, -1.0, 1.0)[labels]
    beyond = np.maximum(clustering.by_cluster(offsets > 0), _TINY)
    steps = clustering.by_cluster(np.maximum(offsets, 0)) / beyond
    savings = problem.objective.costs(offsets) - problem.objective.costs(offsets - steps[labels])
    return Cuts(savings > 0, clustering.by_cluster(np.maximum(savings, 0)))


@kernel
def _sum_each_side(points: Array, weights: Array, labels: Array, centres: Array, sums: Array) -> None:
    """Sum how far each cluster's rows lie above its centre in each column, and how far below."""
    zero = points.dtype.type(0)
    for i in range(len(points)):
        c = np.uint32(labels[i])
        w = points.dtype.type(weights[i])
        for j in range(points.shape[1]):
            offset = w * (points[i, j] - centres[c, j])
            sums[c, 0, j] += offset if offset > 0 else zero
            sums[c, 1, j] -= offset if offset < 0 else zero


@kernel
def _two_means(
    points: Array,
    weights: Array,
    centres: Array,
    members: Array,
    starts: Array,
    iterations: int,
    scores: Array,
    gains: Array,
) -> None:
    """Take power iterations from random scores, then a 2-means step. The scores end as sides, 0 or 1.

    Either kind of step sums the rows by their scores to get a direction, and scores the rows along it.
    """
    width = points.shape[1]
    direction = empty(width, points.dtype)
    bins = empty((_BINS, 2), np.float64)
    for c in range(len(centres)):
        for step in range(iterations + 1):
            total = _TINY
            mean = 0.0
            for at in range(starts[c], starts[c + 1]):
                total += weights[members[at]]
                mean += weights[members[at]] * scores[members[at]]
            mean /= total
            size = _TINY
            for at in range(starts[c], starts[c + 1]):
                size += weights[members[at]] * abs(scores[members[at]] - mean)
            for j in range(width):
                direction[j] = 0
            for at in range(starts[c], starts[c + 1]):
                i = members[at]
                factor = points.dtype.type(weights[i] * (scores[i] - mean) / size)
                for j in range(width):
                    direction[j] += factor * (points[i, j] - centres[c, j])
            length = _TINY
            for j in range(width):
                length += np.float64(direction[j]) * direction[j]
            for j in range(width):
                direction[j] /= np.sqrt(length)
            for at in range(starts[c], starts[c + 1]):
                i = members[at]
                along = points.dtype.type(0)
                for j in range(width):
                    along += direction[j] * (points[i, j] - centres[c, j])
                scores[i] = along
            if step >= iterations - 1:
                gains[c] = _cut(scores, weights, members, starts[c], starts[c + 1], bins)


@helper
def _cut(scores: Array, weights: Array, members: Array, start: int, stop: int, bins: Array) -> float:
    """Replace each score by its side of the best cut, and return the sum of squares that this removes."""
    low = np.inf
    high = -np.inf
    for at in range(start, stop):
        score = scores[members[at]]
        low = score if score < low else low
        high = score if score > high else high
    scale = (_BINS - 0.5) / (high - low + _TINY)
    for b in range(_BINS):
        bins[b, 0] = 0
        bins[b, 1] = 0
    total = 0.0
    moment = 0.0
    for at in range(start, stop):
        i = members[at]
        b = int((scores[i] - low) * scale)
        bins[b, 0] += weights[i]
        bins[b, 1] += weights[i] * scores[i]
        total += weights[i]
        moment += weights[i] * scores[i]
        scores[i] = b
    gain = 0.0
    last_below = _BINS
    below = 0.0
    below_moment = 0.0
    for b in range(_BINS - 1):
        below += bins[b, 0]
        below_moment += bins[b, 1]
        above = total - below
        if below > 0 and above > 1e-12 * total:
            gap = (moment - below_moment) / above - below_moment / below
            if gap * gap * below * above / total > gain:
                gain = gap * gap * below * above / total
                last_below = b
    for at in range(start, stop):
        scores[members[at]] = scores[members[at]] > last_below
    return gain
