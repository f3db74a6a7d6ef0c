"""The best centres of a partition of a sample, in the data's own columns."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.geometry import sparse
from lpclust_dask.geometry.centres import candidate_costs
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.geometry.sparse_centres import SparseCentreFinder
from lpclust_dask.model.centres import DENSE_COLUMNS, VALUES_AT_ONCE, Centres, as_csr, as_dense

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_TOLERANCE = 1e-6
_CACHE_LINE = 16  # values


class Fit(NamedTuple):
    centres: Centres
    spreads: Array  # of the sample about each stored value of the centres, as a distance above 0
    rows: int  # in the sample

    def placed_at(self, centres: Centres) -> Fit:
        """Return a fit with other centres, and the typical spread: of each column, if all are stored."""
        values = centres.values
        shape = values.shape if isinstance(values, np.ndarray) else values.data.shape
        are_alike = centres.support is None and len(shape) == 2 and shape[1:] == self.spreads.shape[1:]
        typical = np.median(self.spreads, axis=0 if are_alike else None) if self.spreads.size else 1.0
        return Fit(centres, np.full(shape, typical), self.rows)


def fit_centres(rows: Rows, weights: Array, labels: Array, objective: Objective, sparse_data: bool) -> Fit:
    """A sample may be held sparse or dense, whichever its data is."""
    support = None
    if sparse_data and not isinstance(rows, np.ndarray):
        support = _support(rows, weights, labels, objective)
        rows, _ = sparse.split_columns(rows, support, objective.p)
    if sparse_data and rows.shape[1] > DENSE_COLUMNS:
        values, spreads = _fit_sparse(as_csr(rows), weights, labels, objective)
    else:
        values, spreads = _fit_dense(rows, weights, labels, objective)
    return Fit(Centres(objective, objective.projected(values), support), spreads, len(labels))


def _fit_dense(rows: Rows, weights: Array, labels: Array, objective: Objective) -> tuple[Array, Array]:
    if not isinstance(rows, np.ndarray):
        rows = rows.tocsc()
    totals = np.bincount(labels, weights)
    values = np.zeros((len(totals), rows.shape[1]))
    costs = np.zeros(values.shape)
    step = max(_CACHE_LINE, VALUES_AT_ONCE // len(labels))
    for left in range(0, rows.shape[1], step):
        columns = slice(left, left + step)
        strip = as_dense(rows[:, columns])
        found = objective.centre_finder(strip, weights, _TOLERANCE).centres(labels, len(totals))
        values[:, columns] = found
        costs[:, columns] = candidate_costs(strip, weights, labels, found[None], objective.p)[0]
    return values, _spreads(values, costs / totals[:, None], costs.sum(axis=0) / totals.sum(), objective)


def _fit_sparse(
    rows: csr_array, weights: Array, labels: Array, objective: Objective
) -> tuple[csr_array, Array]:
    """A centre stores a value, be it 0, wherever a row of its cluster does."""
    totals = np.bincount(labels, weights)
    clusters, columns, values, costs = SparseCentreFinder(rows, weights, objective.p).cells(labels)
    starts = np.searchsorted(clusters, np.arange(len(totals) + 1))
    column_costs = np.bincount(columns, costs)[columns]
    spreads = _spreads(values, costs / totals[clusters], column_costs / totals.sum(), objective)
    return as_csr((values, columns, starts), (len(totals), rows.shape[1])), spreads


def _spreads(values: Array, in_cluster: Array, in_column: Array, objective: Objective) -> Array:
    """Turn mean costs into distances. None may be 0, so all clusters stand in for one whose rows agree."""
    typical = np.where(in_column > 0, objective.distances(in_column), 1 + np.abs(values))
    return np.where(in_cluster > 0, objective.distances(in_cluster), typical)


def _support(rows: csr_array, weights: Array, labels: Array, objective: Objective) -> Array:
    """Return the columns in which some cluster gains by a centre other than 0."""
    narrow, used = sparse.without_empty_columns(rows)
    if len(used) <= DENSE_COLUMNS:
        return used.astype(np.int64)
    counts = np.diff(narrow.indptr)
    totals = np.bincount(labels, weights)
    entry_cells = np.repeat(labels.astype(np.int64), counts) * len(used) + narrow.indices
    cells, places = np.unique(entry_cells, return_inverse=True)
    shares = np.bincount(places, np.repeat(weights / totals[labels], counts))
    worthwhile = cells[shares >= objective.least_share_off_zero]
    return np.unique(used[worthwhile % len(used)]).astype(np.int64)
