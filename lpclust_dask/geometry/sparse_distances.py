"""Costs ||x - c||_p^p between sparse rows and sparse centres, in time that follows the entries they share."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.jit import helper, kernel
from lpclust_dask.geometry.power import Exponent, exponent, power

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array

_TABLE_VALUES = 2**18
_TRUSTED = 1e-3  # a difference below this share of its terms has lost digits that matter


class _Compressed(NamedTuple):
    """A CSR or CSC matrix in one set of types, so that one compiled kernel serves all."""

    values: Array
    indices: Array
    starts: Array

    @staticmethod
    def of(matrix: csr_array | csc_array) -> _Compressed:
        indices = matrix.indices.astype(np.uint32)
        starts = matrix.indptr.astype(np.uint64)
        return _Compressed(matrix.data.astype(np.float64), indices, starts)


class InvertedIndex:
    """Lists, for each column, the centres that are not 0 in it."""

    def __init__(self, centres: csr_array, p: float) -> None:
        centres = centres.sorted_indices()
        centres.eliminate_zeros()
        self._k = centres.shape[0]
        self._exponent = exponent(p)
        self._by_centre = _Compressed.of(centres)
        self._by_column = _Compressed.of(centres.tocsc())
        self._powers = np.abs(self._by_column.values) ** p
        self._lengths = np.bincount(self._by_column.indices, self._powers, self._k).astype(np.float64)

    def costs(self, rows: csr_array) -> Array:
        """Return each row's cost at every centre. A row's columns must be in order."""
        table = np.zeros((rows.shape[0], self._k))
        entries = _Compressed.of(rows)
        _fill(entries, self._by_centre, self._by_column, self._powers, self._lengths, self._exponent, table)
        return table

    def nearest(self, rows: csr_array) -> tuple[Array, Array]:
        """Return each row's cheapest centre, and its cost there."""
        labels = np.empty(rows.shape[0], np.int32)
        costs = np.empty(rows.shape[0])
        step = max(1, _TABLE_VALUES // self._k)
        for start in range(0, rows.shape[0], step):
            run = slice(start, start + step)
            table = self.costs(rows[run])
            labels[run] = table.argmin(axis=1)
            costs[run] = table.min(axis=1)
        return labels, costs


@kernel
def _fill(
    rows: _Compressed,
    by_centre: _Compressed,
    by_column: _Compressed,
    powers: Array,
    lengths: Array,
    exponent: Exponent,
    table: Array,
) -> None:
    """Take the cost as if a row and a centre shared no column, and correct it for those that they do."""
    for i in range(len(table)):
        costs = table[i]
        length = 0.0
        for at in range(rows.starts[i], rows.starts[i + 1]):
            x = rows.values[at]
            column = rows.indices[at]
            alone = power(x, exponent)
            length += alone
            for cell in range(by_column.starts[column], by_column.starts[column + 1]):
                together = power(x - by_column.values[cell], exponent)
                costs[by_column.indices[cell]] += together - alone - powers[cell]
        for c in range(len(lengths)):
            apart = length + lengths[c]
            costs[c] += apart
            if costs[c] < _TRUSTED * apart:
                costs[c] = _cost(rows, i, by_centre, c, exponent)


@helper
def _cost(rows: _Compressed, i: int, centres: _Compressed, c: int, exponent: Exponent) -> float:
    """Walk along both lists of entries."""
    total = 0.0
    cell = np.int64(centres.starts[c])
    end = np.int64(centres.starts[c + 1])
    for at in range(rows.starts[i], rows.starts[i + 1]):
        while cell < end and centres.indices[cell] < rows.indices[at]:
            total += power(centres.values[cell], exponent)
            cell += 1
        is_shared = cell < end and centres.indices[cell] == rows.indices[at]
        opposite = centres.values[cell] if is_shared else 0.0
        total += power(rows.values[at] - opposite, exponent)
        cell += is_shared
    for rest in range(cell, end):
        total += power(centres.values[rest], exponent)
    return total
