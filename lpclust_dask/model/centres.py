"""Centres in the units of the rows as they are read, dense or sparse, ready to measure rows against."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from lpclust_dask.arrays import Array, Rows, read_only
from lpclust_dask.errors import InputError
from lpclust_dask.executors.thread_pool import ALONE, ThreadPool, blocks
from lpclust_dask.geometry import sparse
from lpclust_dask.geometry.distances import own_costs
from lpclust_dask.geometry.nearest import CentreIndex
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.geometry.screening import Ranking
from lpclust_dask.geometry.sparse_distances import InvertedIndex
from lpclust_dask.geometry.sphere import lengths_of
from lpclust_dask.schema.cleaning import MAX_VALUE
from lpclust_dask.store.access import one_line

if TYPE_CHECKING:
    from scipy.sparse import csr_array

DENSE_COLUMNS = 256  # up to here sparse rows are filled in, which is fast and cancels no digits
VALUES_AT_ONCE = 2**22  # that are filled in or copied
MAX_CENTRES = 2**24
_PRODUCTS_A_THREAD = 2**27  # rows x centres x columns; less is not worth handing over
_FEWEST_ROWS_A_THREAD = 512  # which share one reading of the centres
_UNIT_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Centres:
    """The centres of wide sparse data are sparse. All others are dense, and rows are made to match."""

    objective: Objective
    values: Rows  # (k, columns), float64
    support: Array | None = None  # for sparse data, the columns of `values`; in all others a centre is 0
    prices: Array | None = None  # if so, a row goes to the centre where its cost plus the price is least

    @classmethod
    def given(cls, matrix: Rows, objective: Objective, sparse_data: bool) -> Centres:
        if not sparse_data:
            return cls(objective, as_dense(matrix).astype(np.float64, copy=False))
        values, used = sparse.without_empty_columns(as_csr(matrix).astype(np.float64))
        support = None if len(used) == matrix.shape[1] else used.astype(np.int64)
        return cls(objective, values if len(used) > DENSE_COLUMNS else as_dense(values), support)

    def __reduce__(self) -> tuple[object, ...]:
        """A task builds its own search."""
        return Centres, (self.objective, self.values, self.support, self.prices)

    @property
    def k(self) -> int:
        return int(self.values.shape[0])

    def nearest(self, rows: Rows, pool: ThreadPool = ALONE) -> tuple[Array, Array]:
        """Return each row's cheapest centre, and its exact cost there."""
        rows, outside = self.inside(rows)
        labels = np.zeros(rows.shape[0], np.int32)
        costs = np.zeros(rows.shape[0])
        for which, run in self.runs(rows):
            labels[which], costs[which] = self.nearest_inside(run, pool)
        return labels, self.objective.cost_scale * (costs + outside)

    def nearest_inside(self, run: Rows, pool: ThreadPool = ALONE) -> tuple[Array, Array]:
        """The same for one of the `runs`, with the costs in its columns alone and as kernels count them."""
        if self.prices is not None:
            labels, totals = self._lifted.nearest_inside(_with_column(run, np.zeros(run.shape[0])), pool)
            if isinstance(run, np.ndarray):
                return labels, own_costs(read_only(run), read_only(self.values), labels, self.objective.p)
            return labels, np.maximum(totals - self.prices[labels] / self.objective.cost_scale, 0)
        if not run.shape[1]:  # so every centre is 0
            return np.zeros(run.shape[0], np.int32), np.zeros(run.shape[0])
        if not isinstance(self.values, np.ndarray):
            return self._sparse_index.nearest(run)
        index = self._dense_index
        step = max(_FEWEST_ROWS_A_THREAD, _PRODUCTS_A_THREAD // self.values.size)
        if pool is ALONE or len(run) <= step:
            return index.nearest(run)
        parts = pool.map(index.nearest, [run[some] for some in blocks(len(run), step)])
        return np.concatenate([labels for labels, _ in parts]), np.concatenate([costs for _, costs in parts])

    def ranked(self, rows: Rows, count: int) -> Ranking:
        """Return each row's cheapest centres, and its costs there with the prices added."""
        rows, outside = self.inside(rows)
        labels = np.empty((rows.shape[0], count), np.int32)
        costs = np.empty(labels.shape)
        for which, run in self.runs(rows):
            labels[which], costs[which] = self.ranked_inside(run, count)
        return Ranking(labels, self.objective.cost_scale * (costs + np.reshape(outside, (-1, 1))))

    def ranked_inside(self, run: Rows, count: int) -> Ranking:
        if self.prices is not None:
            return self._lifted.ranked_inside(_with_column(run, np.zeros(run.shape[0])), count)
        if isinstance(self.values, np.ndarray):
            return self._dense_index.ranked(run, count)
        ranking = Ranking(np.empty((run.shape[0], count), np.int32), np.empty((run.shape[0], count)))
        for some in blocks(run.shape[0], max(1, VALUES_AT_ONCE // self.k)):
            costs = self._sparse_index.costs(run[some])
            ranking.labels[some] = np.argsort(costs, axis=1, kind="stable")[:, :count]
            ranking.costs[some] = np.take_along_axis(costs, ranking.labels[some], axis=1)
        return ranking

    def distances(self, rows: Rows) -> Array:
        """Return the distance from each row to every centre."""
        rows, outside = self.inside(rows)
        costs = np.empty((rows.shape[0], self.k))
        for which, run in self.runs(rows):
            if isinstance(self.values, np.ndarray):
                costs[which] = self.objective.cost_table(run, self.values)
            else:
                costs[which] = self._sparse_index.costs(run)
        costs += np.reshape(outside, (-1, 1))
        costs *= self.objective.cost_scale
        return self.objective.reported_distances(costs)

    def matrix(self, d: int) -> Rows:
        """Return the centres as k rows of d columns, sparse if their sample was."""
        if self.support is None:
            return as_dense(self.values)
        values = as_csr(self.values)
        columns = self.support[values.indices]
        whole = type(values)((values.data, columns, values.indptr), (self.k, d), copy=True)
        whole.eliminate_zeros()
        whole.sort_indices()
        return whole

    def inside(self, rows: Rows) -> tuple[Rows, Array | float]:
        """Return the rows in the columns of `values`, and what each costs in the others."""
        if self.support is None:
            return rows, 0.0
        return sparse.split_columns(as_csr(rows), self.support, self.objective.p)

    def runs(self, rows: Rows) -> Iterator[tuple[slice, Rows]]:
        """Yield rows that are `inside` in the form of `values`. Sparse ones are filled in a run at a time."""
        if not isinstance(self.values, np.ndarray):
            yield slice(None), as_csr(rows)
        elif isinstance(rows, np.ndarray):
            yield slice(None), rows
        else:
            step = max(1, VALUES_AT_ONCE // max(rows.shape[1], DENSE_COLUMNS))
            for start in range(0, rows.shape[0], step):
                yield slice(start, start + step), as_dense(rows[start : start + step])

    @cached_property
    def _lifted(self) -> Centres:
        """A price is what a centre costs in one more column, in which all rows are 0."""
        assert self.prices is not None
        heights = self.objective.distances(self.prices / self.objective.cost_scale)
        return Centres(self.objective, _with_column(self.values, heights))

    @cached_property
    def _dense_index(self) -> CentreIndex:
        return CentreIndex(self.values, self.objective.p)

    @cached_property
    def _sparse_index(self) -> InvertedIndex:
        return InvertedIndex(self.values, self.objective.p)


def _with_column(rows: Rows, column: Array) -> Rows:
    if isinstance(rows, np.ndarray):
        return np.hstack([rows, column[:, None]], dtype=rows.dtype)
    from scipy.sparse import hstack  # slow to import, and dense data does without

    return as_csr(hstack([rows, as_csr(column[:, None])], format="csr", dtype=rows.dtype))


def as_dense(rows: Rows) -> Array:
    return np.ascontiguousarray(rows) if isinstance(rows, np.ndarray) else rows.toarray(order="C")


def as_csr(rows: object, shape: tuple[int, int] | None = None) -> csr_array:
    """Take whatever SciPy's constructor does."""
    from scipy.sparse import csr_array  # slow to import, and dense data does without

    return csr_array(rows, shape)


def checked_centres(centres: object, name: str) -> Rows:
    """Return a copy of a user's centres in float64, dense or CSR."""
    shape = getattr(centres, "shape", ())
    if shape and shape[0] > MAX_CENTRES:  # which a sparse matrix of a few bytes can claim
        raise InputError(f"{name} has {shape[0]:,} rows, and the limit is {MAX_CENTRES:,} centres")
    try:
        matrix = _sparse_floats(centres) if hasattr(centres, "nnz") else _dense_floats(centres)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a table of numbers: {one_line(error)}") from None
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(f"{name} must have a row for each centre; got the shape {matrix.shape}")
    values = matrix if isinstance(matrix, np.ndarray) else matrix.data
    if not (np.abs(values) <= MAX_VALUE).all():
        raise InputError(f"{name} must hold finite numbers, below {MAX_VALUE:g}")
    return matrix


def under(objective: Objective, centres: Rows) -> Rows:
    """Return a user's checked centres as this objective needs them. Those of length 1 keep every bit."""
    if not objective.is_spherical:
        return centres
    lengths = lengths_of(centres)
    if not lengths.all():
        raise InputError(f"centre {lengths.argmin()} is all zeros, so it has no direction; remove it")
    return centres if np.abs(lengths - 1).max() < _UNIT_TOLERANCE else objective.projected(centres)


def _sparse_floats(centres: object) -> csr_array:
    if hasattr(centres, "check_format"):
        centres.check_format(full_check=True)
    matrix = as_csr(centres).astype(np.float64, casting="same_kind")
    matrix.sum_duplicates()
    return matrix


def _dense_floats(centres: object) -> Array:
    values = np.asarray(centres)
    return values.astype(np.float64, casting="unsafe" if values.dtype == object else "same_kind")
