"""Centres in the data's own columns: fitted to a sample, and measured against all rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.geometry import sparse
from lpclust_dask.geometry.centres import CentreFinder, candidate_costs
from lpclust_dask.geometry.distances import CandidateSearch
from lpclust_dask.geometry.sparse_centres import SparseCentreFinder
from lpclust_dask.geometry.sparse_distances import InvertedIndex

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_STRIP_ENTRIES = 2**22
_DENSE_COLUMNS = 256  # up to here sparse rows are filled in, which is fast and cancels no digits


@dataclass(frozen=True)
class Centres:
    """The centres of wide sparse data are sparse. All others are dense, and rows are made to match."""

    p: float
    values: Rows  # (k, columns), float64
    support: Array | None = None  # for sparse data, the columns of `values`; in all others a centre is 0
    spreads: Array | None = None  # of the sample about each stored value, if the centres were fitted here

    @classmethod
    def given(cls, matrix: Rows, p: float, sparse_data: bool) -> Centres:
        if not sparse_data:
            return cls(p, _dense(matrix).astype(np.float64, copy=False))
        values, used = sparse.without_empty_columns(_sparse(matrix).astype(np.float64))
        support = None if len(used) == matrix.shape[1] else used.astype(np.int64)
        return cls(p, values if len(used) > _DENSE_COLUMNS else _dense(values), support)

    @classmethod
    def fit(cls, rows: Rows, weights: Array, labels: Array, p: float, sparse_data: bool) -> Centres:
        """Return the clusters' best centres. A sample may be held sparse or dense, whichever its data is."""
        support = None
        if sparse_data and not isinstance(rows, np.ndarray):
            support = _support(rows, weights, labels, p)
            rows = sparse.split_columns(rows, support, p)[0]
        is_sparse = sparse_data and rows.shape[1] > _DENSE_COLUMNS
        values, spreads = (_fit_sparse if is_sparse else _fit_dense)(rows, weights, labels, p)
        return cls(p, values, support, spreads)

    @property
    def k(self) -> int:
        return int(self.values.shape[0])

    def nearest(self, rows: Rows) -> tuple[Array, Array]:
        """Return each row's cheapest centre, and its exact cost there."""
        rows, outside = self.inside(rows)
        if not rows.shape[1]:  # every centre is 0
            return np.zeros(rows.shape[0], np.int32), np.zeros(rows.shape[0]) + outside
        search = self._screen if isinstance(self.values, np.ndarray) else self._index
        found = [search.nearest(run) for _, run in self.runs(rows)]
        labels, costs = map(np.concatenate, zip(*found, strict=True))
        return labels, costs + outside

    def distances(self, rows: Rows) -> Array:
        """Return the l_p distance from each row to every centre."""
        from scipy.spatial.distance import cdist

        def costs(run: Rows) -> Array:
            if isinstance(self.values, np.ndarray):
                return cdist(run, self.values, "minkowski", p=self.p) ** self.p
            return self._index.costs(run)

        rows, outside = self.inside(rows)
        inside = np.concatenate([costs(run) for _, run in self.runs(rows)])
        return (inside + np.reshape(outside, (-1, 1))) ** (1 / self.p)

    def matrix(self, d: int) -> Rows:
        """Return the centres as k rows of d columns, sparse if their sample was."""
        if self.support is None:
            return _dense(self.values)
        values = _sparse(self.values)
        whole = type(values)(
            (values.data, self.support[values.indices], values.indptr), (self.k, d), copy=True
        )
        whole.eliminate_zeros()
        whole.sort_indices()
        return whole

    def inside(self, rows: Rows) -> tuple[Rows, Array | float]:
        """Return the rows in the columns of `values`, and what each costs in the others."""
        if self.support is None:
            return rows, 0.0
        return sparse.split_columns(_sparse(rows), self.support, self.p)

    def runs(self, rows: Rows) -> Iterator[tuple[slice, Rows]]:
        """Yield rows that are `inside` in the form of `values`. Sparse ones are filled in a run at a time."""
        if not isinstance(self.values, np.ndarray):
            yield slice(None), _sparse(rows)
        elif isinstance(rows, np.ndarray):
            yield slice(None), rows
        else:
            step = max(1, _STRIP_ENTRIES // max(rows.shape[1], _DENSE_COLUMNS))
            for start in range(0, rows.shape[0], step):
                yield slice(start, start + step), _dense(rows[start : start + step])

    @cached_property
    def _screen(self) -> CandidateSearch:
        return CandidateSearch(self.values, self.p)

    @cached_property
    def _index(self) -> InvertedIndex:
        return InvertedIndex(self.values, self.p)


def _fit_dense(rows: Rows, weights: Array, labels: Array, p: float) -> tuple[Array, Array]:
    rows = rows if isinstance(rows, np.ndarray) else rows.tocsc()
    totals = np.bincount(labels, weights)
    values, costs = np.zeros((2, len(totals), rows.shape[1]))
    step = max(16, _STRIP_ENTRIES // len(labels))  # a cache line of each row at least
    for left in range(0, rows.shape[1], step):
        part = slice(left, left + step)
        strip = _dense(rows[:, part])
        values[:, part] = found = CentreFinder(strip, weights, p, 1e-6).centres(labels, len(totals))
        costs[:, part] = candidate_costs(strip, weights, labels, found[None], p)[0]
    return values.copy(), _spreads(values, costs / totals[:, None], costs.sum(axis=0) / totals.sum(), p)


def _fit_sparse(rows: Rows, weights: Array, labels: Array, p: float) -> tuple[csr_array, Array]:
    """A centre stores a value, be it 0, wherever a row of its cluster does."""
    from scipy.sparse import csr_array

    totals = np.bincount(labels, weights)
    clusters, columns, values, costs = SparseCentreFinder(_sparse(rows), weights, p).cells(labels)
    starts = np.searchsorted(clusters, np.arange(len(totals) + 1))
    column_costs = np.bincount(columns, costs)[columns]
    spreads = _spreads(values, costs / totals[clusters], column_costs / totals.sum(), p)
    return csr_array((values, columns, starts), (len(totals), rows.shape[1])), spreads


def _spreads(values: Array, in_cluster: Array, in_column: Array, p: float) -> Array:
    """Turn mean costs into distances. None may be 0, so all clusters stand in for one whose rows agree."""
    typical = np.where(in_column > 0, in_column ** (1 / p), 1 + np.abs(values))
    return np.where(in_cluster > 0, in_cluster ** (1 / p), typical)


def _dense(rows: Rows) -> Array:
    return np.ascontiguousarray(rows) if isinstance(rows, np.ndarray) else rows.toarray(order="C")


def _sparse(rows: Rows) -> csr_array:
    from scipy.sparse import csr_array

    return csr_array(rows)


def _support(rows: csr_array, weights: Array, labels: Array, p: float) -> Array:
    """Return the columns in which some cluster gains by a centre other than 0.

    If a share q of a cluster is not 0 in a column, its best centre saves about q^(1/(p-1)) of that
    column's cost, and nothing at p = 1 unless q is half. Among many columns, savings under 0.1%
    are let go.
    """
    narrow, used = sparse.without_empty_columns(rows)
    if len(used) <= _DENSE_COLUMNS:
        return used.astype(np.int64)
    counts, totals = np.diff(narrow.indptr), np.bincount(labels, weights)
    cells, where = np.unique(
        np.repeat(labels, counts) * np.int64(len(used)) + narrow.indices, return_inverse=True
    )
    shares = np.bincount(where, np.repeat(weights / totals[labels], counts))
    return np.unique(used[cells[shares >= min(0.499, 1e-3 ** (p - 1))] % max(1, len(used))]).astype(np.int64)
