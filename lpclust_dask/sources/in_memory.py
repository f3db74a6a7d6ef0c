"""Rows that the user hands over directly, to be read in this process and with no job."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, TypeGuard

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.sources.lakehouse.opening import is_table_object
from lpclust_dask.sources.matching import is_numbering, is_xarray
from lpclust_dask.sources.objects.arrays import Shaped, speaks_arrow, unmasked

if TYPE_CHECKING:
    from pandas import DataFrame, Series
    from scipy.sparse import sparray


def is_spark(data: object) -> bool:
    """Tell without importing pyspark."""
    return any(kind.__module__.startswith("pyspark.") for kind in type(data).__mro__)


def is_in_memory(data: object) -> bool:
    first = data[0] if isinstance(data, list | tuple) and data else data
    is_elsewhere = hasattr(data, "dask") or isinstance(first, str | os.PathLike) or is_table_object(data)
    return not is_spark(data) and not is_elsewhere


def as_table_of_rows(rows: object, d: int | None = None) -> Shaped:
    """Return something of two axes. What has one axis is one row, unless rows are known to have one value."""
    if speaks_arrow(rows):
        from lpclust_dask.sources.objects.arrow import as_table  # pyarrow is slow to import

        return as_table(rows)
    if _is_row_of_frame(rows):
        return rows.to_frame().T
    if is_xarray(rows):
        is_one_row = rows.ndim == 1 and len(rows) > 0 and d != 1
        return rows.expand_dims("the row") if is_one_row else rows
    table = rows if _is_frame_or_sparse(rows) else _as_array(rows)
    if len(table.shape) == 1 and table.shape[0]:
        return table.reshape((-1, 1) if d == 1 else (1, -1))
    return table


def _is_row_of_frame(rows: object) -> TypeGuard[Series]:
    """Whether this is a pandas Series whose index names the columns."""
    return _is_series(rows) and not is_numbering([str(label) for label in rows.index])


def _is_series(rows: object) -> TypeGuard[Series]:
    return hasattr(rows, "iloc") and getattr(rows, "ndim", None) == 1


def _is_frame_or_sparse(rows: object) -> TypeGuard[DataFrame | sparray]:
    return hasattr(rows, "columns") or hasattr(rows, "nnz")


def _as_array(rows: object) -> Array:
    try:
        return np.asanyarray(unmasked(rows))
    except ValueError:
        raise InputError("the rows differ in length") from None


def may_name_columns(data: object) -> bool:
    paths = data if isinstance(data, list | tuple) else [data]
    if hasattr(data, "columns") or speaks_arrow(data) or is_table_object(data):
        return True
    return all(isinstance(path, str | os.PathLike) for path in paths)
