"""Ways to get from a good k-partition to a start for k + 1 or k - 1."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.geometry.seeding import draw
from lpclust_dask.solve.clustering import Clustering
from lpclust_dask.solve.space import Space

_ROWS_TRIED = 4


def add_centre(clustering: Clustering, rng: np.random.Generator) -> Clustering:
    """Put a new centre on the best of a few costly rows. This finds outliers and small clusters."""
    weights = clustering.space.weights
    savings = clustering.savings(draw(weights * clustering.costs, _ROWS_TRIED, rng))
    return clustering.with_new_cluster(savings[(savings @ weights).argmax()] > 0)


def split_cluster(clustering: Clustering, rng: np.random.Generator, explore: bool) -> Clustering | None:
    """Cut a cluster across its main direction: the one that gains most or, to explore, any by its gain.

    In high dimension a centre placed on one row attracts no others, so adding centres is not enough.
    """
    space, labels, k = clustering.space, clustering.labels, clustering.k
    pull = space.weights * (clustering.costs > 0)
    if space.p < 2:  # as in reweighted least squares, far rows count for less
        pull /= np.maximum(clustering.costs, 1e-30) ** ((2 - space.p) / space.p)
    sides = _sides(space.points, pull, labels, k, rng.standard_normal(len(labels)))
    halves = Clustering(space, 2 * labels + sides, 2 * k)
    gains = np.bincount(labels, space.weights * (clustering.costs - halves.costs), k)
    chosen = draw(np.maximum(gains, 0), 1, rng)[0] if explore else gains.argmax()
    members = sides & (labels == chosen)
    return clustering.with_new_cluster(members) if members.any() else None


def drop_centres(clustering: Clustering, count: int) -> list[Clustering]:
    """Return the clustering without each of its `count` least useful centres."""
    others, costs = clustering.runners_up()
    losses = np.bincount(
        clustering.labels, clustering.space.weights * (costs - clustering.costs), clustering.k
    )
    return [clustering.without_cluster(c, others) for c in np.argsort(losses, kind="stable")[:count]]


def group_costs(space: Space, groups: Array, members: Array) -> Array:
    """Return what joining groups adds to the p = 2 cost, for each row of `members`, a subset of them."""
    weights = np.bincount(groups, space.weights, members.shape[1])
    means = space.with_p(2).finder.centres(groups, len(weights))
    apart = np.array([((means - mean) ** 2).sum(axis=1) for mean in means])
    masses = members * weights
    return ((masses @ apart) * masses).sum(axis=1) / np.maximum(2 * masses.sum(axis=1), 1e-300)


@kernel
def _sides(points: Array, pull: Array, labels: Array, k: int, scores: Array) -> Array:
    """Return which side of its cluster each row is on: three power iterations, then two 2-means steps.

    Both sum the rows by a score to get a direction, then score the rows along it.
    """
    rows, width = points.shape
    totals, factor = np.full(k, 1e-300), np.zeros(1, points.dtype)
    for i in range(rows):
        totals[labels[i]] += pull[i]
    for step in range(5):
        middles, spreads = np.zeros(k), np.full(k, 1e-300)
        for i in range(rows):
            middles[labels[i]] += pull[i] * scores[i] / totals[labels[i]]
        for i in range(rows):
            spreads[labels[i]] += pull[i] * abs(scores[i] - middles[labels[i]])
        directions = np.zeros((k, width), points.dtype)
        for i in range(rows):
            c = np.uint32(labels[i])
            factor[0] = pull[i] * (scores[i] - middles[c]) / spreads[c]
            share = factor[0]
            for j in range(width):
                directions[c, j] += share * points[i, j]
        for i in range(rows):
            c, along = np.uint32(labels[i]), factor[0] - factor[0]
            for j in range(width):
                along += directions[c, j] * points[i, j]
            scores[i] = along
        if step >= 2:
            _cut(scores, pull, labels, k)
    return scores > 0


@kernel
def _cut(scores: Array, pull: Array, labels: Array, k: int) -> None:
    """Replace each score by 0 or 1: its side in a one-dimensional 2-means of its cluster."""
    cuts = np.full(k, np.inf)
    for _ in range(4):
        sums, totals = np.zeros((k, 2)), np.zeros((k, 2))
        for i in range(len(scores)):
            side = np.int64(scores[i] > cuts[labels[i]])
            sums[labels[i], side] += pull[i] * scores[i]
            totals[labels[i], side] += pull[i]
        for c in range(k):
            if totals[c, 0] > 0:
                low = sums[c, 0] / totals[c, 0]
                cuts[c] = (low + sums[c, 1] / totals[c, 1]) / 2 if totals[c, 1] > 0 else low
    for i in range(len(scores)):
        scores[i] = scores[i] > cuts[labels[i]]
