"""What a model makes of a pandas frame or Series before it is read."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeGuard

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.schema.cleaning import MAX_VALUE
from lpclust_dask.schema.schema import Schema

if TYPE_CHECKING:
    import pandas as pd

_MOST_VALUES = 2**20  # they are copied at once
_CELLS_TO_TELL = 3
_SINGLE = {np.dtype(np.float32)}
_DOUBLE = {np.dtype(np.float64), np.dtype(np.int64)}


def simplified(rows: object, fitted: Schema) -> object:
    """A Series is one row, unless it can only be a column. Data that is not from pandas stays as it is."""
    if not _is_pandas(rows):
        return rows
    if rows.ndim == 1 and not _names_columns(rows, fitted):
        if _holds_vectors(rows):
            return rows.to_frame(fitted.vector or "vector")
        if fitted.categories and not fitted.numeric and len(fitted.categories) == 1:
            return rows.to_frame(fitted.categories[0].name)
        if fitted.d == 1:
            return rows.to_numpy()
    values = None if fitted.categories else _plain_values(rows, fitted.columns)
    return rows if values is None else values


def _names_columns(series: pd.Series, fitted: Schema) -> bool:
    return (fitted.vector or fitted.as_stored().name(0)) in series.index


def _holds_vectors(series: pd.Series) -> bool:
    if series.dtype.kind != "O":
        return False
    cells = series.dropna().iloc[:_CELLS_TO_TELL]
    return len(cells) > 0 and all(np.ndim(cell) for cell in cells)


def _plain_values(rows: pd.DataFrame | pd.Series, columns: tuple[str, ...] | None) -> Array | None:
    """Return these columns, or None if the reader of frames has anything to decide or to report.

    That reader takes 0.15 ms for each column, which a few rows do not repay.
    """
    if not columns or not 0 < rows.size <= _MOST_VALUES:
        return None
    labels = rows.axes[-1].tolist()
    places = {label: place for place, label in enumerate(labels)}
    if len(places) < len(labels) or not places.keys() >= set(columns):
        return None
    if tuple(labels) != columns:
        rows = rows.take([places[name] for name in columns], axis=rows.ndim - 1)
    types = {rows.dtype} if rows.ndim == 1 else set(rows.dtypes.tolist())
    if types != _SINGLE and not types <= _DOUBLE:
        return None
    values = rows.to_numpy().reshape(-1, len(columns))
    return values if float(np.abs(values).max()) <= MAX_VALUE else None


def _is_pandas(rows: object) -> TypeGuard[pd.DataFrame | pd.Series]:
    return type(rows).__module__.partition(".")[0] == "pandas" and hasattr(rows, "iloc")
