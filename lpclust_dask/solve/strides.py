"""The search beyond the ks that the ladder can afford one at a time.

One clustering grows by up to 60% a stride, on a sample of a few dozen rows a centre. At each k that is
asked for it settles on a larger sample and labels all the rows. Ks that lie close together are reached
by walking down from the largest.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.distances import CandidateSearch
from lpclust_dask.solve.batched import Batched
from lpclust_dask.solve.clustering import Clustering
from lpclust_dask.solve.crew import Crew, blocks
from lpclust_dask.solve.search import affordable_top, quick_search
from lpclust_dask.solve.space import Space

_STRIDE = 1.6
_CLOSE = 1.3  # a k this near the next one up is reached from it
_ROWS_TO_GROW, _ROWS_TO_SETTLE = 64, 128  # for each centre
_FEWEST_ROWS = 4096
_LADDER_WORK = 5e6
_SPARE_WORK = 1e7  # rows x columns; a problem smaller than this gets more steps and more swaps
_TOLERANCE = 3e-4
_WORTH_SWAPPING = 2e-3  # of the cost
_CLOSE_LOOK = 2e7  # rows x columns up to which smaller gains are worth the time too
_SURPRISE = 1.1  # all rows cost this much more than a sample did only if it missed something
_NEARLY_ALL = 0.8  # a sample with this share of the rows that are wanted will do, or is not worth drawing
_WORTH_SPLITTING = 0.2  # of the mean gain of the splits that are made together
_WIDE, _WIDE_CLOSELY = 1.3, 1.05  # times the median cost of a row, above which a cluster may hide another
_HEAVY = 4  # the same, times the median cost of a cluster
_WORTH_CLOSELY = 0.03  # of an average cluster's cost


class Labelled(NamedTuple):
    k: int
    labels: Array
    costs: Array
    centres: Array


class Strides:
    def __init__(self, space: Space, p: float, held_out: Array, rng: np.random.Generator, crew: Crew) -> None:
        """Rows that are held out get labels, but have no say in the centres."""
        self._space = space.with_weights(np.where(held_out, 1e-9, 1) * space.weights)
        self._true_space, self._rng, self._crew = self._space.with_p(p), rng, crew
        priorities = np.where(held_out, 0, space.importance / (1 - rng.random(len(held_out))))
        self._order = np.argsort(-priorities, kind="stable")
        self._priorities = priorities[self._order]

    def partitions(self, ks: Sequence[int]) -> Iterator[Labelled]:
        """Yield a partition of all rows for each of `ks`, which rise. They come in another order."""
        rungs = self._ladder(ks[-1])
        growing = rungs[-1]
        for run in _runs(ks):
            above = None
            if run[-1] > len(rungs):
                above = growing = self._settled(self._grown(growing, run[-1]), run[-1])
            for k in reversed(run):
                if above is None or k == 1:
                    above = rungs[k - 1]
                else:
                    above = self._cut_to(above, k)
                    if k <= len(rungs):
                        above = min(above, self._moved(rungs[k - 1], above.space), key=lambda one: one.cost)
                yield self._on_all_rows(above, k)

    def _ladder(self, k: int) -> list[Batched]:
        sample = self._sample(0)
        rows = len(sample.points)
        top = max(1, min(affordable_top(sample, _LADDER_WORK), k, rows - 1))
        found = enumerate(quick_search(sample, top, self._rng, descend=True), start=1)
        return [
            Batched.around(sample, Clustering(sample, labels, k).centres, self._crew) for k, labels in found
        ]

    def _sample(self, count: int) -> Space:
        """Return a priority sample, or all rows if it would hold most. Each holds the smaller ones."""
        count = max(_FEWEST_ROWS, count)
        if count >= _NEARLY_ALL * np.count_nonzero(self._priorities):
            return self._space
        rows = np.sort(self._order[:count])
        chances = np.minimum(1, self._space.importance[rows] / self._priorities[count])
        return self._space.subset(rows, self._space.weights[rows] / chances)

    def _widened(self, now: Batched, rows: int) -> Batched:
        if now.space is self._space or len(now.labels) >= _NEARLY_ALL * rows:
            return now
        return Batched.around(self._sample(rows), now.centres, self._crew)

    def _moved(self, now: Batched, space: Space) -> Batched:
        return now if now.space is space else self._refined(Batched.around(space, now.centres, self._crew), 2)

    def _grown(self, now: Batched, k: int) -> Batched:
        while now.k < k:
            strides, before = math.ceil(math.log(k / now.k, _STRIDE)), now.k
            goal = max(now.k + 1, round(now.k * (k / now.k) ** (1 / strides)))
            now = self._split_to(self._widened(now, _ROWS_TO_GROW * goal), goal)
            if now.k <= before:
                if now.space is self._space:  # the rows that are left differ only beyond the precision
                    break
                now = self._moved(now, self._space)
        return now

    def _settled(self, now: Batched, k: int) -> Batched:
        # A sample that is a small part of the rows can afford more steps than they could.
        now = self._split_to(self._widened(now, _ROWS_TO_SETTLE * k), k)
        spare = len(self._order) // len(now.labels)
        return self._swapped(self._refined(now, min(2 + spare, 8)), min(spare // 2, 4))

    def _on_all_rows(self, now: Batched, k: int) -> Labelled:
        space, is_small = self._space, _effort(self._space) > 1
        if now.space is not space:
            most = _SURPRISE * now.cost / now.space.weights.sum() * space.weights.sum()
            labelled = None if is_small or self._true_space is not space else self._labelled(now.centres, k)
            if labelled and space.weights @ labelled.costs <= most:
                return labelled
            now = self._split_to(Batched.around(space, now.centres, self._crew), now.k)
            if is_small or now.cost > most:
                now = self._swapped(self._refined(now, 2))
        if self._true_space is not space:
            now = self._refined(now.in_space(self._true_space), 1)
        return Labelled(k, now.labels, now.costs, now.centres)

    def _labelled(self, centres: Array, k: int) -> Labelled:
        points, screen = self._space.points, CandidateSearch(centres, self._space.p)
        found = self._crew.map(lambda at: screen.nearest(points[at]), blocks(len(points), _FEWEST_ROWS))
        labels, costs = map(np.concatenate, zip(*found, strict=True))
        return Labelled(k, labels, costs, centres)

    def _split_to(self, now: Batched, k: int) -> Batched:
        """Split the clusters that gain most, but none that gains far less than those beside it."""
        while now.k < k:
            sides, gains = now.halves(self._rng)
            best = np.argsort(-gains, kind="stable")[: k - now.k]
            if not len(best := best[gains[best] > _WORTH_SPLITTING * gains[best].mean()]):
                break
            now = self._resettled(now.split(best, sides))
        return now

    def _cut_to(self, now: Batched, k: int) -> Batched:
        while now.k > k:
            now = self._resettled(now.dropped(now.k - k))
        return now

    def _swapped(self, now: Batched, trials: int = 0) -> Batched:
        """Add some centres and drop as many, as Breathing k-means does.

        Swaps that are sure to gain go on for as long as they do. Others are tried as far as effort allows.
        """
        trials, count = max(trials, _effort(now.space) - 1), max(1, now.k // 10)
        while now.k > 1 and ((sure := self._sure_swaps(now)) or trials):
            trial = self._cut_to(self._split_to(now, now.k + max(sure, count * (trials > 0))), now.k)
            better = trial.cost < now.cost * (1 - _TOLERANCE)
            now = trial if trial.cost < now.cost else now
            if not better and not trials:
                break
            trials, count = max(0, trials - 1), count if better else max(1, count // 2)
        return now

    def _sure_swaps(self, now: Batched) -> int:
        """Count the splits that gain more than a drop loses. Only an unusually costly cluster has one."""
        totals, weights = (np.bincount(now.labels, now.space.weights * each) for each in (now.costs, 1))
        spreads = totals / weights
        # In high dimension, a small cluster that hides in another widens it by a few percent only.
        wide, worth = _WIDE, _WORTH_SWAPPING
        if now.space.points.size <= _CLOSE_LOOK:
            wide, worth = _WIDE_CLOSELY, min(_WORTH_SWAPPING, _WORTH_CLOSELY / now.k)
        unusual = (spreads > wide * np.median(spreads)) | (totals > _HEAVY * np.median(totals))
        gains = np.sort(now.halves(self._rng, unusual | (_effort(now.space) > 1))[1])[::-1]
        if gains.sum() <= worth * now.cost:
            return 0
        profits = np.maximum(gains - np.sort(now.losses()), 0)
        return int(np.count_nonzero(profits)) if profits.sum() > worth * now.cost else 0

    def _resettled(self, now: Batched) -> Batched:
        return self._refined(now.relisted(everyone=_effort(now.space) > 1), 2)

    def _refined(self, now: Batched, steps: int) -> Batched:
        return now.refined(steps * min(_effort(now.space), 4), _TOLERANCE)


def _effort(space: Space) -> int:
    rows, width = space.points.shape
    return int(np.clip(_SPARE_WORK / ((rows + 8192) * (width + 32)), 1, 12))


def _runs(ks: Sequence[int]) -> list[list[int]]:
    runs: list[list[int]] = []
    for k in ks:
        if not runs or k > max(_CLOSE * runs[-1][-1], runs[-1][-1] + 1):
            runs.append([])
        runs[-1].append(k)
    return runs
