"""Centres in the data's own columns: fitted to a sample, measured on all rows, improved by them."""

from __future__ import annotations

from collections.abc import Iterator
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
_PARABOLA = np.array([0.0, 1.0, -1.0])


@dataclass(frozen=True)
class Centres:
    p: float
    values: Array  # (k, columns), float64
    spreads: Array  # how far each cluster's rows lie from it in each column; the scale of a step
    support: Array | None = None  # for sparse data, the columns of `values`; in all others a centre is 0

    @classmethod
    def fit(cls, rows: Rows, weights: Array, labels: Array, p: float) -> Centres:
        support = None
        if not isinstance(rows, np.ndarray):
            support = _support(rows, weights, labels, p)
            rows = sparse.split_columns(rows, support, p)[0].tocsc()
        totals = np.bincount(labels, weights)
        values, costs = np.zeros((2, len(totals), rows.shape[1]))
        step = max(1, _STRIP_ENTRIES // len(labels))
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
        found = [
            (distances.nearest if isinstance(part, np.ndarray) else sparse.nearest)(part, self.values, self.p)
            for _, part in _parts(rows)
        ]
        labels, costs = map(np.concatenate, zip(*found, strict=True))
        return labels, costs + outside

    def trial_costs(self, rows: Rows, weights: Array, labels: Array) -> Array:
        """Return what each cluster's column would cost after each trial step. These add over rows.

        A median of all rows cannot be had in one pass, but the best of a ladder of steps can.
        """
        trials = self.values + self._steps[:, None, None] * self.spreads
        costs = np.zeros(trials.shape)
        for which, part in _parts(self._inside(rows)[0]):
            measure = candidate_costs if isinstance(part, np.ndarray) else sparse.candidate_costs
            costs += measure(part, weights[which], labels[which], trials, self.p)
        return costs

    def stepped(self, trial_costs: Array) -> Centres:
        """Return the centres after their best steps, which cannot raise the cost.

        At p = 2 three costs fix the parabola, whose vertex is the exact mean.
        """
        if self.p == 2:
            here, above, below = trial_costs
            curvature = 2 * (above + below - 2 * here)
            steps = np.divide(below - above, curvature, out=np.zeros_like(here), where=curvature > 0)
        else:
            steps = _STEPS[trial_costs.argmin(axis=0)]
        return replace(self, values=self.values + steps * self.spreads)

    def matrix(self, d: int) -> Rows:
        """Return the centres as k rows of d columns, sparse if the data was."""
        if self.support is None:
            return self.values
        from scipy.sparse import csr_array

        clusters, places = np.nonzero(self.values)
        return csr_array(
            (self.values[clusters, places], (clusters, self.support[places])), (len(self.values), d)
        )

    @property
    def _steps(self) -> Array:
        return _PARABOLA if self.p == 2 else _STEPS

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


def _support(rows: Any, weights: Array, labels: Array, p: float) -> Array:
    """Return the columns in which some cluster gains by a centre other than 0.

    If a share q of a cluster is not 0 in a column, its best centre saves about q^(1/(p-1)) of that
    column's cost, and nothing at p = 1 unless q is half. Savings under 0.1% are let go.
    """
    narrow, used = sparse.without_empty_columns(rows)
    counts, totals = np.diff(narrow.indptr), np.bincount(labels, weights)
    cells, where = np.unique(
        np.repeat(labels, counts) * np.int64(len(used)) + narrow.indices, return_inverse=True
    )
    shares = np.bincount(where, np.repeat(weights / totals[labels], counts))
    return np.unique(used[cells[shares >= min(0.499, 1e-3 ** (p - 1))] % max(1, len(used))]).astype(np.int64)
