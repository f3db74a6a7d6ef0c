"""What sampling the rows did to a partition's cost, measured on the coreset alone."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.sketch.interface import Estimate
from lpclust_dask.solve.clustering import Clustering
from lpclust_dask.solve.narrowing import is_worth_narrowing, narrowed
from lpclust_dask.solve.search import quick_search
from lpclust_dask.solve.space import Space

Z_90 = 1.645
_HELD_SHARE, _HELD_ROWS = 1 / 10, 8192
_ADAPTING = 1.5  # how much the other rows' labels add to a row's own pull; fitted by measurement


def spread(space: Space, costs: Array, variances: Array) -> float:
    """Return one standard error of the total of these costs, relative to that total."""
    return float(np.sqrt(variances @ (space.weights * _residuals(space, costs, variances)) ** 2))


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
    searched = narrowed(own, rng) if is_worth_narrowing(own, variances, k_top) else own
    found = enumerate(quick_search(searched, k_top, rng), start=1)
    costs = (Clustering(own, labels, k).costs for k, labels in found)
    return np.array([-shift @ _residuals(space, each, variances) / 2 for each in costs])


class HeldOut:
    """Measures the optimism where a second search would take too long: a few rows stay out of the first."""

    def __init__(self, space: Space, variances: Array, rng: np.random.Generator) -> None:
        self._space, self._variances = space, variances
        # A row that carries much of the cost stays in, since the search could not do without it.
        ordinary = space.importance < 4 * space.importance.mean()
        self._unseen = variances * ordinary
        self._rate = min(_HELD_SHARE, _HELD_ROWS / max(self._unseen.sum(), 1))
        self._chances = self._rate * self._unseen
        by_group = np.lexsort((space.importance, space.groups))
        self.rows = np.empty(len(variances), bool)
        self.rows[by_group] = (
            np.diff(np.floor(np.cumsum(self._chances[by_group]) + rng.random()), prepend=0) > 0
        )

    def optimism(self, labels: Array, costs: Array) -> Estimate:
        """Return half of what the rows outside the sample would cost more than those in it, as a share.

        The rows that were held out show that, with noise. Leaving each row out of its own cluster shows
        a part of it, without. The two are averaged by their precision.
        """
        space, weights = self._space, self._space.weights
        contrast = np.where(self.rows, 1 / self._rate, -self._unseen / (1 - self._chances))
        terms = weights * contrast * _residuals(space, costs, self._variances)
        measured, noise = terms.sum(), np.linalg.norm(terms)
        own_pull = np.minimum(weights / np.bincount(labels, weights)[labels], 0.5)
        expected = _ADAPTING * 2 * (weights * self._unseen * own_pull) @ costs / (weights @ costs or 1)
        doubt = (expected / 2) ** 2 + max(0.0, (measured - expected) ** 2 - 4 * noise**2)
        trust = doubt / (doubt + noise**2 or 1)
        gap = max(0.0, expected + trust * (measured - expected))
        # The partition is priced with the held rows in it, which takes back a part of the gain.
        return Estimate(float(gap / 2 * (1 - self._rate)), float(noise * trust**0.5 / 2))


def _residuals(space: Space, costs: Array, variances: Array) -> Array:
    """Return each row's cost less its group's mean, as a share of the total.

    Each group kept its exact weight, so only differences within a group add error.
    """
    groups, uncertain = space.groups, space.weights * variances
    costs = costs / (space.weights @ costs or 1)
    means = np.bincount(groups, uncertain * costs) / np.maximum(np.bincount(groups, uncertain), 1e-300)
    return costs - means[groups]
