"""CSV and its relatives.

pyarrow parses each chunk. A chunk that it rejects is read again in Python, which is slower but
accepts blank rows, comments and odd spacing, and can say exactly which cell is wrong.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.sources import tables
from lpclust_dask.sources.batches import Batch, Part, Place
from lpclust_dask.sources.features import Selection, select
from lpclust_dask.sources.formats import Reader, cells
from lpclust_dask.sources.formats.dialect import Dialect, sniff
from lpclust_dask.sources.formats.text import last_line_end, read_part, whole_records
from lpclust_dask.sources.options import ReadOptions
from lpclust_dask.store.files import OpenFile

_TOTAL = re.compile(rb"\W*(grand total|totals?|sum|summe|gesamt)\b", re.IGNORECASE)


@dataclass(frozen=True)
class CsvReader(Reader):
    selection: Selection

    @classmethod
    def inspect(cls, file: OpenFile, options: ReadOptions, or_empty: bool) -> Reader | None:
        dialect = sniff(file, options)
        if dialect is None or (dialect.start is None and not or_empty):
            return None
        if dialect.start is None and dialect.delimiter == " " and not (options.header or options.delimiter):
            raise InputError(
                f"{file.name} has no rows, and its words may be a message; if not, pass --header"
            )
        selection = select(dialect.columns, options, file.name, has_rows=dialect.start is not None)
        return cls(options, selection.layout(notes=dialect.notes), selection)

    def batches(self, file: OpenFile, part: Part) -> Iterator[Batch]:
        dialect = sniff(file, self.options)  # files of one folder need not be written alike
        if dialect is None:
            return
        self.selection.check(dialect.columns, self.options, file.name)
        if dialect.start is None:
            return
        parser = Parser(dialect, self.selection, is_certain=self.options.decimal is not None)
        place, chunks = read_part(file, part, dialect.start, dialect.encoding, not dialect.has_line_breaks)
        for text in whole_records(
            chunks, file.name, partial(cells.last_record_end, delimiter=dialect.delimiter)
        ):
            batch = parser.parse(text, place)
            if not place.row:
                _refuse_totals(text, batch)
            yield batch
            place = place.after(batch.rows.shape[0])


def _refuse_totals(text: bytes, batch: Batch) -> None:
    """Stop at a spreadsheet's closing row of sums, which would look like one far outlier."""
    if batch.rows.shape[0] < 3 or not _TOTAL.match(text, last_line_end(text.rstrip(b'\r\n\t ,;|"'))):
        return
    last = batch.rows[-1]
    with np.errstate(all="ignore"):
        is_sum = (last != 0) & np.isclose(np.nansum(batch.rows[:-1], axis=0), last, rtol=1e-3, atol=0)
    if is_sum.any():
        raise InputError(
            f"{batch.place.after(len(batch.rows) - 1)} is the total of the rows above; delete it"
        )


class Parser:
    """Turns the records of one file into batches."""

    def __init__(self, dialect: Dialect, selection: Selection, is_certain: bool) -> None:
        self.dialect, self.selection, self.is_certain = dialect, selection, is_certain
        positions = {column.name: index for index, column in enumerate(dialect.columns)}
        self.numeric = [positions[name] for name in selection.numeric]
        self.kept = [positions[name] for name in selection.keep]
        self.blank_row = re.compile(rb'(?<![^\r\n])[ \t"%s]+[\r\n]' % re.escape(dialect.delimiter.encode()))

    def parse(self, text: bytes, place: Place) -> Batch:
        if self.dialect.delimiter == " ":
            text = cells.squeeze(text)
        values, kept = self.with_arrow(text, place) or self.with_python(text, place)
        if self.selection.weights:
            return Batch(place, values[:, :-1], values[:, -1], kept)
        return Batch(place, values, None, kept)

    def with_arrow(self, text: bytes, place: Place) -> tuple[Array, pa.Table | None] | None:
        types = {i: pa.bool_() if i in self.dialect.booleans else pa.float64() for i in self.numeric}
        try:
            numbers = self._read(text, types)
            kept = self._read(text, dict.fromkeys(self.kept, pa.string())) if self.kept else None
        except pa.ArrowInvalid:
            return None
        has_gaps = all(column.null_count for column in numbers.columns)
        if not numbers.num_rows or (has_gaps and self.blank_row.search(text)):
            return None
        values = tables.scalars(numbers.combine_chunks().to_batches()[0], place).astype(
            np.float64, copy=False
        )
        return values, None if kept is None else kept.rename_columns(self.selection.keep)

    def _read(self, text: bytes, types: dict[int, pa.DataType]) -> pa.Table:
        names = [str(index) for index in range(len(self.dialect.columns))]
        return arrow_csv.read_csv(
            pa.BufferReader(text),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
            arrow_csv.ParseOptions(delimiter=self.dialect.delimiter, newlines_in_values=True),
            arrow_csv.ConvertOptions(
                column_types={names[index]: kind for index, kind in types.items()},
                include_columns=[names[index] for index in types],
                null_values=list(cells.MISSING),
                decimal_point=self.dialect.decimal,
            ),
        )

    def with_python(self, text: bytes, place: Place) -> tuple[Array, pa.Table | None]:
        width, decimal = len(self.dialect.columns), self.dialect.decimal
        values: list[list[float | None]] = []
        kept: list[list[str]] = []
        for _, line, row in cells.records(text.decode(errors="surrogateescape"), self.dialect.delimiter):
            if cells.is_blank(row):
                continue
            fits = len(row) >= width and cells.is_blank(row[width:])
            numbers = (
                [cells.to_number(row[i], decimal, self.is_certain) for i in self.numeric] if fits else []
            )
            if fits and None not in numbers:
                values.append(numbers)
                kept.append([row[i] for i in self.kept])
            elif not self._is_comment(line, row, fits):
                here = place.after(len(values))
                raise self._not_a_number(row, numbers, here) if fits else self._misfit(line, row, here)
        return np.array(values, np.float64).reshape(-1, len(self.numeric)), self._kept_table(kept, place)

    def _is_comment(self, line: str, row: list[str], fits: bool) -> bool:
        """A row may start with '#' too, as a colour or a spreadsheet's error does."""
        if not line.startswith("#") or row[0].strip() in cells.MISSING:
            return False
        return not fits or 0 in self.numeric or line.startswith("# ")

    def _kept_table(self, rows: list[list[str]], place: Place) -> pa.Table | None:
        if not self.kept:
            return None
        try:
            columns = [pa.array([row[i] for row in rows], pa.string()) for i in range(len(self.kept))]
        except UnicodeError:
            raise InputError(f"a --keep column of {place.name} is not UTF-8; give its --encoding") from None
        return pa.Table.from_arrays(columns, self.selection.keep)

    def _misfit(self, line: str, row: list[str], place: Place) -> InputError:
        return InputError(
            f"{place}: {line[:40]!r} has {len(row)} cells, but the table has {len(self.dialect.columns)}; "
            "correct the row, or see --delimiter and --decimal"
        )

    def _not_a_number(self, row: list[str], numbers: list[float | None], place: Place) -> InputError:
        index = self.numeric[numbers.index(None)]
        cell, advice = row[index], "correct it, or leave the column out with --exclude"
        if any(cells.to_number(cell, mark, is_certain=True) is not None for mark in ".,"):
            advice = "say which mark is the decimal one with --decimal . or --decimal ,"
        return InputError(
            f"{place}, column {self.dialect.columns[index].name!r}: {cell[:40]!r} is not a number; {advice}"
        )
