"""The fold along the rows: any number of rows summed into a table of trees and levels.

A hash of a row's id picks a tree, a sign and a level, level l with probability 2^-(l+1). That cell
gains sign * w^(1/p) * [row, 1]. The appended 1 lets a reader move the centre afterwards, and the
estimate of `fold.py` then gives sum_i w_i cost(row_i - centre) for any centre.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.allocation import zeros
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.geometry.vectors import trailing_zeros
from lpclust_dask.sketch import hashing
from lpclust_dask.sketch.hashing import mix

MAX_LEVELS = 48
_SPARE_LEVELS = 4  # that are read past log2(rows / trees)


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
        if steps == 0:
            return self
        return FoldedRows(np.roll(self.table, steps, axis=1), self.totals, self.rows)

    def about_mean(self) -> tuple[Array, Array]:
        """Return the cells of the centred rows, (trees, levels, width), and of the 1s, (trees, levels).

        Levels well past log2(rows / trees) are nearly empty and their weight is huge, so they are
        added into the last one. That trades a little bias for much variance.
        """
        trees = self.table.shape[1]
        depth = max(0, math.ceil(math.log2(self.rows / trees))) + _SPARE_LEVELS
        table = np.zeros((trees, depth + 1, self.table.shape[2]))
        for level, cells in enumerate(self.table):
            table[:, min(level, depth)] += cells
        ones = table[:, :, -1].copy()
        return table[:, :, :-1] - ones[:, :, None] * self.mean, ones


class RowFolder:
    """Accumulates FoldedRows in place."""

    def __init__(self, width: int, trees: int, p: float, seed: int) -> None:
        self._p = p
        self._key = hashing.key(seed, "rows")
        self._table = np.zeros((1, trees, width + 1))
        self._totals = np.zeros(width + 1)
        self._rows = 0

    def add(self, coordinates: Array, weights: Array, ids: Array) -> Array:
        """Take in rows. Return their sum with random signs, which tells them from other rows."""
        trees = self._table.shape[1]
        cells = np.empty(len(ids), np.uint32)
        factors = np.empty(len(ids))
        _place_rows(self._key, ids, trees, cells, factors)
        self._deepen(int(cells.max(initial=0)) // trees + 1)
        if (weights != 1).any():
            factors *= weights ** (1 / self._p)
        table = self._table.reshape(-1, len(self._totals))
        totals, signed_sum = _add_rows(coordinates, weights, cells, factors, table)
        self._totals += totals  # summed apart from the running totals, to keep their digits
        self._rows += len(ids)
        return signed_sum

    def _deepen(self, levels: int) -> None:
        if levels > len(self._table):
            table = np.zeros((levels, *self._table.shape[1:]))
            table[: len(self._table)] = self._table
            self._table = table

    def snapshot(self) -> FoldedRows:
        return FoldedRows(self._table.copy(), self._totals.copy(), self._rows)


@kernel
def _place_rows(key: np.uint64, ids: Array, trees: int, cells: Array, signs: Array) -> None:
    """Fill in each row's cell, which is level * trees + tree, and its sign."""
    for i in range(len(ids)):
        first = mix(key, np.uint64(ids[i]))
        second = mix(first, np.uint64(1))
        level = trailing_zeros(first | np.uint64(1 << (MAX_LEVELS - 1)))
        fraction = second >> np.uint64(32)  # of 2**32
        tree = np.int64((fraction * np.uint64(trees)) >> np.uint64(32))
        cells[i] = level * trees + tree
        signs[i] = 1.0 if second & np.uint64(1) else -1.0


@kernel
def _add_rows(
    coordinates: Array, weights: Array, cells: Array, factors: Array, table: Array
) -> tuple[Array, Array]:
    """Add the rows to the table. Return the sums of weight * [row, 1] and of factor * row."""
    width = coordinates.shape[1]
    totals = zeros(width + 1, np.float64)  # made here, so that the loop need not check for overlaps
    signed_sum = zeros(width, np.float64)
    total_weight = 0.0
    for i in range(len(coordinates)):
        cell = cells[i]
        factor = factors[i]
        weight = weights[i]
        for j in range(width):
            value = coordinates[i, j]
            table[cell, j] += factor * value
            totals[j] += weight * value
            signed_sum[j] += factor * value
        table[cell, width] += factor
        total_weight += weight
    totals[width] = total_weight
    return totals, signed_sum
