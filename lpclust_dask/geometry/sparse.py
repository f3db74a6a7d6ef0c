"""Sparse rows, handled without ever making d columns."""

from collections.abc import Sequence

import numpy as np
import scipy  # which loads scipy.sparse only on first use

from lpclust_dask.arrays import Array, Rows, SparseRows

_DENSE_VALUES = 2**24


def stack(parts: Sequence[Rows]) -> Rows:
    """Return the parts' rows as one matrix, which is sparse if any part is."""
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    return stack_sparse(parts)


def stack_sparse(parts: Sequence[Rows]) -> SparseRows:
    return scipy.sparse.vstack([scipy.sparse.csr_array(part) for part in parts], format="csr")


def dense_if_small(centres: Rows) -> Rows:
    if isinstance(centres, np.ndarray) or centres.shape[0] * centres.shape[1] > _DENSE_VALUES:
        return centres
    return centres.toarray()


def without_empty_columns(rows: SparseRows) -> tuple[SparseRows, Array]:
    """Return the rows cut down to the columns that they use, and those columns' numbers."""
    used, indices = np.unique(rows.indices, return_inverse=True)
    narrow = type(rows)((rows.data, indices, rows.indptr), (rows.shape[0], len(used)))
    return narrow, used.astype(np.uint64)


def split_columns(rows: SparseRows, columns: Array, p: float) -> tuple[SparseRows, Array]:
    """Return the rows cut down to the given sorted columns, and each row's cost about 0 in the others."""
    places = np.searchsorted(columns, rows.indices)
    inside = np.append(columns, -1)[places] == rows.indices
    owners = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    outside = np.bincount(owners[~inside], np.abs(rows.data[~inside], dtype=float) ** p, rows.shape[0])
    starts = np.append(0, np.cumsum(inside))[rows.indptr]
    narrow = type(rows)((rows.data[inside], places[inside], starts), (rows.shape[0], len(columns)))
    return narrow, outside
