"""Sparse rows, handled without ever making d columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.geometry.allocation import empty
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.geometry.power import Exponent, exponent, power

_DENSE_VALUES = 2**24


def stack(parts: Sequence[Rows]) -> Rows:
    """Return the parts' rows as one matrix, which is sparse if any part is."""
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    from scipy import sparse

    return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")


def dense_if_small(centres: Any) -> Rows:
    fits = not isinstance(centres, np.ndarray) and centres.shape[0] * centres.shape[1] <= _DENSE_VALUES
    return centres.toarray() if fits else centres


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
    labels, costs = np.empty(rows.shape[0], np.int32), np.empty(rows.shape[0])
    by_column, lengths = np.ascontiguousarray(centres.T), (np.abs(centres) ** p).sum(axis=1)
    # These copies have one type whatever the rows have, so one compiled kernel serves all.
    stored = rows.data.astype(np.float64), rows.indices.astype(np.int64), rows.indptr.astype(np.int64)
    _nearest(*stored, by_column, lengths, exponent(p), labels, costs)
    return labels, costs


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
def _nearest(
    values: Array,
    columns: Array,
    starts: Array,
    centres: Array,
    lengths: Array,
    exponent: Exponent,
    labels: Array,
    costs: Array,
) -> None:
    """Correct the cost of a row of zeros for each stored entry. `centres` has a row for each column."""
    inside, covered = empty((2, len(lengths)), np.float64)
    for i in range(len(labels)):
        for c in range(len(lengths)):
            inside[c], covered[c] = 0, 0
        for at in range(starts[i], starts[i + 1]):
            for c in range(len(lengths)):
                z = centres[columns[at], c]
                inside[c] += power(values[at] - z, exponent)
                covered[c] += power(z, exponent)
        labels[i], costs[i] = 0, np.inf
        for c in range(len(lengths)):
            outside = lengths[c] - covered[c]
            if outside + inside[c] < 1e-3 * lengths[c]:  # the subtraction has lost digits that matter
                outside, at = 0.0, starts[i]
                for j in range(len(centres)):
                    if at < starts[i + 1] and columns[at] == j:
                        at += 1
                    else:
                        outside += power(centres[j, c], exponent)
            if inside[c] + outside < costs[i]:
                labels[i], costs[i] = c, inside[c] + outside
