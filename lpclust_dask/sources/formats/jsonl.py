"""JSON Lines: one object on each line, whose keys are the columns.

pyarrow parses each chunk. A chunk that it rejects is read again in Python, which can say which line is wrong.
"""

from __future__ import annotations

import codecs
import json
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from glob import has_magic
from itertools import chain, islice

import pyarrow as pa
from pyarrow import json as arrow_json

from lpclust_dask.errors import InputError
from lpclust_dask.records import nests_deeper
from lpclust_dask.schema.batches import Place, RawBatch
from lpclust_dask.schema.first_rows import Table
from lpclust_dask.schema.inspection import inspect
from lpclust_dask.schema.kinds import FIRST_VECTORS, UNFIT, describe, first_cells, type_of_values
from lpclust_dask.schema.options import ALL, ReadOptions
from lpclust_dask.schema.table import TableSchema
from lpclust_dask.sources.formats.reader import Reader
from lpclust_dask.sources.formats.text import (
    MAX_COLUMNS,
    can_seek,
    encoding_of,
    read_head,
    read_lines,
    read_segment,
    too_many_columns,
    whole_records,
)
from lpclust_dask.sources.source import WHOLE_FILE, SegmentPosition
from lpclust_dask.store.files import OpenFile

HEAD_LINES = 1000
_FEW_KEYS = 16
MAX_DEPTH = 64  # of objects and lists in one another; Arrow needs far more than linear memory to type them

_KEY_WITH_DIGITS = re.compile(rb'"([^"]*+)"\s*+:[^,\d:]{0,8}+\d')  # whose value may be a number or a vector


@dataclass(frozen=True)
class JsonLinesReader(Reader):
    schema: TableSchema
    types: pa.Schema  # of the keys that are read

    @classmethod
    def recognises(cls, head: bytes, options: ReadOptions) -> bool:
        text = head[:256].decode(encoding_of(head, options.encoding), "ignore")
        return re.match(r'[\ufeff\s]*\{\s*"[^"]*"\s*:', text) is not None

    @classmethod
    def inspect(cls, file: OpenFile, options: ReadOptions, or_empty: bool) -> Reader | None:
        sample = _head(file, options)
        if not sample.num_columns:
            return None
        for name in options.wanted + options.exclude + options.set_aside:
            if not has_magic(name):
                sample = _with_value(name, sample, file, options)
        schema = sample.schema

        def rows(names: list[str]) -> Iterator[pa.RecordBatch]:
            for place, lines in _lines(file, WHOLE_FILE, options):
                for start in range(0, len(lines), HEAD_LINES):
                    yield _sample(_objects(lines[start : start + HEAD_LINES], place.after(start)), names)

        def heads(names: list[str]) -> Iterator[pa.RecordBatch]:
            """Only a column without a value so far needs more than the sample."""
            return chain([sample.select(names)], rows(names))

        chosen = inspect(Table(file.name, schema, heads, rows), options).keeping_numbers()
        return cls(options, chosen, _wanted(schema, chosen))

    def can_share(self, file: OpenFile) -> bool:
        return can_seek(file, _encoding(file, self.options))

    def count(self, file: OpenFile, segment: SegmentPosition) -> int:
        return sum(len(lines) for _, lines in _lines(file, segment, self.options))

    def batches(self, file: OpenFile, segment: SegmentPosition) -> Iterator[RawBatch]:
        may_gain_columns = self.schema.is_table and any(map(has_magic, self.options.wanted or "*"))
        known = {name.encode(errors="replace") for name in self.schema.decided}
        for place, lines in _lines(file, segment, self.options):
            if may_gain_columns:
                known |= self._check_new_keys(lines, known, place)
            table = self._with_arrow(lines)
            if table is None:
                table = self._with_python(lines, place)
            yield self.schema.extract(table, place)

    def _check_new_keys(self, lines: list[bytes], known: set[bytes], place: Place) -> set[bytes]:
        """Return the keys that are new and harmless. One that is absent is only a missing value."""
        text = b"\n".join(lines)
        new = set() if _has_only(known, text) else set(_KEY_WITH_DIGITS.findall(text)) - known
        if not new:
            return new
        counts: Counter[bytes] = Counter()
        telling = []
        for line in lines:
            keys = new.intersection(_KEY_WITH_DIGITS.findall(line))
            if any(counts[key] < FIRST_VECTORS for key in keys):
                counts.update(keys)
                telling.append(line)
        objects = _objects(telling, place, strict=False)
        for name in self.schema.undecided(dict.fromkeys(key for found in objects for key in found)):
            late = _sample([found for found in objects if name in found][:FIRST_VECTORS], [name])
            columns = describe(late.schema, values={name: first_cells(late.column(0))})
            self.schema.refuse_late(columns, place.name)
        return new

    def _with_arrow(self, lines: list[bytes]) -> pa.RecordBatch | None:
        if not all(line.startswith(b"{") for line in lines):
            return None
        text = b"\n".join(lines)
        on_new_keys = "error" if ALL in self.options.keep else "ignore"
        try:
            table = arrow_json.read_json(
                pa.BufferReader(text),
                arrow_json.ReadOptions(use_threads=False, block_size=len(text) + 1),
                arrow_json.ParseOptions(explicit_schema=self.types, unexpected_field_behavior=on_new_keys),
            )
            table.validate(full=True)
        except pa.ArrowException:
            return None
        return table.combine_chunks().to_batches()[0] if table.num_rows == len(lines) else None

    def _with_python(self, lines: list[bytes], place: Place) -> pa.RecordBatch:
        objects = _objects(lines, place)
        self.schema.refuse_unkept(chain.from_iterable(objects), place.name)
        numbers = *self.schema.with_numbers, *self.schema.averaged
        columns = []
        for field in self.types:
            values = [found.get(field.name) for found in objects]
            is_scalar = field.name in numbers and field.name != self.schema.vector
            has_text = is_scalar and any(isinstance(value, str) for value in values)
            if has_text or (field.type == pa.string() and field.name != self.schema.vector):
                columns.append(_as_text(values))
                continue
            # Whether vectors are lists or text may not have shown in the first lines.
            is_vector = field.name == self.schema.vector
            columns.append(_column(values, _type(values) if is_vector else field.type, field.name, place))
        return pa.RecordBatch.from_arrays(columns, self.types.names)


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
    return encoding_of(read_head(file, 1 << 12), options.encoding)


def _head(file: OpenFile, options: ReadOptions) -> pa.RecordBatch:
    lines = _split(read_lines(file, FIRST_VECTORS, _encoding(file, options)))
    return _sample(_objects(lines[:HEAD_LINES], Place(file.name)))


def _with_value(name: str, head: pa.RecordBatch, file: OpenFile, options: ReadOptions) -> pa.RecordBatch:
    """Return a sample in which this key has a value, if there is one in the file."""
    if name in head.schema.names and not pa.types.is_null(head.schema.field(name).type):
        return head
    has_value = re.compile(rb'"%s"\s*:\s*[-"\[\d]' % re.escape(name.encode(errors="replace")))
    for place, lines in _lines(file, WHOLE_FILE, options):
        if found := _first_matching(has_value, lines):
            return _sample([*_objects(found, place, strict=False), *head.slice(0, FIRST_VECTORS).to_pylist()])
    return head


def _has_only(keys: set[bytes], text: bytes) -> bool:
    """Whether a few keys make up all that there are. Counting them is quicker than collecting all."""
    if len(keys) > _FEW_KEYS or b" :" in text or b"\t:" in text:
        return False
    return text.count(b'":') == sum(text.count(b'"%s":' % key) for key in keys)


def _first_matching(pattern: re.Pattern[bytes], lines: list[bytes]) -> list[bytes]:
    return list(islice(filter(pattern.search, lines), FIRST_VECTORS))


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
            if kind == pa.float64() and any(isinstance(value, str) for value in values):
                columns.append(_as_text(values))
                continue
            columns.append(pa.array([value if _fits(value, kind) else None for value in values], kind))
    return pa.RecordBatch.from_arrays(columns, names)


def _as_text(values: list[object]) -> pa.Array:
    texts = [value if value is None or isinstance(value, str) else json.dumps(value) for value in values]
    return pa.array([None if text is None else text.encode(errors="replace") for text in texts], pa.string())


def _type(values: list[object]) -> pa.DataType:
    kind = type_of_values(values)
    return pa.null() if kind == pa.list_(pa.null()) else kind  # empty lists tell nothing


def _wanted(types: pa.Schema, schema: TableSchema) -> pa.Schema:
    """A feature that is whole at first may have a fraction later."""
    fields = {}
    for name in schema.stored(schema.keep + schema.described + schema.categorical):
        kind = types.field(name).type
        fields[name] = pa.string() if pa.types.is_null(kind) else kind
    averaged = (name for name in schema.averaged if name not in schema.keep)
    for name in schema.stored([*schema.with_numbers, *averaged]):
        fields[name] = _with_floats(types.field(name).type)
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
