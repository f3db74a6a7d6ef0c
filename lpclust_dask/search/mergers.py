"""The best of all ways to merge a few clusters into fewer.

Clusters that are well apart can be grouped in many ways, among which drops would find a fair one only.
"""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.executors.thread_pool import blocks
from lpclust_dask.geometry.centres import candidate_costs
from lpclust_dask.search.clustering import Clustering
from lpclust_dask.search.exact import best_partitions, subsets

_SUBSETS_AT_ONCE = 64


def best_mergers(groups: Clustering) -> dict[int, Array]:
    """Return, for each smaller k, the centres after the best merger of these clusters into k."""
    problem = groups.problem
    members = subsets(groups.k)[1:].astype(np.float64)
    merging_costs = _ward_costs if problem.objective.centres_are_means else _costs_at_best_values
    partitions = best_partitions(np.append(0, merging_costs(groups, members)), groups.k - 1)
    return {
        k: problem.finder.centres(labels[groups.labels], labels.max() + 1)
        for k, labels in enumerate(partitions, start=1)
    }


def _ward_costs(groups: Clustering, members: Array) -> Array:
    """Return what merging each subset of the clusters adds to the sum of squares."""
    means = groups.centres.astype(np.float64)
    apart = np.array([np.square(means - mean).sum(axis=1) for mean in means])
    masses = members * groups.sizes
    return ((masses @ apart) * masses).sum(axis=1) / (2 * masses.sum(axis=1))


def _costs_at_best_values(groups: Clustering, members: Array) -> Array:
    """Return each subset's cost, if in each column its centre takes the best of the clusters' own values."""
    problem = groups.problem
    candidates = np.repeat(groups.centres[:, None].astype(np.float64), groups.k, axis=1)
    table = candidate_costs(problem.points, problem.weights, groups.labels, candidates, problem.objective.p)
    by_column = ((members[some] @ table).min(axis=0) for some in blocks(len(members), _SUBSETS_AT_ONCE))
    return np.concatenate([costs.sum(axis=1) for costs in by_column])
