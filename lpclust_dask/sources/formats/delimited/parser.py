"""From the records of a CSV file to Arrow batches.

pyarrow parses each chunk. A chunk that it rejects is split in Python, which is slower but accepts blank
rows and comments, and can say which row does not fit.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.schema import cells
from lpclust_dask.schema.amounts import is_amount
from lpclust_dask.schema.batches import Place
from lpclust_dask.schema.buffers import text_column
from lpclust_dask.schema.written import starts_like_vector
from lpclust_dask.sources.formats.delimited import records
from lpclust_dask.sources.formats.delimited.dialect import Dialect


class Parsed(NamedTuple):
    table: pa.RecordBatch
    blank: Array | None = None  # as in a `RawBatch`


class Parser:
    """Reads some columns of one file as text, and the `numbers` among them as numbers where Arrow can.

    The `exact` ones are passed on as they are, so they must be valid text.
    """

    def __init__(
        self,
        dialect: Dialect,
        names: Sequence[str],
        numbers: Collection[str] = (),
        exact: Collection[str] = (),
    ) -> None:
        self._dialect = dialect
        self._exact = exact
        positions = {name: index for index, name in enumerate(dialect.names)}
        self._positions = {name: positions[name] for name in names if name in positions}
        self._texts = dict.fromkeys(self._positions, pa.string())
        self._numbers = {
            name: pa.bool_() if positions[name] in dialect.booleans else pa.float64() for name in numbers
        }
        self._blank_row = rb'[ \t"%s]+[\r\n]' % re.escape(dialect.delimiter.encode())

    def parse(self, text: bytes, place: Place) -> Parsed:
        text = self._tidy(text)
        table = self.with_arrow(text)
        return self.with_python(text, place) if table is None else Parsed(table)

    def _tidy(self, text: bytes) -> bytes:
        if self._dialect.has_bare_vectors:
            text = records.quote_vectors(text.decode("latin-1"), self._dialect.delimiter).encode("latin-1")
        return records.squeeze(text) if self._dialect.delimiter == " " else text

    def with_arrow(self, text: bytes) -> pa.RecordBatch | None:
        """A column of numbers shows a comment by failing, and a blank row by a null. Text shows neither."""
        if self._numbers:
            with suppress(pa.ArrowInvalid):
                table = self._read(text, self._texts | self._numbers)
                has_gaps = all(table[name].null_count for name in self._numbers)
                return None if has_gaps and _starts_a_line(self._blank_row, text) else _as_batch(table)
        if _starts_a_line(rb"#|" + self._blank_row, text):
            return None
        with suppress(pa.ArrowInvalid):
            return _as_batch(self._read(text, self._texts))
        return None

    def _read(self, text: bytes, types: Mapping[str, pa.DataType]) -> pa.Table:
        places = [str(self._positions[name]) for name in types]
        table = arrow_csv.read_csv(
            pa.BufferReader(text),
            arrow_csv.ReadOptions(
                column_names=list(map(str, range(len(self._dialect.names)))),
                use_threads=False,
                block_size=len(text) + 1,
            ),
            arrow_csv.ParseOptions(delimiter=self._dialect.delimiter, newlines_in_values=True),
            arrow_csv.ConvertOptions(
                column_types=dict(zip(places, types.values(), strict=True)),
                include_columns=places,
                null_values=list(cells.MISSING),
                decimal_point=self._dialect.mark.sign,
            ),
        )
        return table.rename_columns(list(types))

    def with_python(self, text: bytes, place: Place) -> Parsed:
        """As in pandas, a row of empty cells counts as a row, and an empty line does not."""
        width = len(self._dialect.names)
        rows: list[list[str]] = []
        blank = []
        for _, line, row in records.records(text.decode(errors="surrogateescape"), self._dialect.delimiter):
            is_blank = records.is_blank(row)
            fits = len(row) >= width and records.is_blank(row[width:])
            if records.is_blank([line]) and self._dialect.delimiter not in line:
                continue
            if not is_blank and self._is_comment(line, row, fits):
                continue
            if not is_blank and not fits:
                raise self._misfit(line, row, place.after(len(rows)))
            rows.append([""] * width if is_blank else row)
            blank.append(is_blank)
        columns = [
            self._column(name, [row[at] for row in rows], place) for name, at in self._positions.items()
        ]
        table = pa.RecordBatch.from_arrays(columns, list(self._positions))
        return Parsed(table, np.array(blank) if any(blank) else None)

    def _column(self, name: str, texts: list[str], place: Place) -> pa.Array:
        errors = "strict" if name in self._exact else "replace"
        try:
            return text_column([text.encode(errors=errors) for text in texts])
        except UnicodeError:
            raise InputError(f"column {name!r} of {place.name} is not UTF-8; give its `encoding`") from None

    def refuse_units_row(self, features: Collection[str], place: Place, may_drop: bool) -> None:
        """It passes only as a comment, or as a row without values that will be dropped."""
        line = self._dialect.units_row
        if line is None or not features or len(line.cells) < len(self._dialect.names):
            return
        words = [name for name in features if line.cells[self._positions[name]] not in cells.MISSING]
        if (words and self._is_comment(line.text, line.cells, fits=True)) or (may_drop and not words):
            return
        raise InputError(
            f"{place}, column {next(iter(words or features))!r}: the row {line.text[:40]!r} looks like a "
            "second header row or a row of units; delete it, or start it with '# '"
        )

    def _is_comment(self, line: str, row: list[str], fits: bool) -> bool:
        """A row may start with '#' too, as a colour or a spreadsheet's error does. Then it has its values."""
        if not line.startswith("#") or row[0].strip() in cells.MISSING:
            return False
        if not fits:
            return True
        valued = self._dialect.valued
        return (0 in valued or line.startswith("# ")) and not all(_is_value(row[at].strip()) for at in valued)

    def _misfit(self, line: str, row: list[str], place: Place) -> InputError:
        return InputError(
            f"{place}: {line[:40]!r} has {len(row)} cells, but the table has {len(self._dialect.names)}; "
            "correct the row, or give the file's `delimiter` and `decimal`"
        )


def _starts_a_line(pattern: bytes, text: bytes) -> bool:
    """A search that starts with a literal is many times as fast as one that looks behind."""
    line_ends = (end for end in (b"\n", b"\r") if end in text)
    return bool(re.match(pattern, text)) or any(
        re.search(end + b"(?:%s)" % pattern, text) for end in line_ends
    )


def _as_batch(table: pa.Table) -> pa.RecordBatch | None:
    return table.combine_chunks().to_batches()[0] if table.num_rows else None


def _is_value(cell: str) -> bool:
    return (
        cell in cells.MISSING
        or is_amount(cell)
        or starts_like_vector(cell)
        or bool(re.match(r"[-+.\d]", cell))
        or cell in cells.BOOLEANS
    )
