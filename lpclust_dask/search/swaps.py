"""Escape a local optimum: add some centres and drop as many, as Breathing k-means does."""

import math

import numpy as np

from lpclust_dask.search.bisection import bisect
from lpclust_dask.search.clustering import ROUNDING, Clustering
from lpclust_dask.search.effort import (
    DROP_NOISE,
    POWER_ITERATIONS,
    PROMISING,
    SETTLING_TOLERANCE,
    SWAPPED_AT_SMALL_K,
    SWAPPED_SHARE,
    SWAPS_A_ROUND,
    WORTH_A_ROUND,
    WORTH_SWAPPING,
    Effort,
)
from lpclust_dask.search.local_search import refine
from lpclust_dask.search.split_merge import drop, losses, shrink, split


def make_sure_swaps(clustering: Clustering, rng: np.random.Generator) -> Clustering:
    """Swap for as long as some splits gain more than as many drops lose."""
    while clustering.k > 1:
        cuts = bisect(clustering, POWER_ITERATIONS, rng)
        by_gain = np.argsort(-cuts.gains, kind="stable")
        profits = np.maximum(cuts.gains[by_gain] - np.maximum(np.sort(losses(clustering)), 0), 0)
        least = 0 if has_idle_centre(clustering) else WORTH_SWAPPING * clustering.cost
        if profits.sum() <= least:
            break
        grown = refine(split(clustering, by_gain[profits > 0], cuts.sides))
        trial = shrink(grown, clustering.k)
        if trial.cost >= clustering.cost * (1 - ROUNDING):
            break
        clustering = trial
    return clustering


def has_idle_centre(clustering: Clustering) -> bool:
    """Whether some centre's rows all have another as near. It could end with none, as where medians tie."""
    return bool((losses(clustering) <= ROUNDING * clustering.by_cluster(clustering.costs)).any())


class RandomSwaps:
    """Keeps the best clustering for each of some ks.

    A swap at one k passes through larger ones, and each best gives starts to the k below it. So each k
    learns from its neighbours.
    """

    def __init__(self, best: dict[int, Clustering], effort: Effort, rng: np.random.Generator) -> None:
        self._best = best
        self._effort = effort
        self._rng = rng
        for clustering in best.values():
            refine(clustering, effort.settling_steps, SETTLING_TOLERANCE)

    def offer(self, trial: Clustering) -> Clustering:
        """Refine a trial, in full if it is promising, and keep it if it is the best."""
        refine(trial)
        best = self._best.get(trial.k)
        if best is not None and trial.cost < best.cost * (1 + PROMISING / trial.k):
            refine(trial, self._effort.settling_steps, SETTLING_TOLERANCE)
            if trial.cost < best.cost * (1 - ROUNDING):
                self._best[trial.k] = trial
        return trial

    def run(self) -> dict[int, Clustering]:
        """Take rounds of swaps for as long as they gain, and return the best clusterings."""
        ks = sorted(k for k in self._best if k > 1)
        if not ks or not self._can_gain(self._best[ks[-1]]):
            return self._best
        patience = self._effort.patience
        scores = [self._score()]
        for _ in range(self._effort.swap_rounds):
            for k in ks * math.ceil(SWAPS_A_ROUND / len(ks)):
                self._swap(k)
            for k in reversed(ks):
                if k - 1 in ks and self._best[k].k > 1:
                    self._drop(self._best[k], 1)
            scores.append(self._score())
            if len(scores) > patience and scores[-1 - patience] - scores[-1] < WORTH_A_ROUND:
                break
        return self._best

    def _can_gain(self, clustering: Clustering) -> bool:
        gains = bisect(clustering, 1, self._rng).gains
        return bool(gains.sum() >= self._effort.least_split_gain * clustering.cost)

    def _swap(self, k: int) -> None:
        """Split a few clusters, drawn by their gains. Then drop centres, half of the excess at a time."""
        start = self._best[k]
        cuts = bisect(start, 1, self._rng)  # one power iteration leaves the cuts some variety
        most = max(SWAPPED_AT_SMALL_K, int(SWAPPED_SHARE * k))
        draws = cuts.gains * self._rng.exponential(size=start.k)
        chosen = np.argsort(-draws, kind="stable")[: self._rng.integers(1, most + 1)]
        trial = self.offer(split(start, chosen, cuts.sides))
        while trial.k > k:
            trial = self._drop(trial, max(1, (trial.k - k) // 2))

    def _drop(self, start: Clustering, count: int) -> Clustering:
        noise = np.exp(DROP_NOISE * self._rng.standard_normal(start.k))
        return self.offer(drop(start, count, noise))

    def _score(self) -> float:
        """Return the mean logarithm of the costs, whose differences are relative gains."""
        return sum(math.log(one.cost) for one in self._best.values() if one.cost) / len(self._best)
