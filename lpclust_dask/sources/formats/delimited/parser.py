"""From the records of a CSV file to batches.

pyarrow parses each chunk. A chunk that it rejects is read again in Python, which is slower but
accepts blank rows, comments and odd spacing, and can say exactly which cell is wrong.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.sources import tables
from lpclust_dask.sources.batches import Place, RawBatch
from lpclust_dask.sources.features import Selection
from lpclust_dask.sources.formats.delimited import records
from lpclust_dask.sources.formats.delimited.dialect import Dialect
from lpclust_dask.sources.tables import cells
from lpclust_dask.sources.tables.amounts import Notation
from lpclust_dask.sources.tables.codes import with_codes
from lpclust_dask.sources.tables.written import starts_like_vector


class Parser:
    """Turns the records of one file into batches."""

    def __init__(self, dialect: Dialect, selection: Selection, units: Mapping[str, str], d: int) -> None:
        self.dialect = dialect
        self.selection = selection
        self.d = d
        positions = {column.name: index for index, column in enumerate(dialect.columns)}
        self.numeric = [positions[name] for name in selection.numeric]
        self.vector = self.numeric.pop(0) if selection.is_vector else None
        self.texts = {name: positions[name] for name in selection.keep + selection.categorical}
        self.notations = {
            i: Notation(dialect.decimal, dialect.is_certain, units.get(dialect.columns[i].name, ""))
            for i in self.numeric
        }
        self.amounts = {positions[name] for name in {*units, *dialect.amounts} if name in selection.numeric}
        self.blank_row = re.compile(rb'(?<![^\r\n])[ \t"%s]+[\r\n]' % re.escape(dialect.delimiter.encode()))

    def parse(self, text: bytes, place: Place) -> RawBatch:
        text = self._tidy(text)
        if self.vector is not None:  # records are few and long, and Arrow parses what is in them
            values, rows = self._records(text, place)
            vectors = tables.to_rows(self._vectors(rows), self.selection.features[0], self.d, place)
            weights = values[:, 0] if self.numeric else None
            return RawBatch(place, vectors, weights, self._text_table(rows, place))
        values, texts = self.with_arrow(text, place) or self.with_python(text, place)
        batch = (
            RawBatch(place, values[:, :-1], values[:, -1])
            if self.selection.weights
            else RawBatch(place, values)
        )
        if texts is None:
            return batch
        kept = texts.select(self.selection.keep) if self.selection.keep else None
        return with_codes(batch._replace(kept=kept), texts.select(self.selection.categorical))

    def refuse_units_row(self, place: Place, may_drop: bool) -> None:
        """It passes only as a comment, or as a row without values that will be dropped."""
        line = self.dialect.units_row
        if line is None or not self.numeric or len(line.cells) < len(self.dialect.columns):
            return
        words = [i for i in self.numeric if line.cells[i] not in cells.MISSING]
        if (words and self._is_comment(line.text, line.cells, fits=True)) or (may_drop and not words):
            return
        index = (words or self.numeric)[0]
        raise InputError(
            f"{place}, column {self.dialect.columns[index].name!r}: the row {line.text[:40]!r} looks like a "
            "second header row or a row of units; delete it, or start it with '# '"
        )

    def first_width(self, chunks: Iterable[bytes], place: Place) -> int | None:
        for text in chunks:
            _, rows = self._records(self._tidy(text), place)
            column = self._vectors(rows)
            if width := tables.first_width([column], self.selection.features[0], place):
                return width
            place = place.after(len(column))
        return None

    def _tidy(self, text: bytes) -> bytes:
        if self.dialect.has_bare_vectors:
            text = records.quote_vectors(text.decode("latin-1"), self.dialect.delimiter).encode("latin-1")
        return records.squeeze(text) if self.dialect.delimiter == " " else text

    def _vectors(self, rows: list[list[str]]) -> pa.Array:
        assert self.vector is not None
        return pa.array([row[self.vector].encode(errors="replace") for row in rows], pa.large_string())

    def with_arrow(self, text: bytes, place: Place) -> tuple[Array, pa.Table | None] | None:
        if not self.numeric:  # Arrow takes no columns to mean all
            return None
        try:
            numbers = self._numbers(text, place)
            texts = self._texts(text) if self.texts else None
        except (pa.ArrowInvalid, InputError):
            return None
        has_gaps = bool(self.amounts) or all(column.null_count for column in numbers.columns)
        if not numbers.num_rows or (has_gaps and self.blank_row.search(text)):
            return None
        values = tables.scalars(numbers.combine_chunks().to_batches()[0], place)
        return values.astype(np.float64, copy=False), texts

    def _texts(self, text: bytes) -> pa.Table:
        return self._read(text, dict.fromkeys(self.texts.values(), pa.string())).rename_columns(
            list(self.texts)
        )

    def _numbers(self, text: bytes, place: Place) -> pa.Table:
        types = {i: pa.bool_() if i in self.dialect.booleans else pa.float64() for i in self.numeric}
        table = self._read(text, types | dict.fromkeys(self.amounts, pa.string()))
        for index in self.amounts:
            at = self.numeric.index(index)
            name = self.dialect.columns[index].name
            table = table.set_column(
                at, name, pa.array(self.notations[index].numbers(table[at], name, place))
            )
        return table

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
        values, rows = self._records(text, place)
        return values, self._text_table(rows, place)

    def _records(self, text: bytes, place: Place) -> tuple[Array, list[list[str]]]:
        """Return the numbers and the cells of the records that are data."""
        width = len(self.dialect.columns)
        values: list[list[float | None]] = []
        rows: list[list[str]] = []
        for _, line, row in records.records(text.decode(errors="surrogateescape"), self.dialect.delimiter):
            if records.is_blank(row):
                continue
            fits = len(row) >= width and records.is_blank(row[width:])
            numbers = []
            if fits:
                numbers = [self.notations[i].number(row[i]) for i in self.numeric]
            if fits and self._is_remark(line, row):
                continue
            if fits and None not in numbers:
                values.append(numbers)
                rows.append(row)
            elif not self._is_comment(line, row, fits):
                here = place.after(len(values))
                raise self._not_a_number(row, numbers, here) if fits else self._misfit(line, row, here)
        return np.array(values, np.float64).reshape(len(rows), len(self.numeric)), rows

    def _is_comment(self, line: str, row: list[str], fits: bool) -> bool:
        """A row may start with '#' too, as a colour or a spreadsheet's error does."""
        if not line.startswith("#") or row[0].strip() in cells.MISSING:
            return False
        return not fits or 0 in self.numeric or line.startswith("# ")

    def _is_remark(self, line: str, row: list[str]) -> bool:
        """A comment with as many cells as a row has no vector."""
        if self.vector is None or not line.startswith("# "):
            return False
        cell = row[self.vector]
        return not starts_like_vector(cell.strip()) and not re.match(r"\s*[-+.\d]", cell)

    def _text_table(self, rows: list[list[str]], place: Place) -> pa.Table | None:
        if not self.texts:
            return None
        try:
            columns = [pa.array([row[i] for row in rows], pa.string()) for i in self.texts.values()]
        except UnicodeError:
            raise InputError(
                f"a column in `keep` or `categorical` of {place.name} is not UTF-8; give its `encoding`"
            ) from None
        return pa.Table.from_arrays(columns, list(self.texts))

    def _misfit(self, line: str, row: list[str], place: Place) -> InputError:
        return InputError(
            f"{place}: {line[:40]!r} has {len(row)} cells, but the table has {len(self.dialect.columns)}; "
            "correct the row, or give the file's `delimiter` and `decimal`"
        )

    def _not_a_number(self, row: list[str], numbers: list[float | None], place: Place) -> InputError:
        index = self.numeric[numbers.index(None)]
        cell = row[index]
        fault = self.notations[index].fault(cell)
        if all(row[i].strip() == self.dialect.columns[i].name for i in self.numeric):
            fault = f"{cell[:40]!r} is not a number; this row repeats the header, so delete it"
        return InputError(f"{place}, column {self.dialect.columns[index].name!r}: {fault}")
