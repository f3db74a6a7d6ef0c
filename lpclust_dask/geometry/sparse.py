"""Sparse rows, handled without ever making d columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.geometry.power import Exponent, exponent, power


def stack(parts: Sequence[Rows]) -> Rows:
    """Return the parts' rows as one matrix, which is sparse if any part is."""
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    from scipy import sparse

    return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")


def without_empty_columns(rows: Any) -> tuple[Any, Array]:
    """Return the rows cut down to the columns that they use, and those columns' numbers."""
    used, indices = np.unique(rows.indices, return_inverse=True)
    return type(rows)((rows.data, indices, rows.indptr), (rows.shape[0], len(used))), used.astype(np.uint64)


def split_columns(rows: Any, columns: Array, p: float) -> tuple[Any, Array]:
    """Return the rows cut down to the given sorted columns, and each row's cost about 0 in the others."""
    places = np.searchsorted(columns, rows.indices)
    inside = np.append(columns, -1)[places] == rows.indices
    owners = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    outside = np.bincount(owners[~inside], np.abs(rows.data[~inside], dtype=float) ** p, rows.shape[0])
    starts = np.append(0, np.cumsum(inside))[rows.indptr]
    return type(rows)((rows.data[inside], places[inside], starts), (rows.shape[0], len(columns))), outside


def nearest(rows: Any, centres: Array, p: float) -> tuple[Array, Array]:
    """Return each row's cheapest dense centre, and its cost there."""
    costs = np.tile((np.abs(centres) ** p).sum(axis=1), (rows.shape[0], 1))
    _add_entries(rows.data, rows.indices, rows.indptr, np.ascontiguousarray(centres.T), exponent(p), costs)
    return costs.argmin(axis=1).astype(np.int32), np.maximum(costs.min(axis=1), 0)


def candidate_costs(rows: Any, weights: Array, labels: Array, candidates: Array, p: float) -> Array:
    """Return, at [g, c, j], what column j of cluster c costs about candidates[g, c, j]."""
    _, k, width = candidates.shape
    counts = np.diff(rows.indptr)
    cells = np.repeat(labels, counts) * np.int64(width) + rows.indices
    entry_weights = np.repeat(weights, counts)
    costs = np.abs(candidates) ** p * np.bincount(labels, weights, k)[:, None]
    for cost, candidate in zip(costs, candidates, strict=True):
        z = candidate.ravel()[cells]
        change = entry_weights * (np.abs(rows.data - z) ** p - np.abs(z) ** p)
        cost += np.bincount(cells, change, k * width).reshape(k, width)
    return costs


@kernel
def _add_entries(
    values: Array, columns: Array, starts: Array, centres: Array, exponent: Exponent, costs: Array
) -> None:
    """Correct the cost of a row of zeros for each stored entry. `centres` has a row for each column."""
    for i in range(len(costs)):
        for at in range(starts[i], starts[i + 1]):
            for c in range(costs.shape[1]):
                z = centres[columns[at], c]
                costs[i, c] += power(values[at] - z, exponent) - power(z, exponent)
