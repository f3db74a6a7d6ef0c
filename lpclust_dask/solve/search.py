"""A heuristic search for good k-partitions, for every k at once.

It walks k up by adding and splitting and down by dropping, always from the best partition known.
A step up and a step down amount to a swap, so each k learns from its neighbours.
"""

import math
import threading
from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.solve import moves
from lpclust_dask.solve.clustering import Clustering
from lpclust_dask.solve.enumerate import best_partitions, subsets
from lpclust_dask.solve.space import Space

_GROUPS = 12  # enumerated as starting points
_TRIAL_STEPS = 3  # given to every start, before the best one is refined in full
_FULL_STEPS = 30
_WORK = 4e7  # rows x columns x k_top that the rounds may add up to; small problems get more rounds
_MAX_ROUNDS = 12
_ROUNDING = 1e-6  # costs this close belong to the same partition
_PATIENCE = 2  # rounds without a gain
_NO_GAIN = 3e-3  # a share of the cost, summed over all k

# On a small problem the kernels are so short that two searches would mostly pass the GIL back and forth.
_SMALL = 30_000
_one_at_a_time = threading.Lock()


class Found(NamedTuple):
    cost: float
    labels: Array


def search(space: Space, k_top: int, rounds: int, rng: np.random.Generator) -> list[Found]:
    """Return the best partition found for each k from 1 to k_top, which is below the number of rows."""
    rows, width = space.points.shape
    ladder = _Ladder(space, min(k_top + 1, rows), rng)
    with _one_at_a_time if rows * (width + 32) < _SMALL else nullcontext():
        ladder.run(rounds)
    return [ladder.best[k] for k in range(1, k_top + 1)]


def affordable_rounds(space: Space, k_top: int) -> int:
    """Where only a second round fits, the problem is large, and that gains under 0.1% on average."""
    rows, width = space.points.shape
    rounds = min(int(_WORK / (rows * (width + 32) * k_top)), _MAX_ROUNDS)
    return rounds if rounds > 2 else 1


def affordable_top(space: Space, work: float) -> int:
    """Return the k up to which one round takes about `work`, which is rows x (columns + 32 + k) x k."""
    rows, width = space.points.shape
    return int(math.sqrt((width + 32) ** 2 / 4 + work / rows) - (width + 32) / 2)


def quick_search(space: Space, k_top: int, rng: np.random.Generator, descend: bool = False) -> list[Array]:
    """Return labels for each k from 1 to k_top, after one climb, and one descent if asked."""
    ladder = _Ladder(space, k_top, rng)
    ladder.climb()
    if descend:
        ladder.descend()
    return [ladder.best[k].labels for k in range(1, k_top + 1)]


class _Ladder:
    def __init__(self, space: Space, top: int, rng: np.random.Generator) -> None:
        self._space, self._top, self._rng = space, top, rng
        self._current = Clustering(space, np.zeros(len(space.points)), 1)
        self.best = {1: Found(self._current.cost, self._current.labels)}
        self._descended: dict[int, Found] = {}

    def run(self, rounds: int) -> None:
        totals = []
        for turn in range(rounds):
            self.climb(explore=turn > 0)
            if turn == 0:
                self.enumerate_groups()
            self.descend()
            totals.append(sum(math.log(found.cost) for found in self.best.values() if found.cost))
            if turn >= _PATIENCE and totals[-1] > totals[-1 - _PATIENCE] - _NO_GAIN:
                break

    def climb(self, explore: bool = False) -> None:
        for k in range(1, self._top):
            below = self._resume(k)
            if below.cost == 0:  # rows that differ only beyond the precision of the search
                self.best[k + 1] = self.best[k]
                continue
            starts = moves.split_cluster(below, self._rng, explore), moves.add_centre(below, self._rng)
            self._offer([start for start in starts if start], explore)

    def descend(self) -> None:
        for k in range(self._top, 2, -1):
            if self._descended.get(k) is not self.best[k]:  # the same start would give the same result
                self._descended[k] = self.best[k]
                self._offer(moves.drop_centres(self._resume(k), 2))

    def enumerate_groups(self) -> None:
        """Try, for each k, the best of all ways to join a dozen clusters into k."""
        count = min(_GROUPS, self._top)
        groups = self.best[count].labels
        costs = moves.group_costs(self._space, groups, subsets(count))
        for k, joined in enumerate(best_partitions(costs, count - 2), start=1):
            if k > 1:
                self._offer([Clustering(self._space, joined[groups], k)])

    def _offer(self, starts: Sequence[Clustering], explore: bool = False) -> None:
        """Refine the best start. When exploring, also see whether it leads to a better k - 1: a swap."""
        start = min((start.refine(_TRIAL_STEPS) for start in starts), key=lambda start: start.cost)
        known = self.best.get(start.k)
        if known is None or start.refine(_TRIAL_STEPS).cost < known.cost * 1.01:
            start.refine(_FULL_STEPS)
        if known is None or start.cost < known.cost * (1 - _ROUNDING):
            self.best[start.k], self._current = Found(start.cost, start.labels), start
        elif explore and start.k > 2 and start.cost > known.cost * (1 + _ROUNDING):
            self._offer(moves.drop_centres(start, 2))

    def _resume(self, k: int) -> Clustering:
        """Return the best clustering for k, with the bounds of the last step if that one made it."""
        if self._current.k != k or self._current.labels is not self.best[k].labels:
            self._current = Clustering(self._space, self.best[k].labels, k)
        return self._current
