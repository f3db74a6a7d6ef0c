"""Centres in the data's own columns: fitted to a sample, measured on all rows, improved by them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.geometry import distances, sparse
from lpclust_dask.geometry.centres import CentreFinder, candidate_costs

_STRIP_ENTRIES = 2**22
_DENSE_COLUMNS = 256  # up to here sparse rows are filled in, which is fast and cancels no digits
_HALVES = 0.5 ** np.arange(1, 8)
_STEPS = np.concatenate([[0], _HALVES, -_HALVES])


@dataclass(frozen=True)
class Centres:
    p: float
    values: Array  # (k, columns), float64
    spreads: Array  # how far each cluster's rows lie from it in each column; the scale of a step
    support: Array | None = None  # for sparse data, the columns of `values`; in all others a centre is 0

    @classmethod
    def given(cls, matrix: Rows, p: float, sparse_data: bool) -> Centres:
        """Return centres that can label rows. They have no spreads, so below p = 2 they take no steps."""
        support = None
        if sparse_data and not (isinstance(matrix, np.ndarray) and matrix.any(axis=0).all()):
            from scipy.sparse import csr_array

            matrix, used = sparse.without_empty_columns(csr_array(matrix))
            support = used.astype(np.int64)
        return cls(p, _dense(matrix).astype(np.float64, copy=False), np.zeros((matrix.shape[0], 1)), support)

    @classmethod
    def fit(cls, rows: Rows, weights: Array, labels: Array, p: float, sparse_data: bool = True) -> Centres:
        """Return the clusters' best centres. A sample may be held sparse although its data is dense."""
        support = None
        if not isinstance(rows, np.ndarray):
            if sparse_data:
                support = _support(rows, weights, labels, p)
                rows = sparse.split_columns(rows, support, p)[0]
            rows = rows.tocsc()
        totals = np.bincount(labels, weights)
        values, costs = np.zeros((2, len(totals), rows.shape[1]))
        step = max(16, _STRIP_ENTRIES // len(labels))  # a cache line of each row at least
        for left in range(0, rows.shape[1], step):
            part = slice(left, left + step)
            strip = _dense(rows[:, part])
            values[:, part] = found = CentreFinder(strip, weights, p, 1e-6).centres(labels, len(totals))
            costs[:, part] = candidate_costs(strip, weights, labels, found[None], p)[0]
        spreads = (costs / totals[:, None]) ** (1 / p)
        typical = (costs.sum(axis=0) / totals.sum()) ** (1 / p)
        spreads = np.where(spreads > 0, spreads, np.where(typical > 0, typical, 1 + np.abs(values)))
        return cls(p, values, spreads, support)

    def nearest(self, rows: Rows) -> tuple[Array, Array]:
        """Return each row's cheapest centre, and its exact cost there."""
        rows, outside = self._inside(rows)
        if not rows.shape[1]:  # every centre is 0
            return np.zeros(rows.shape[0], np.int32), np.zeros(rows.shape[0]) + outside
        found = [
            (distances.nearest if isinstance(part, np.ndarray) else sparse.nearest)(part, self.values, self.p)
            for _, part in _parts(rows)
        ]
        labels, costs = map(np.concatenate, zip(*found, strict=True))
        return labels, costs + outside

    def distances(self, rows: Rows) -> Array:
        """Return the l_p distance from each row to every centre."""
        from scipy.spatial.distance import cdist

        def costs(part: Rows) -> Array:
            if isinstance(part, np.ndarray):
                return cdist(part, self.values, "minkowski", p=self.p) ** self.p
            return np.column_stack([sparse.nearest(part, one[None], self.p)[1] for one in self.values])

        rows, outside = self._inside(rows)
        inside = np.concatenate([costs(part) for _, part in _parts(rows)])
        return (inside + np.reshape(outside, (-1, 1))) ** (1 / self.p)

    def pulls(self, blocks: Iterable[tuple[Rows, Array]]) -> Array:
        """Return what `stepped` needs to know of blocks of weighted rows. These add over rows.

        At p = 2 that is each cluster's sum of offsets from its centre, and its weight in a last column.
        A median of all rows cannot be had in one pass, but the best of a ladder of steps can. So below 2
        it is what each cluster's column would cost after each step.
        """
        k, width = self.values.shape
        total = np.zeros((1, k, width + 1) if self.p == 2 else (len(_STEPS), k, width))
        pull = self._offsets if self.p == 2 else self._trial_costs
        for rows, weights in blocks:
            labels = self.nearest(rows)[0]
            for which, part in _parts(self._inside(rows)[0]):
                met, places = np.unique(labels[which], return_inverse=True)  # so the work does not follow k
                total[:, met] += pull(part, weights[which], met, places.astype(np.int32))
        return total

    def stepped(self, pulls: Array) -> Centres:
        """Return the centres after their best steps, which cannot raise the cost. At p = 2, the means."""
        if self.p == 2:
            sums, weights = pulls[0, :, :-1], pulls[0, :, -1:]
            return replace(self, values=self.values + sums / np.where(weights > 0, weights, 1))
        return replace(self, values=self.values + _STEPS[pulls.argmin(axis=0)] * self.spreads)

    def contrasts(self, sizes: Array, most: int) -> tuple[Array, Array, Array]:
        """Return the columns in which each centre lies furthest from the rest, and both values there.

        The rest is the mean of the other centres, weighted by their sizes.
        """
        shares = sizes / (sizes.sum() or 1)
        others = _without_each(shares[:, None])
        rest = np.divide(
            _without_each(shares[:, None] * self.values), others, out=self.values.copy(), where=others > 0
        )
        gaps = -np.abs(self.values - rest)
        most = min(most, gaps.shape[1])
        places = np.sort(np.argpartition(gaps, most - 1, axis=1)[:, :most], axis=1)
        order = np.take_along_axis(gaps, places, 1).argsort(axis=1, kind="stable")
        places = np.take_along_axis(places, order, 1)
        columns = places if self.support is None else self.support[places]
        return columns, np.take_along_axis(self.values, places, 1), np.take_along_axis(rest, places, 1)

    def matrix(self, d: int) -> Rows:
        """Return the centres as k rows of d columns, sparse if the data was."""
        if self.support is None:
            return self.values
        from scipy.sparse import csr_array

        clusters, places = np.nonzero(self.values)
        return csr_array(
            (self.values[clusters, places], (clusters, self.support[places])), (len(self.values), d)
        )

    def _offsets(self, rows: Rows, weights: Array, met: Array, places: Array) -> Array:
        from scipy.sparse import csr_array

        members = csr_array((weights, (places, np.arange(len(places)))), (len(met), len(places)))
        totals = np.bincount(places, weights)[:, None]
        if isinstance(rows, np.ndarray):  # subtracting first keeps the digits of a cluster far from 0
            return np.hstack([members @ (rows - self.values[met[places]]), totals])
        return np.hstack([(members @ rows).toarray() - totals * self.values[met], totals])

    def _trial_costs(self, rows: Rows, weights: Array, met: Array, places: Array) -> Array:
        trials = self.values[met] + _STEPS[:, None, None] * self.spreads[met]
        measure = candidate_costs if isinstance(rows, np.ndarray) else sparse.candidate_costs
        return measure(rows, weights, places, trials, self.p)

    def _inside(self, rows: Rows) -> tuple[Rows, Array | float]:
        if self.support is None:
            return rows, 0.0
        from scipy.sparse import csr_array

        return sparse.split_columns(csr_array(rows), self.support, self.p)


def _dense(rows: Rows) -> Array:
    return np.ascontiguousarray(rows) if isinstance(rows, np.ndarray) else rows.toarray(order="C")


def _parts(rows: Rows) -> Iterator[tuple[slice, Rows]]:
    """Yield the rows as they are, or in dense runs if they are sparse but narrow."""
    if isinstance(rows, np.ndarray) or rows.shape[1] > _DENSE_COLUMNS:
        yield slice(None), rows
        return
    step = _STRIP_ENTRIES // _DENSE_COLUMNS
    for start in range(0, rows.shape[0], step):
        yield slice(start, start + step), _dense(rows[start : start + step])


def _without_each(terms: Array) -> Array:
    """Return the sum of all rows but one, for each. Subtracting a huge row would erase the others."""
    sums = np.zeros_like(terms)
    np.cumsum(terms[:-1], axis=0, out=sums[1:])
    sums[:-1] += np.cumsum(terms[:0:-1], axis=0)[::-1]
    return sums


def _support(rows: Any, weights: Array, labels: Array, p: float) -> Array:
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
