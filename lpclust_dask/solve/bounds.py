"""What sampling the rows did to a partition's cost, measured on the coreset alone."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.solve.clustering import Clustering
from lpclust_dask.solve.search import quick_search
from lpclust_dask.solve.space import Space

Z_90 = 1.645


def spread(clustering: Clustering, variances: Array) -> float:
    """Return one standard error of the cost of these centres, relative to that cost."""
    weights = clustering.space.weights
    return float(np.sqrt(variances @ (weights * _residuals(clustering, variances, weights)) ** 2))


def optimism(space: Space, variances: Array, k_top: int, half: int, rng: np.random.Generator) -> Array:
    """Cross-fit: search on one half of the sample, price on the other. Return a figure for each k.

    Equal generators give the same two halves, whose figures are to be averaged. A half doubles or
    zeroes each weight, or moves it less where the row was likely to be kept, so it differs from the
    sample as the sample differs from the data. If fitting gains b, a half's centres cost b less than
    the sample's on their own half and 3b more on the other.

    The search starts afresh. Where many partitions are nearly as good, most of the gain comes from
    choosing among them, and refitting the chosen one would show only a third of it.
    """
    signs, by_group = np.empty(len(variances)), np.lexsort((rng.random(len(variances)), space.groups))
    signs[by_group] = np.resize([1, -1] if half else [-1, 1], len(signs))
    shift = space.weights * np.sqrt(variances) * signs * 0.999  # no cluster may lose all of its weight
    own = space.with_weights(space.weights + shift)
    found = enumerate(quick_search(own, k_top, rng), start=1)
    return np.array(
        [-shift @ _residuals(Clustering(own, labels, k), variances, space.weights) / 2 for k, labels in found]
    )


def _residuals(clustering: Clustering, variances: Array, weights: Array) -> Array:
    """Return each row's cost less its group's mean, as a share of the total.

    Each group kept its exact weight, so only differences within a group add error.
    """
    groups, uncertain = clustering.space.groups, weights * variances
    costs = clustering.costs / (weights @ clustering.costs or 1)
    means = np.bincount(groups, uncertain * costs) / np.maximum(np.bincount(groups, uncertain), 1e-300)
    return costs - means[groups]
