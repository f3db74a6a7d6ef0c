"""What sampling the rows did to a partition's cost, measured on the coreset alone."""

from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.solve.clustering import Clustering

Z_90 = 1.645
_REFIT_STEPS = 4


class SamplingError(NamedTuple):
    """Both are relative to the cost."""

    spread: float = 0.0  # one standard error of the cost of fixed centres
    optimism: float = 0.0  # how far fitting the sample brings its cost below the optimum on all rows


def sampling_error(clustering: Clustering, variances: Array, rng: np.random.Generator) -> SamplingError:
    if clustering.cost == 0 or not variances.any():
        return SamplingError()
    return SamplingError(_spread(clustering, variances), _optimism(clustering, variances, rng))


def _spread(clustering: Clustering, variances: Array) -> float:
    """Each group kept its exact weight, so only the costs' differences within a group add error."""
    groups, weights = clustering.space.groups, clustering.space.weights
    costs, uncertain = clustering.costs / clustering.cost, weights * variances
    means = np.bincount(groups, uncertain * costs) / np.maximum(np.bincount(groups, uncertain), 1e-300)
    return float(np.sqrt(variances @ (weights * (costs - means[groups])) ** 2))


def _optimism(clustering: Clustering, variances: Array, rng: np.random.Generator) -> float:
    """Cross-fit: refit the centres on one half of the sample and price them on the other.

    A half doubles or zeroes each weight, or moves it less where the row was likely to be kept, so it
    differs from the sample as the sample differs from the data. If fitting gains b, the centres cost
    b less than the sample's on their own half and 3b more on the other.
    """
    space = clustering.space
    signs = np.empty(len(variances))
    order = np.lexsort((rng.random(len(signs)), space.groups, clustering.labels))
    signs[order] = np.resize([1.0, -1.0], len(signs))
    shift = space.weights * np.sqrt(variances) * signs * 0.999  # no cluster may lose all of its weight
    gap = 0.0
    for half in shift, -shift:
        refitted = clustering.reweighted(space.weights + half).refine(_REFIT_STEPS, 1e-3)
        gap += -2 * half @ refitted.costs / 2
    return max(0.0, gap / 4 / clustering.cost)
