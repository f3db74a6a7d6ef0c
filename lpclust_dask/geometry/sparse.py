"""Sparse rows, handled without ever making d columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lpclust_dask.arrays import Array, Rows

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
