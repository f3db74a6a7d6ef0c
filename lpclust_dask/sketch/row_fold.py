"""The fold along the rows: any number of rows summed into a table of trees and levels.

A hash of a row's id picks a tree, a sign and a level, level l with probability 2^-(l+1). That slot
gains sign * w^(1/p) * [row, 1]. The appended 1 lets a reader move the centre afterwards, and the
estimate of `fold.py` then gives sum_i w_i cost(row_i - centre) for any centre.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.allocation import empty, zeros
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.sketch import hashing
from lpclust_dask.sketch.hashing import mix, trailing_zeros

MAX_LEVELS = 48


@dataclass(frozen=True)
class FoldedRows:
    """Sums over rows, all float64, so that two of these add and subtract."""

    table: Array  # (levels, trees, width + 1), down to the deepest level that a row reached
    totals: Array  # (width + 1,): the sum of w * [row, 1]
    rows: int

    @property
    def weight(self) -> float:
        return float(self.totals[-1])

    @property
    def mean(self) -> Array:
        return self.totals[:-1] / self.weight

    def plus(self, other: FoldedRows, sign: int = 1) -> FoldedRows:
        table = np.zeros((max(len(self.table), len(other.table)), *self.table.shape[1:]))
        table[: len(self.table)] = self.table
        add = np.add if sign > 0 else np.subtract
        add(table[: len(other.table)], other.table, out=table[: len(other.table)])
        return FoldedRows(table, add(self.totals, other.totals), self.rows + sign * other.rows)

    def turned(self, steps: int) -> FoldedRows:
        """Return the same sums with each tree moved along, which is as good a sketch under another hash."""
        return FoldedRows(np.roll(self.table, steps, axis=1), self.totals, self.rows) if steps else self

    def about_mean(self) -> tuple[Array, Array]:
        """Return the slots of the centred rows, (trees, levels, width), and of the 1s, (trees, levels).

        Levels past log2(rows / trees) + 4 are nearly empty and their weight is huge, so they are
        added into the last one. That trades a little bias for much variance.
        """
        trees = self.table.shape[1]
        depth = max(0, math.ceil(math.log2(self.rows / trees))) + 4
        table = np.zeros((trees, depth + 1, self.table.shape[2]))
        for level, slots in enumerate(self.table):
            table[:, min(level, depth)] += slots
        ones = table[:, :, -1].copy()
        return table[:, :, :-1] - ones[:, :, None] * self.mean, ones


class RowFolder:
    """Accumulates FoldedRows in place."""

    def __init__(self, width: int, trees: int, p: float, seed: int) -> None:
        self._p, self._key = p, hashing.key(seed, "rows")
        self._table = np.zeros((1, trees, width + 1))
        self._totals, self._rows = np.zeros(width + 1), 0

    def add(self, slots: Array, weights: Array, ids: Array) -> Array:
        """Take in rows. Return their sum with random signs, which tells them from other rows."""
        places, signs, deepest = _places(self._key, ids, self._table.shape[1])
        if deepest >= len(self._table):
            table = np.zeros((deepest + 1, *self._table.shape[1:]))
            table[: len(self._table)] = self._table
            self._table = table
        if (weights != 1).any():
            signs *= weights ** (1 / self._p)
        self._rows += len(ids)
        return _add(slots, weights, places, signs, self._table.reshape(-1, len(self._totals)), self._totals)

    def snapshot(self) -> FoldedRows:
        return FoldedRows(self._table.copy(), self._totals.copy(), self._rows)


@kernel
def _places(key: np.uint64, ids: Array, trees: int) -> tuple[Array, Array, int]:
    places, signs, deepest = empty(len(ids), np.uint32), empty(len(ids), np.float64), 0
    for i in range(len(ids)):
        first = mix(key, ids[i])
        second = mix(first, 1)
        level = trailing_zeros(first | np.uint64(1 << (MAX_LEVELS - 1)))
        tree = np.int64((second >> np.uint64(32)) * np.uint64(trees) >> np.uint64(32))
        places[i], signs[i] = level * trees + tree, 1 if second & np.uint64(1) else -1
        deepest = max(deepest, level)
    return places, signs, deepest


@kernel
def _add(slots: Array, weights: Array, places: Array, factors: Array, table: Array, totals: Array) -> Array:
    width = slots.shape[1]
    signed = zeros(width, np.float64)
    sums, weight = zeros(width, np.float64), 0.0  # summed apart from the running totals, to keep their digits
    for i in range(len(slots)):
        place, factor, w = places[i], factors[i], weights[i]
        for j in range(width):
            table[place, j] += factor * slots[i, j]
            sums[j] += w * slots[i, j]
            signed[j] += factor * slots[i, j]
        table[place, width] += factor
        weight += w
    for j in range(width):
        totals[j] += sums[j]
    totals[width] += weight
    return signed
