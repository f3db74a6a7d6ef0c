"""Decide a table's schema from the types of its columns and from its first rows."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace

import pyarrow as pa

from lpclust_dask.compat import check_readable
from lpclust_dask.schema.amounts import Notation, notation_of
from lpclust_dask.schema.batches import Place
from lpclust_dask.schema.buffers import without_views
from lpclust_dask.schema.columns import Column, Kind, candidates, is_vector_name, matching
from lpclust_dask.schema.doubts import Doubt
from lpclust_dask.schema.features import notes_on, select
from lpclust_dask.schema.first_rows import SAMPLE_ROWS, FirstRows, Table
from lpclust_dask.schema.identifiers import FEWEST_ROWS
from lpclust_dask.schema.kinds import (
    FIRST_CELLS,
    FIRST_VECTORS,
    are_all_vectors,
    describe,
    first_cells,
    needs_values,
)
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.table import TableSchema
from lpclust_dask.schema.traits import with_traits
from lpclust_dask.schema.vectors import declared_width, first_width, is_spark_vector

_MANY_COLUMNS = 100  # beyond which fewer cells of each are looked at
_SHORT_VECTOR = 4  # as a place, a colour or a box is


def inspect(table: Table, options: ReadOptions) -> TableSchema:
    """Choose the features, and stop if the first rows leave in doubt what is meant."""
    table = table.with_keys(options.folder_keys)
    wanted = candidates(table.schema.names, options)
    check_readable(table.schema, wanted, table.name)
    cells = _first_cells(table, wanted | {options.weights}, options)
    columns = _columns(table, cells, options)
    chosen = select(columns, options, table.name, table.has_rows)
    check_readable(table.schema, chosen.keep + chosen.described + chosen.categorical, table.name)
    notations = {
        name: notation_of(list(map(str, cells[name])), options, table.mark)
        for name, kind in columns
        if name in cells and name in table.texts and kind is Kind.NUMBER
    }
    width = _vector_width(table, chosen)
    vector = chosen.vector
    if vector is not None and not _may_be_a_place(chosen, width, options):
        return _completed(chosen, table, notations, width)

    columns = [Column(name, Kind.LISTS if name == vector else kind) for name, kind in columns]
    numeric = select(columns, options, table.name, table.has_rows)
    first = FirstRows.of(table, numeric.features, notations, options)
    labels = first.labels(cells)
    if vector and not _outweigh(len(numeric.features) - len(labels), first.count):
        return _completed(chosen, table, notations, width)
    if labels and len(numeric.features) + len(numeric.categorical) > 1:
        columns = [Column(name, labels.get(name, kind)) for name, kind in columns]
        numeric = select(columns, options, table.name, table.has_rows)
    first = first.only(numeric.features)
    is_in_doubt = vector and not matching(options.set_aside, [vector])
    first.refuse_doubts(numeric, [_of_place(vector)] if vector and is_in_doubt else [])
    if numeric.categorical and (gap_words := first.gap_words()):
        numeric = replace(numeric, na_values=tuple(dict.fromkeys([*(options.na_values or ()), *gap_words])))
    return _completed(replace(numeric, may_hide_ids=first.may_hide_ids(numeric.features)), table, notations)


def _completed(
    schema: TableSchema, table: Table, notations: dict[str, Notation], width: int | None = None
) -> TableSchema:
    """Add what the chosen columns' types and first cells tell. `width` is the vector's."""
    if width:
        schema = replace(schema, d=width, is_guess=False)
    notations = {name: notations[name] for name in schema.with_numbers if name in notations}
    schema = replace(
        schema,
        sparse=schema.vector is not None and is_spark_vector(table.schema.field(schema.vector).type),
        notations=notations,
        units=tuple((name, notation.unit) for name, notation in notations.items() if notation.unit),
        kept=tuple((name, _kept_type(table.schema.field(name).type)) for name in schema.keep),
        folder_keys=table.keys,
        notes=notes_on(schema),
    )
    schema.check_width(table.name)
    return with_traits(schema, table)


def _kept_type(kind: pa.DataType) -> pa.DataType:
    """Return the type that a kept column has in every batch, whatever the later files use."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.string() if pa.types.is_null(kind) else without_views(kind)


def _first_cells(
    table: Table, wanted: Collection[str | None], options: ReadOptions
) -> dict[str, list[object]]:
    """Return the first values of each column whose type does not tell what it holds.

    A column that is probably the vector is searched to its end.
    """
    names = [field.name for field in table.schema if field.name in wanted and needs_values(field.type)]
    found: dict[str, list[object]] = {name: [] for name in names}
    most = FIRST_CELLS if len(names) <= _MANY_COLUMNS else FIRST_VECTORS
    searched = 0
    for head in table.heads(list(found)) if found and table.has_rows else ():
        for name, column in zip(head.schema.names, head.columns, strict=True):
            found[name] = found[name] or first_cells(column, options.gap_words, most)
        searched += head.num_rows * head.num_columns
        unknown = [name for name, cells in found.items() if not cells]
        may_be_vector = any(is_vector_name(name) or options.wanted == (name,) for name in unknown)
        if not unknown or (searched >= SAMPLE_ROWS * len(found) and not may_be_vector):
            break
    return found


def _columns(table: Table, cells: dict[str, list[object]], options: ReadOptions) -> list[Column]:
    """Text is kept for many reasons, so a kept column is the vector only if all its first cells are one."""
    kept = matching(options.set_aside, table.schema.names).difference(options.wanted)
    columns = []
    for name, kind in describe(table.schema, table.index, cells):
        if any(name == key.name for key in table.keys):
            kind = Kind.KEY
        elif name in table.texts and name not in cells:
            kind = Kind.UNREAD
        elif name in table.texts:
            is_unused_text = kind is Kind.EMPTY and not table.has_rows and not table.is_all_text
            is_kept_text = kind is Kind.VECTOR and name in kept and not are_all_vectors(cells[name])
            kind = Kind.OTHER if is_unused_text or is_kept_text else kind
        columns.append(Column(name, kind))
    return columns


def _vector_width(table: Table, chosen: TableSchema) -> int | None:
    name = chosen.vector
    if name is None:
        return None
    width = declared_width(table.schema.field(name).type)
    if width or not table.has_rows:
        return width
    vectors = (head.column(name) for head in table.heads([name]))
    return first_width(_in_small_runs(vectors), name, Place(table.name))


def _in_small_runs(columns: Iterable[pa.Array]) -> Iterable[pa.Array]:
    """Text is parsed a run at a time, and the first vector is nearly always in the first row."""
    return (column.slice(start, 256) for column in columns for start in range(0, len(column), 256))


def _may_be_a_place(chosen: TableSchema, width: int | None, options: ReadOptions) -> bool:
    """Whether the vector that was chosen by default is a short list beside numeric columns."""
    is_short = width is not None and width <= _SHORT_VECTOR and not is_vector_name(chosen.features[0])
    unused = [name for name, kind in chosen.left_out if kind is Kind.NUMBER]
    return is_short and bool(candidates(unused, options)) and not options.wanted


def _outweigh(numeric_columns: int, rows: int) -> bool:
    """Whether they could be meant instead of a short vector. In a few rows, one column may be an id."""
    return numeric_columns >= (1 if rows >= FEWEST_ROWS else 2)


def _of_place(name: str) -> Doubt:
    cause = (
        f"{name!r} holds short lists, such as places, beside the numeric columns; `exclude` it, or name it "
        "in `columns` to cluster on it alone."
    )
    return Doubt(cause, {"exclude": [name]})
