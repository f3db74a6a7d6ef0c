"""Turn a table's columns into rows."""

import numpy as np

from lpclust_dask.arrays import Array, read_only
from lpclust_dask.geometry.jit import kernel

_WORTH_COMPILING = 2**17  # values
_ROWS_AT_ONCE = 16  # one cache line of each column; columns are often so far apart that they evict each other


def by_rows(table: Array) -> Array:
    """Return a copy of a table that is stored by columns. This is several times as fast as NumPy or Arrow."""
    if table.size < _WORTH_COMPILING or 1 in table.shape:
        return np.array(table, order="C")
    rows = np.empty(table.shape, table.dtype)
    _transpose(read_only(table.T), rows)
    return rows


@kernel
def _transpose(columns: Array, rows: Array) -> None:
    whole = len(rows) - len(rows) % _ROWS_AT_ONCE
    for start in range(0, whole, _ROWS_AT_ONCE):
        for j in range(np.uint64(len(columns))):
            for at in range(_ROWS_AT_ONCE):
                rows[np.uint64(start + at), j] = columns[j, np.uint64(start + at)]
    for i in range(whole, len(rows)):
        for column in range(len(columns)):
            rows[i, column] = columns[column, i]
