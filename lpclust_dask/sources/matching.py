"""Match the columns of a matrix by their labels, such as AnnData's genes or xarray's coordinates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import csr
from lpclust_dask.schema.renaming import renaming_hint
from lpclust_dask.schema.schema import Schema

if TYPE_CHECKING:
    from xarray import DataArray

Names: TypeAlias = tuple[str, ...] | None


def is_xarray(data: object) -> TypeGuard[DataArray]:
    return all(hasattr(type(data), name) for name in ("dims", "indexes", "ndim"))


def column_labels(data: object) -> tuple[Hashable, ...]:
    """Return the labels of a frame's, a table's or an xarray matrix's columns. Other data has none."""
    if is_xarray(data) and len(data.dims) == 2:
        return tuple(data.indexes.get(data.dims[1], ()))
    # A frame's own columns are attributes too, so the class is asked.
    attribute = "column_names" if hasattr(type(data), "column_names") else "columns"
    return tuple(getattr(data, attribute, ()))


def is_numbering(names: Sequence[str]) -> bool:
    """Whether these are 0, 1, 2, ..., which libraries give to columns that have no names."""
    return all(name == str(place) for place, name in enumerate(names))


def is_mere_numbering(names: Sequence[str], others: Iterable[str]) -> bool:
    """Whether the names only count the columns, and none of them is among the other side's names."""
    return is_numbering(names) and set(names).isdisjoint(others)


def first_schema(d: int, found: Names, fitted: Schema | None) -> Schema:
    """Return the schema that the first matrix gives the data: the fitted columns, if both have names."""
    if not found or is_numbering(found):
        return Schema(d)
    if fitted and fitted.columns:
        return Schema(fitted.stored_d, fitted.stored_columns)
    if fitted and set(found) == set(_numbering(d)):
        return Schema(d)
    return Schema(d, found, fitted.vector if fitted else None)


def column_order(schema: Schema, d: int, found: Names, name: str, allow_others: bool) -> Array | None:
    """Return where the schema's columns are in a matrix of d, or None if they stand as they should."""
    wanted = schema.columns
    if found and not wanted:
        wanted = _numbering(schema.d)
    if not wanted or not found or found == wanted or (is_numbering(found) and set(found) != set(wanted)):
        schema.require_width(d, name)
        return None
    if not schema.columns and set(found) != set(wanted):
        raise InputError(f"{name} names its columns, and the data before it does not; save them all alike")
    counts = Counter(found)
    for label, expected in Counter(wanted).items():
        if not counts[label]:
            hint = renaming_hint(label, sorted(counts.keys() - set(wanted)))
            raise InputError(f"{name} has no column {label!r}; save all the data with the same columns{hint}")
        if max(counts[label], expected) > 1:
            raise InputError(f"{name} cannot be matched by name, since {label!r} is there twice; rename one")
    if len(found) > len(wanted) and not allow_others:
        other = min(counts.keys() - set(wanted))
        raise InputError(f"{name} has a column {other!r} that the data before it lacks; save them all alike")
    places = {label: place for place, label in enumerate(found)}
    return np.array([places[label] for label in wanted])


def in_order(rows: Rows, order: Array | None) -> Rows:
    """Return those columns. Sparse rows are not checked yet, so an index out of range must stay so."""
    if order is None:
        return rows
    if isinstance(rows, np.ndarray):
        return rows.take(order, axis=1)
    d = rows.shape[1]
    places = np.full(d + 1, -1)
    places[order] = np.arange(len(order))
    places[d] = d
    indices = places[np.where((rows.indices >= 0) & (rows.indices < d), rows.indices, d)]
    used = indices >= 0
    starts = np.append(0, np.cumsum(used))[rows.indptr]
    return csr(rows.data[used], indices[used], starts, len(order))


def _numbering(d: int) -> tuple[str, ...]:
    return tuple(map(str, range(d)))
