"""Exact answers by brute force, simple enough to check by eye, and data whose answer is known."""

from functools import cache

import numpy as np
from scipy import sparse, stats
from scipy.optimize import minimize_scalar

# Two pairs of points: 2 apart within a pair, 10 between the pairs.
PAIRS = np.array([[1.0, 5], [1, 7], [11, 5], [11, 7]])
PAIRS_COSTS = {1: [24, 4, 2, 0], 2: [104, 4, 2, 0]}


def column_cost(values, p, weights=None):
    """min over z of sum w |value - z|^p."""
    values = np.asarray(values, float)
    weights = np.ones(len(values)) if weights is None else weights

    def about(z):
        return weights @ np.abs(values - z) ** p

    if p == 2:
        return about(np.average(values, weights=weights))
    order = values.argsort()
    median = values[order][weights[order].cumsum().searchsorted(weights.sum() / 2)]
    if p == 1 or np.ptp(values) == 0:
        return about(median)
    bounds = values.min() - median, values.max() - median
    return min(
        about(median),
        minimize_scalar(lambda z: about(median + z), bounds=bounds, options={"xatol": 1e-11}).fun,
    )


def cluster_cost(rows, p, weights=None):
    if sparse.issparse(rows):
        rows = rows[:, np.unique(rows.indices)].toarray()
    return sum(column_cost(column, p, weights) for column in rows.T)


def partition_cost(rows, labels, p, weights=None):
    weights = np.ones(len(labels)) if weights is None else weights
    return sum(cluster_cost(rows[labels == c], p, weights[labels == c]) for c in np.unique(labels))


def centre_costs(rows, centres, p):
    """A column of row costs for each centre."""
    return np.stack(
        [(np.abs(rows - np.asarray(centre, float)) ** p).sum(axis=1) for centre in centres], axis=1
    )


def all_partitions(count, k):
    """Every labelling of `count` items with at most k labels, each partition once."""
    if count == 0:
        return [[]]
    return [
        [*head, c] for head in all_partitions(count - 1, k) for c in range(min(k, max(head, default=-1) + 2))
    ]


def optimum(rows, k, p, weights=None):
    weights = np.ones(len(rows)) if weights is None else weights
    cost = cache(lambda members: cluster_cost(rows[list(members)], p, weights[list(members)]))
    return min(
        sum(cost(tuple(np.flatnonzero(np.equal(labels, c)))) for c in set(labels))
        for labels in all_partitions(len(rows), k)
    )


def planted(rng, n, d, k, gap=40.0):
    """Return skewed clusters so far apart that their labels are the optimal k-partition."""
    labels = np.arange(n) % k
    return gap * (np.arange(d) % k == labels[:, None]) + rng.gamma(2, size=(n, d)), labels


def allowed_misses(trials, chance):
    """The most misses that a true miss rate of `chance` exceeds less than once in 1,000 test runs."""
    return stats.binom.ppf(0.999, trials, chance)


def misses(estimates, truth, eps):
    return np.count_nonzero(np.abs(np.asarray(estimates) / truth - 1) > eps)
