"""JSON Lines: one object on each line, whose keys are the columns.

pyarrow parses each chunk. A chunk that it rejects is read again in Python, which can say which line is wrong.
"""

from __future__ import annotations

import codecs
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from glob import has_magic
from itertools import islice

import pyarrow as pa
from pyarrow import json as arrow_json

from lpclust_dask.errors import InputError
from lpclust_dask.records import nests_deeper
from lpclust_dask.sources.batches import WHOLE_FILE, Place, RawBatch, SegmentPosition
from lpclust_dask.sources.features import Column, Kind
from lpclust_dask.sources.formats.reader import Reader
from lpclust_dask.sources.formats.text import (
    MAX_COLUMNS,
    can_seek,
    detect_encoding,
    read_head,
    read_lines,
    read_segment,
    too_many_columns,
    whole_records,
)
from lpclust_dask.sources.options import ReadOptions
from lpclust_dask.sources.tables import SAMPLE_VALUES, Extractor, describe
from lpclust_dask.sources.tables.kinds import UNFIT, type_of_values
from lpclust_dask.sources.tables.written import VECTOR_IN_TEXT
from lpclust_dask.store.files import OpenFile

HEAD_LINES = 1000
MAX_DEPTH = 64  # of objects and lists in one another; Arrow needs far more than linear memory to type them


@dataclass(frozen=True)
class JsonLinesReader(Reader):
    extractor: Extractor
    schema: pa.Schema  # of the keys that are read

    @classmethod
    def recognises(cls, head: bytes, options: ReadOptions) -> bool:
        text = head[:256].decode(detect_encoding(head, options.encoding), "ignore")
        return re.match(r'[\ufeff\s]*\{\s*"[^"]*"\s*:', text) is not None

    @classmethod
    def inspect(cls, file: OpenFile, options: ReadOptions, or_empty: bool) -> Reader | None:
        sample = _head(file, options)
        if not sample.num_columns:
            return None
        if len(options.wanted) == 1 and not has_magic(options.wanted[0]):
            sample = _with_value(options.wanted[0], sample, file, options)
        schema = sample.schema

        def heads(names: list[str]) -> Iterator[pa.RecordBatch]:
            yield sample.select(names)
            # Only a column without a value so far gets here. Its vectors may be lists or text.
            for place, lines in _lines(file, WHOLE_FILE, options):
                yield _sample(_objects(lines, place), names)

        extractor = Extractor.inspect(schema, heads, options, file.name)
        return cls(options, extractor.layout, extractor, _wanted(schema, extractor))

    def can_share(self, file: OpenFile) -> bool:
        return can_seek(file, _encoding(file, self.options))

    def count(self, file: OpenFile, segment: SegmentPosition) -> int:
        return sum(len(lines) for _, lines in _lines(file, segment, self.options))

    def batches(self, file: OpenFile, segment: SegmentPosition) -> Iterator[RawBatch]:
        is_default = not self.layout.vector and not self.options.wanted
        for place, lines in _lines(file, segment, self.options):
            if not segment.index and not place.row:
                self._check(lines[:SAMPLE_VALUES], place)
            if is_default:  # the first lines may have had no vector
                self._check(_first_matching(VECTOR_IN_TEXT, lines), place, only=Kind.VECTOR)
            table = self._with_arrow(lines)
            if table is None:
                table = self._with_python(lines, place)
            yield self.extractor.extract(table, place)

    def _check(self, lines: list[bytes], place: Place, only: Kind | None = None) -> None:
        """A key that is absent is a missing value, but one that is new may be a feature."""
        sample = _sample(_objects(lines, place, strict=False))
        values = {
            name: column.drop_null().to_pylist()
            for name, column in zip(sample.schema.names, sample.columns, strict=True)
        }
        found = {name: kind for name, kind in describe(sample.schema, values=values) if only in (None, kind)}
        found.update(describe(self.schema))
        columns = [Column(name, kind) for name, kind in found.items()]
        self.extractor.selection.check(columns, self.options, place.name)

    def _with_arrow(self, lines: list[bytes]) -> pa.RecordBatch | None:
        if not all(line.startswith(b"{") for line in lines):
            return None
        text = b"\n".join(lines)
        try:
            table = arrow_json.read_json(
                pa.BufferReader(text),
                arrow_json.ReadOptions(use_threads=False, block_size=len(text) + 1),
                arrow_json.ParseOptions(explicit_schema=self.schema, unexpected_field_behavior="ignore"),
            )
            table.validate(full=True)
        except pa.ArrowException:
            return None
        return table.combine_chunks().to_batches()[0] if table.num_rows == len(lines) else None

    def _with_python(self, lines: list[bytes], place: Place) -> pa.RecordBatch:
        objects = _objects(lines, place)
        selection = self.extractor.selection
        columns = []
        for field in self.schema:
            values = [found.get(field.name) for found in objects]
            if field.name in selection.keep + selection.categorical and field.type == pa.string():
                values = [v if v is None or isinstance(v, str) else json.dumps(v) for v in values]
            # Whether vectors are lists or text may not have shown in the first lines.
            is_vector = field.name == self.layout.vector
            columns.append(_column(values, _type(values) if is_vector else field.type, field.name, place))
        return pa.RecordBatch.from_arrays(columns, self.schema.names)


def _lines(
    file: OpenFile, segment: SegmentPosition, options: ReadOptions
) -> Iterator[tuple[Place, list[bytes]]]:
    place, chunks = read_segment(file, segment, encoding=_encoding(file, options))
    for text in whole_records(chunks, file.name):
        if lines := _split(text):
            yield place, lines
            place = place.after(len(lines))


def _split(text: bytes) -> list[bytes]:
    return list(filter(None, map(bytes.strip, text.removeprefix(codecs.BOM_UTF8).splitlines())))


def _encoding(file: OpenFile, options: ReadOptions) -> str:
    return detect_encoding(read_head(file, 1 << 12), options.encoding)


def _head(file: OpenFile, options: ReadOptions) -> pa.RecordBatch:
    lines = _split(read_lines(file, SAMPLE_VALUES, _encoding(file, options)))
    return _sample(_objects(lines[:HEAD_LINES], Place(file.name)))


def _with_value(name: str, head: pa.RecordBatch, file: OpenFile, options: ReadOptions) -> pa.RecordBatch:
    """Return a sample in which this key has a value, if there is one in the file."""
    if name in head.schema.names and not pa.types.is_null(head.schema.field(name).type):
        return head
    has_value = re.compile(rb'"%s"\s*:\s*[-"\[\d]' % re.escape(name.encode(errors="replace")))
    for place, lines in _lines(file, WHOLE_FILE, options):
        if found := _first_matching(has_value, lines):
            return _sample([*_objects(found, place, strict=False), *head.slice(0, 1).to_pylist()])
    return head


def _first_matching(pattern: re.Pattern[bytes], lines: list[bytes]) -> list[bytes]:
    return list(islice(filter(pattern.search, lines), SAMPLE_VALUES))


def _sample(objects: list[dict[str, object]], names: list[str] | None = None) -> pa.RecordBatch:
    """A value of another type than most in its column is left for the task that reads it to report."""
    names = names or list(dict.fromkeys(key for found in objects for key in found))
    columns = []
    for name in names:
        values = [found.get(name) for found in objects]
        kind = _type(values)
        try:
            columns.append(pa.array(values, kind))
        except UNFIT:
            columns.append(pa.array([value if _fits(value, kind) else None for value in values], kind))
    return pa.RecordBatch.from_arrays(columns, names)


def _type(values: list[object]) -> pa.DataType:
    kind = type_of_values(values)
    return pa.null() if kind == pa.list_(pa.null()) else kind  # empty lists tell nothing


def _wanted(schema: pa.Schema, extractor: Extractor) -> pa.Schema:
    """A feature that is whole at first may have a fraction later."""
    selection = extractor.selection
    fields = {}
    for name in selection.keep + selection.categorical:
        kind = schema.field(name).type
        fields[name] = pa.string() if pa.types.is_null(kind) else kind
    for name in selection.numeric:
        fields[name] = _with_floats(schema.field(name).type)
    return pa.schema(fields)


def _with_floats(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_list(kind):
        return pa.list_(_with_floats(kind.value_type))
    return pa.float64() if pa.types.is_integer(kind) or pa.types.is_null(kind) else kind


def _objects(lines: list[bytes], place: Place, strict: bool = True) -> list[dict[str, object]]:
    objects = []
    keys: set[str] = set()
    for row, line in enumerate(lines):
        try:
            found = json.loads(line.decode(errors="replace"))
        except RecursionError:
            raise _too_deep(place.after(row)) from None
        except ValueError:
            found = None
        if isinstance(found, dict):
            if line.count(b"{") + line.count(b"[") > MAX_DEPTH and nests_deeper(found, MAX_DEPTH):
                raise _too_deep(place.after(row))
            keys.update(found)
            if len(keys) > MAX_COLUMNS:
                raise too_many_columns(place.name)
            objects.append(found)
        elif strict:
            raise InputError(
                f"{place.after(row)}: {line[:40].decode(errors='replace')!r} is not a whole JSON object; "
                "JSON Lines has one on each line"
            )
    return objects


def _too_deep(place: Place) -> InputError:
    return InputError(f"{place}: the JSON nests over {MAX_DEPTH} levels deep; flatten or remove that key")


def _column(values: list[object], kind: pa.DataType, name: str, place: Place) -> pa.Array:
    if pa.types.is_null(kind):
        kind = pa.list_(pa.float64())
    if kind == pa.float64():
        values = [
            float(value) if isinstance(value, int) and abs(value) < 1e300 else value for value in values
        ]
    for row, value in enumerate(values):
        if not _fits(value, kind):
            raise InputError(
                f"{place.after(row)}, column {name!r}: {json.dumps(value)[:40]} is not of the column's type, "
                f"{kind}; correct it, or leave the column out with `exclude`"
            )
    return pa.array(values, kind)


def _fits(value: object, kind: pa.DataType) -> bool:
    if isinstance(value, float) and pa.types.is_integer(kind):  # Arrow would drop the fraction
        return False
    try:
        pa.scalar(value, kind)
    except UNFIT:
        return False
    return True
