"""Prices that keep the clusters within a size. A row goes where its cost plus the centre's price is least.

The best labels under a limit solve a transport problem, and the prices are its dual: a concave function,
whose slope along each price is that cluster's excess. They are found on a sample that favours rows near a
border, since only those move. The exact sizes stand for the rest.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain, starmap
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.executors.map_combine import tree
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.model.centres import Centres
from lpclust_dask.sketch import hashing

CANDIDATES = 16  # centres, among which a row may move
FEWEST_SAMPLED = 2**18  # rows
_MOST_SAMPLED = 2**21
_ROWS_A_CENTRE = 256
_ROOM = 0.01  # of the mean size, by which the prices aim below the limit
_ROOM_FOR_NOISE = 0.04  # on top of that, times the share of the rows that the sample lacks
_CLOSE = 0.03  # to the limit, where setting all prices anew would stir up more than it settles
_TIED_SHARE = 0.5  # of a cluster, that tied rows count for if they would overfill it
_ASCENT_STEPS = 100
_FIRST_RAISES = 2
_RAISES = 100
_YARDSTICK = 4  # the candidate by whose margin the first border is judged near or far
_LEAST_NEARNESS = 0.02  # so that no sampled row stands for very many more than another


class Borders(NamedTuple):
    """The clusters' sizes, and a priority sample of their rows."""

    sizes: Array
    candidates: Array  # each sampled row's cheapest centres, its own first
    margins: Array  # how much more each costs than its own
    weights: Array
    priorities: Array
    cutoff: float  # the highest priority that was left out

    @staticmethod
    def of(centres: Centres, seed: int, batches: Iterable[tuple[Rows, Array, Array]]) -> Borders:
        """A batch has rows, their weights and their ids."""
        count = min(CANDIDATES, centres.k)

        def of_batch(rows: Rows, weights: Array, ids: Array) -> Borders:
            candidates, costs = centres.ranked(rows, count)
            margins = costs - costs[:, :1]
            luck = hashing.uniforms(hashing.key(seed, "borders"), ids, 1)[:, 0]
            sizes = np.bincount(candidates[:, 0], weights, centres.k)
            return Borders(sizes, candidates, margins, weights, _appeal(weights, margins) / luck, 0.0)

        nothing = np.empty(0)
        empty = Borders(
            np.zeros(centres.k), np.empty((0, count), np.int32), np.empty((0, count)), nothing, nothing, 0.0
        )
        return tree(chain([empty], starmap(of_batch, batches)), Borders.merged)

    @staticmethod
    def merged(parts: Sequence[Borders]) -> Borders:
        sizes = np.sum([part.sizes for part in parts], axis=0)
        candidates, margins, weights, priorities = (
            np.concatenate(some) for some in zip(*(part[1:-1] for part in parts), strict=True)
        )
        cutoff = max(part.cutoff for part in parts)
        most = int(np.clip(_ROWS_A_CENTRE * len(sizes), FEWEST_SAMPLED, _MOST_SAMPLED))
        if len(priorities) > most:
            cutoff = max(cutoff, float(np.partition(priorities, -most - 1)[-most - 1]))
        kept = priorities > cutoff
        return Borders(sizes, candidates[kept], margins[kept], weights[kept], priorities[kept], cutoff)


class Market:
    """The sizes that a change of the prices would give, as far as the borders tell.

    A row's last candidate stands for all other centres, and is given the number k. Its price cannot change,
    so no price rises further than the candidates can judge.
    """

    def __init__(self, borders: Borders, max_size: float) -> None:
        k = len(borders.sizes)
        mean = borders.sizes.mean()
        self.total = float(borders.sizes.sum())
        self.limit = _limit(borders.sizes, max_size)
        unseen = 1 - borders.weights.sum() / self.total
        room = _ROOM + _ROOM_FOR_NOISE * unseen
        self._aim = self.limit - min(room * mean, (self.limit - mean) / 2)
        weights = borders.weights * np.maximum(1, borders.cutoff / _appeal(borders.weights, borders.margins))
        self._unsampled = borders.sizes - np.bincount(borders.candidates[:, 0], weights, k)

        # No price can part rows that have the same margins. Where they overfill a cluster, that must stay so.
        likeness = borders.candidates[:, 0] + 1j * borders.margins.sum(axis=1)
        _, firsts, ties = np.unique(likeness, return_index=True, return_inverse=True)
        self._candidates = borders.candidates[firsts]
        if k > CANDIDATES:
            self._candidates[:, -1] = k
        self._margins = borders.margins[firsts]
        self._weights = np.bincount(ties, weights)
        overfill = self._weights > self.limit
        self._weights[overfill] = _TIED_SHARE * self.limit
        self._unsampled[self._candidates[overfill, 0]] = 0

    @property
    def largest(self) -> float:
        """The size of the largest cluster, but for tied rows that overfill it."""
        return float(self._sizes(self._candidates[:, 0]).max())

    def cleared(self, centres: Centres, may_only_raise: bool = False) -> Cleared:
        """Set the prices that bring every cluster within the limit, or as near to it as was found."""
        prices = np.zeros(centres.k) if centres.prices is None else centres.prices
        changes = np.zeros(centres.k)
        if not may_only_raise or self.largest > (1 + _CLOSE) * self.limit:
            changes = self._raised_together(self._raised(changes, _FIRST_RAISES))
            changes = self._ascended(changes, -prices)
        changes = self._raised(changes, _RAISES)
        labels, _, _ = self._choices(changes)
        stranded = np.bincount(self._candidates[:, 0], self._weights * (labels == centres.k), centres.k)
        prices = prices + changes
        priced = replace(centres, prices=prices - prices.min() if np.ptp(prices) else None)
        sizes = self._sizes(labels)
        if sizes.min() < self.limit / 2:  # so there is room, which the prices failed to reach
            stranded += np.maximum(sizes - self.limit, 0)
        return Cleared(priced, sizes, stranded)

    def _raised_together(self, changes: Array) -> Array:
        """Where the only room is far away, raise all other prices until their common excess goes there."""
        labels, totals, _ = self._choices(changes)
        sizes = self._sizes(labels)
        is_filled = sizes > self._aim / 2
        excess = (sizes[is_filled] - self._aim).sum()
        if excess <= 0 or is_filled.all():
            return changes
        rows = np.flatnonzero(np.append(is_filled, False)[labels])
        gaps = self._choices(np.where(is_filled, np.inf, changes), rows)[1] - totals[rows]
        (rise,) = _raises(np.zeros(len(rows), int), gaps, self._weights[rows], np.array([excess]))
        return changes + rise * is_filled

    def _ascended(self, changes: Array, least_changes: Array) -> Array:
        """Climb the dual. With many rows it is nearly smooth, so L-BFGS moves whole groups of prices."""
        from scipy.optimize import Bounds, minimize  # slow to import

        unit = float(np.median(self._margins[:, 1])) or 1.0

        def descent(steps: Array) -> tuple[float, Array]:
            changes = unit * steps
            labels, totals, _ = self._choices(changes)
            value = self._weights @ totals + (self._unsampled - self._aim) @ changes
            return -value / (unit * self._aim), 1 - self._sizes(labels) / self._aim

        found = minimize(
            descent,
            changes / unit,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(least_changes / unit, np.inf),
            options={"maxfun": _ASCENT_STEPS, "maxls": _ASCENT_STEPS, "ftol": 0, "gtol": _ROOM},
        )
        return np.maximum(unit * found.x, least_changes)

    def _raised(self, changes: Array, rounds: int) -> Array:
        """Raise the price of each cluster that is still too large, just enough for its excess to leave."""
        labels, _, _ = self._choices(changes)
        best = changes
        least = np.inf
        for _ in range(rounds + 1):
            excesses = self._sizes(labels) - (self.limit - (self.limit - self._aim) // 2)
            if excesses.max() < least:
                best = changes
                least = excesses.max()
            rows = np.flatnonzero(np.append(excesses, 0)[labels] > 0)
            if not len(rows):
                break
            _, _, gaps = self._choices(changes, rows)
            changes = changes + _raises(labels[rows], gaps, self._weights[rows], excesses)
            labels[rows], _, _ = self._choices(changes, rows)
        return best

    def _choices(self, changes: Array, rows: Array | slice = slice(None)) -> tuple[Array, Array, Array]:
        """Return each row's cluster, what it pays more than before, and what its next choice would add."""
        candidates = self._candidates[rows]
        choices = np.empty(len(candidates), np.int32), np.empty(len(candidates)), np.empty(len(candidates))
        _choose(candidates, self._margins[rows], np.append(changes, 0), *choices)
        return choices

    def _sizes(self, labels: Array) -> Array:
        return self._unsampled + np.bincount(labels, self._weights, len(self._unsampled) + 1)[:-1]


class Cleared(NamedTuple):
    centres: Centres  # with their prices
    sizes: Array
    stranded: Array  # each cluster's weight that found no room among its candidates


def _raises(labels: Array, gaps: Array, weights: Array, excesses: Array) -> Array:
    """A price goes halfway from the gap of the last row that leaves to that of the first that stays."""
    order = np.lexsort((gaps, labels))
    gaps = gaps[order]
    clusters, starts, counts = np.unique(labels[order], return_index=True, return_counts=True)
    left = np.append(0, np.cumsum(weights[order]))
    ends = starts + counts - 1
    lasts = np.clip(np.searchsorted(left, left[starts] + excesses[clusters]) - 1, starts, ends)
    raises = np.zeros(len(excesses))
    raises[clusters] = (gaps[lasts] + gaps[np.minimum(lasts + 1, ends)]) / 2
    return raises


def is_exceeded(sizes: Array, max_size: float) -> bool:
    return bool(sizes.max() > _limit(sizes, max_size))


def _limit(sizes: Array, max_size: float) -> float:
    """Rows are whole, so ten of them in three clusters need room for four."""
    mean = float(sizes.mean())
    are_counts = (sizes == np.rint(sizes)).all()
    return max(np.floor(max_size * mean * (1 + 1e-12)), np.ceil(mean)) if are_counts else max_size * mean


def _appeal(weights: Array, margins: Array) -> Array:
    """Margins are judged locally. Those of a dense core are all small, and it would fill the sample."""
    yardsticks = margins[:, min(_YARDSTICK, margins.shape[1] - 1)]
    return weights / (_LEAST_NEARNESS + margins[:, 1] / np.where(yardsticks > 0, yardsticks, 1))


@kernel
def _choose(
    candidates: Array, margins: Array, changes: Array, labels: Array, totals: Array, gaps: Array
) -> None:
    for i in range(len(candidates)):
        best = second = np.inf
        for at in range(candidates.shape[1]):
            total = margins[i, at] + changes[np.uint32(candidates[i, at])]
            if total < best:
                labels[i] = candidates[i, at]
            second = min(second, max(best, total))
            best = min(best, total)
        totals[i] = best
        gaps[i] = second - best
