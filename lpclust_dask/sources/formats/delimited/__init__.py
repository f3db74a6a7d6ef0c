"""CSV and its relatives."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
import pyarrow as pa

from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import Place, RawBatch
from lpclust_dask.schema.first_rows import Table
from lpclust_dask.schema.inspection import inspect
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.table import TableSchema
from lpclust_dask.schema.totals import column_sums, refuse_totals
from lpclust_dask.sources.formats.delimited import records
from lpclust_dask.sources.formats.delimited.dialect import Dialect, sniff
from lpclust_dask.sources.formats.delimited.parser import Parser
from lpclust_dask.sources.formats.reader import Reader
from lpclust_dask.sources.formats.text import (
    can_seek,
    encoding_of,
    last_line_end,
    read_segment,
    whole_records,
)
from lpclust_dask.sources.source import WHOLE_FILE, SegmentPosition
from lpclust_dask.store.files import OpenFile

_TOTAL = re.compile(rb"\W*(grand total|totals?|sum|summe|gesamt)\b", re.IGNORECASE)


@dataclass(frozen=True)
class CsvReader(Reader):
    schema: TableSchema

    @classmethod
    def recognises(cls, head: bytes, options: ReadOptions) -> bool:
        return True

    @classmethod
    def inspect(cls, file: OpenFile, options: ReadOptions, or_empty: bool) -> Reader | None:
        dialect = sniff(file, options)
        if dialect is None:
            return None
        has_rows = dialect.start is not None
        if not has_rows and not or_empty:
            return None
        if not has_rows and dialect.delimiter == " " and not (options.header or options.delimiter):
            raise InputError(
                f"{file.name} has no rows, and its words may be a message; if not, pass `header=True`"
            )
        schema = inspect(_table(file, dialect), options).keeping_numbers()
        _refuse_doubtful_marks(dialect, schema, file.name)
        return cls(options, replace(schema, notes=(*dialect.notes, *schema.notes)))

    def can_share(self, file: OpenFile) -> bool:
        dialect = sniff(file, self.options)
        return dialect is None or (not dialect.has_line_breaks and can_seek(file, dialect.encoding))

    def batches(self, file: OpenFile, segment: SegmentPosition) -> Iterator[RawBatch]:
        dialect = sniff(file, self.options)  # files of one folder need not be written alike
        if dialect is None:
            return
        values = dict(zip(dialect.names, dialect.first_cells, strict=True))
        self.schema.check(_all_text(dialect), file.name, values, dialect.index)
        _refuse_doubtful_marks(dialect, self.schema, file.name)
        if dialect.start is None:
            return
        scalars = self.schema.with_numbers if self.schema.is_table else self.schema.with_numbers[1:]
        scalars = tuple(self.schema.stored(scalars))
        exact = {*self.schema.keep, *self.schema.described, *self.schema.categorical}
        plain = set(scalars).difference(exact, dict(self.schema.units))
        parser = Parser(dialect, self.schema.needed, plain, exact)
        if not segment.index:
            parser.refuse_units_row(scalars, Place(file.name), may_drop=self.options.missing == "drop")
        place, chunks = _chunks(file, segment, dialect)
        sums = np.zeros(len(self.schema.features))
        for text in chunks:
            table, blank = parser.parse(text, place)
            batch = self.schema.extract(table, place, dialect.mark)._replace(blank=blank)
            if self.schema.is_table and segment.count == 1:
                numbers = batch.rows[:, : len(sums)]
                refuse_totals(numbers, place, sums, is_labelled=_ends_with_a_total(text))
                sums += column_sums(numbers)
            yield batch._replace(rows=batch.rows.astype(np.float64, copy=False))
            place = place.after(table.num_rows)


def _table(file: OpenFile, dialect: Dialect) -> Table:
    place, chunks = _chunks(file, WHOLE_FILE, dialect)
    first = list(islice(chunks, 0 if dialect.start is None else 1))

    def heads(names: list[str]) -> Iterator[pa.RecordBatch]:
        parser = Parser(dialect, names)
        here = place
        for text in chain(first, _after_the_first(file, dialect)):
            table, blank = parser.parse(text, here)
            yield table if blank is None else table.take(pa.array(np.arange(len(blank)), mask=blank))
            here = here.after(table.num_rows)

    has_rows = dialect.start is not None
    return Table(
        file.name,
        _all_text(dialect),
        heads,
        has_rows=has_rows,
        is_all_text=True,
        index=dialect.index,
        mark=dialect.mark,
    )


def _after_the_first(file: OpenFile, dialect: Dialect) -> Iterator[bytes]:
    _, chunks = _chunks(file, WHOLE_FILE, dialect)
    yield from islice(chunks, 1, None)


def _all_text(dialect: Dialect) -> pa.Schema:
    return pa.schema([(name, pa.string()) for name in dialect.names])


def _refuse_doubtful_marks(dialect: Dialect, schema: TableSchema, name: str) -> None:
    for column in (*schema.with_numbers, *schema.averaged):
        if column not in dict(schema.units) and (cell := dialect.doubtful.get(column)):
            raise InputError(
                f"{name}, column {column!r}: {cell!r} could be a fraction or thousands; "
                'pass `decimal="."` or `decimal=","`'
            )


def _ends_with_a_total(text: bytes) -> bool:
    return _TOTAL.match(text, last_line_end(text.rstrip(b'\r\n\t ,;|"'))) is not None


def _chunks(file: OpenFile, segment: SegmentPosition, dialect: Dialect) -> tuple[Place, Iterator[bytes]]:
    def last_end(text: bytes) -> int:
        end = records.last_record_end(text, dialect.delimiter)
        while dialect.has_bare_vectors:
            before = records.before_open_vector(text[:end])
            if len(before) == end:
                break
            end = records.last_record_end(before, dialect.delimiter)
        return end

    place, chunks = read_segment(
        file, segment, dialect.start or 0, dialect.encoding, not dialect.has_line_breaks
    )
    texts = whole_records(chunks, file.name, last_end)
    if dialect.starts_as_ascii:  # so a chunk with an accent is the first to show the encoding
        texts = (text if text.isascii() else text.decode(encoding_of(text)).encode() for text in texts)
    return place, texts
