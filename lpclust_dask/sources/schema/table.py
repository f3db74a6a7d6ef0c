"""From a table's Arrow batches to rows. Every format and object with named columns arrives this way."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.sources.batches import BATCH_VALUES, Layout, Place, RawBatch
from lpclust_dask.sources.options import ReadOptions
from lpclust_dask.sources.schema.amounts import DecimalMark, Notation, notation_of
from lpclust_dask.sources.schema.buffers import (
    converted,
    plain,
    plain_type,
    scalars,
    wrong_type,
)
from lpclust_dask.sources.schema.codes import with_codes
from lpclust_dask.sources.schema.features import Selection
from lpclust_dask.sources.schema.kinds import describe, first_cells
from lpclust_dask.sources.schema.totals import refuse_totals
from lpclust_dask.sources.schema.vectors import is_text, to_rows

MIN_BATCH_ROWS = 256  # for tables of very many columns, where each column of a batch has a fixed cost
_VALUES_OF_KEPT_COLUMNS = 128  # no more than the least width, beyond which rows are found again by their ids


@dataclass(frozen=True)
class TableSchema:
    """Which columns of a table are read, and how they become rows. `inspect` makes one for all tasks."""

    selection: Selection
    layout: Layout
    options: ReadOptions
    kept: pa.Schema | None
    notations: Mapping[str, Notation]  # of the numbers that are text

    @property
    def row_values(self) -> int:
        """What a row counts for when rows are cut into runs. Kept columns may hold long text."""
        return max(self.layout.d, _VALUES_OF_KEPT_COLUMNS) if self.kept else self.layout.d

    def check(
        self,
        schema: pa.Schema,
        source: str,
        values: Mapping[str, Sequence[object]] | None = None,
        index: Collection[str] = (),
    ) -> None:
        """Stop if a further file lacks a chosen column, or has one that would have been chosen."""
        self.selection.require(schema.names, source)
        undecided = set(self.selection.undecided(schema.names))
        others = pa.schema([field for field in schema if field.name in undecided], schema.metadata)
        self.selection.refuse_late(describe(others, index, values), self.options, source)

    def extract(self, table: pa.RecordBatch, place: Place, mark: DecimalMark | None = None) -> RawBatch:
        """`mark` is that of the batch's own file, where the files need not be written alike."""
        selection = self.selection
        self._watch(table, place)
        if selection.is_vector:
            rows = to_rows(table.column(selection.features[0]), selection.features[0], self.layout.d, place)
        else:
            rows = self._numbers(table.select(selection.features), place, mark)
            if self.options.doubts and not place.row:
                refuse_totals(rows, place)
        weights = None
        if selection.weights:
            weights = self._numbers(table.select([selection.weights]), place, mark)[:, 0]
        batch = RawBatch(place, rows, weights, None if self.kept is None else _kept(table, self.kept, place))
        gaps = (*self.layout.gap_words, *(self.options.na_values or ()))
        return with_codes(batch, table.select(selection.categorical), gaps, mark)

    def batches(self, table: pa.RecordBatch, place: Place) -> Iterator[RawBatch]:
        """Extract a table of any length about a batch at a time."""
        step = max(BATCH_VALUES // (1 if self.layout.sparse else self.layout.d), MIN_BATCH_ROWS)
        for start in range(0, table.num_rows, step):
            yield self.extract(table.slice(start, step), place.after(start))

    def _watch(self, table: pa.RecordBatch, place: Place) -> None:
        """A column that was empty as far as was looked may have numbers here."""
        names = [name for name in self.selection.watched if name in table.schema.names]
        if names:
            values = {name: first_cells(table.column(name)) for name in names}
            filled = [name for name in names if values[name]]
            columns = describe(table.select(filled).schema, values=values)
            self.selection.refuse_late(columns, self.options, place.name)

    def _numbers(self, table: pa.RecordBatch, place: Place, mark: DecimalMark | None) -> Array:
        with suppress(InputError):  # at a column of text; any other fault is met again below
            return scalars(table, place)
        rows = np.empty((table.num_rows, table.num_columns))
        for at, (name, column) in enumerate(zip(table.schema.names, table.columns, strict=True)):
            if is_text(plain_type(column.type)):
                rows[:, at] = self._parsed(plain(column).to_pylist(), name, place, mark)
            else:
                rows[:, at] = scalars(table.select([at]), place)[:, 0]
        return rows

    def _parsed(self, cells: list[str | None], name: str, place: Place, mark: DecimalMark | None) -> Array:
        notation = self.notations.get(name) or notation_of([], self.options)
        if mark:
            notation = notation._replace(mark=mark)
        values, unread = notation.numbers(cells)
        if unread:
            row, cell = unread[0]
            fault = notation.fault(cell)
            if cell.strip() == name:
                fault = f"{cell[:40]!r} is not a number; this row repeats the header, so delete it"
            raise InputError(f"{place.after(row)}, column {name!r}: {fault}")
        return values


def _kept(table: pa.RecordBatch, schema: pa.Schema, place: Place) -> pa.Table:
    columns = []
    for field in schema:
        column = table.column(field.name)
        try:
            columns.append(column if column.type == field.type else converted(column, field.type))
        except pa.ArrowException:
            raise wrong_type(field.name, column.type, str(field.type), place) from None
    return pa.Table.from_arrays(columns, schema=schema)
