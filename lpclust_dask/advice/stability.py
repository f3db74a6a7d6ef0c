"""Measure how well a partition survives resampling, as Hennig's clusterboot does (2007).

Rows are drawn with replacement and clustered again. Each cluster is matched with its likest there, by the
Jaccard index. The stability is the mean index of the least stable cluster.
"""

from dataclasses import replace

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.objective import K_MEANS
from lpclust_dask.search.clustering import Clustering
from lpclust_dask.search.effort import resamples_for
from lpclust_dask.search.local_search import refine
from lpclust_dask.search.problem import Problem
from lpclust_dask.search.split_merge import resized

LARGEST_K = 128  # among more clusters, the least stable one says little, and takes long to find
_ROWS = 1024  # drawn at most, unless that leaves a cluster fewer than _CLUSTER_ROWS
_CLUSTER_ROWS = 12
_SPARE_CENTRES = 0.25  # of k; a random start that drops so many seldom misses a cluster
_STEPS = 10
_RANDOM_STREAM = 4  # sets these draws apart from others of the same seed


def stability(problem: Problem, copies: Array, labels: Array, seed: int) -> float:
    """`copies` says how many equal rows of the data each row is known to stand for."""
    sizes = np.bincount(labels, copies)
    k = len(sizes)
    quota = max(_ROWS // k, _CLUSTER_ROWS)  # the same for each cluster, so that small ones keep their rows
    expected_draws = copies * quota / np.maximum(sizes, quota)[labels]
    draws = round(expected_draws.sum())
    chances = expected_draws / expected_draws.sum()

    def indices(resample: int) -> Array:
        rng = np.random.default_rng([seed, _RANDOM_STREAM, k, resample])
        rows, counts = np.unique(rng.choice(len(labels), draws, p=chances), return_counts=True)
        weights = problem.weights[rows] * counts / expected_draws[rows]
        drawn = replace(problem, points=problem.points[rows], weights=weights)
        again = _clustered(drawn, labels[rows], k, rng)
        return _best_jaccard_indices(labels[rows], again.labels, weights, k)

    resamples = range(resamples_for(draws, problem.points.shape[1]))
    return float(np.mean(problem.pool.map(indices, resamples), axis=0).min())


def _clustered(problem: Problem, labels: Array, k: int, rng: np.random.Generator) -> Clustering:
    """Return the best of a few clusterings, so that a poor search does not pass for instability.

    k-means starts from the `labels`, and from random rows. Under another p, Lloyd's steps would stall at the
    labels and pass for stability, so there the better of those two is a start too.
    """
    present, labels = np.unique(labels, return_inverse=True)
    own_centres = problem.finder.centres(labels.astype(np.int32), len(present))
    random_rows = rng.permutation(len(problem))[: k + 1 + int(_SPARE_CENTRES * k)]

    def settled(under: Problem, centres: Array) -> Clustering:
        start = refine(Clustering.around(under, centres))
        return refine(resized(start, k, rng), _STEPS)

    k_means = replace(problem, objective=K_MEANS)
    best = _cheapest(settled(k_means, own_centres), settled(k_means, problem.points[random_rows]))
    if problem.objective == K_MEANS:
        return best
    return _cheapest(refine(best.restated(problem), _STEPS), settled(problem, own_centres))


def _cheapest(*clusterings: Clustering) -> Clustering:
    return min(clusterings, key=lambda clustering: clustering.cost)


def _best_jaccard_indices(labels: Array, others: Array, weights: Array, k: int) -> Array:
    """Return each cluster's highest index with any of the others. It is 0 if none of its rows was drawn."""
    shared = np.bincount(labels * k + others, weights, k * k).reshape(k, k)
    either = shared.sum(axis=1, keepdims=True) + shared.sum(axis=0) - shared
    return np.asarray(np.divide(shared, either, out=np.zeros((k, k)), where=shared > 0).max(axis=1))
