"""svmlight and LIBSVM text: `label index:value index:value ...`.

Finding the largest index would take a pass, so the width is the limit for sparse rows. Indices are
kept as written: counting from 1 only adds an empty column, which costs nothing.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import Place, RawBatch, csr, offsets
from lpclust_dask.schema.buffers import scalars
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import MAX_SPARSE_WIDTH, Schema
from lpclust_dask.sources.formats.reader import Reader
from lpclust_dask.sources.formats.text import read_segment, whole_records
from lpclust_dask.sources.source import SegmentPosition
from lpclust_dask.store.files import OpenFile

_SEPARATORS_TO_LINES = bytes.maketrans(b": \t\v\f", b"\n" * 5)
_VALUE = rb"[+-]?+(?:(?:\d++\.?+\d*+|\.\d++)(?:e[+-]?+\d++)?+|nan|infinity|inf)"
_ROW = re.compile(
    rb"(?:%s(?:,%s)*+(?:\s++|$))?(?:qid:\d++(?:\s++|$))?((?:\d{1,18}+:%s(?:\s++|$))*+)"
    % (_VALUE, _VALUE, _VALUE),
    re.IGNORECASE,
)


@dataclass(frozen=True)
class SvmlightReader(Reader):
    @classmethod
    def recognises(cls, head: bytes, options: ReadOptions) -> bool:
        after_labels = [word for line in head.splitlines() for word in line.partition(b"#")[0].split()[1:]]
        words = after_labels[:-1] or after_labels  # the last may be cut short
        return bool(words) and all(re.fullmatch(rb"(\d+|qid):[^:,;]+", word) for word in words)

    @classmethod
    def inspect(cls, file: OpenFile, options: ReadOptions, or_empty: bool) -> Reader | None:
        options.refuse_column_names(file.name)
        note = "Using the svmlight features, as 2^30 sparse columns. Left out: the labels."
        return cls(options, Schema(MAX_SPARSE_WIDTH, sparse=True, notes=(note,)))

    def count(self, file: OpenFile, segment: SegmentPosition) -> int:
        _, chunks = read_segment(file, segment)
        return sum(len(_lines(text)) for text in whole_records(chunks, file.name))

    def batches(self, file: OpenFile, segment: SegmentPosition) -> Iterator[RawBatch]:
        place, chunks = read_segment(file, segment)
        for lines in map(_lines, whole_records(chunks, file.name)):
            yield _parse(lines, place)
            place = place.after(len(lines))


def _lines(text: bytes) -> list[bytes]:
    lines = (line.partition(b"#")[0].strip() for line in text.removeprefix(codecs.BOM_UTF8).splitlines())
    return [line for line in lines if line]


def _parse(lines: list[bytes], place: Place) -> RawBatch:
    entries = []
    for number, line in enumerate(lines):
        found = _ROW.fullmatch(line)
        if not found:
            start = line[:40].decode(errors="replace")
            raise InputError(f"{place.after(number)}: {start!r} is not of the form 'label index:value ...'")
        entries.append(found[1])
    numbers = _numbers(b" ".join(entries), place)
    indices = numbers[::2].astype(np.int64)
    lengths = [row.count(b":") for row in entries]
    _refuse_repeats(indices, lengths, place)
    return RawBatch(place, csr(numbers[1::2], indices, offsets(lengths), MAX_SPARSE_WIDTH))


def _refuse_repeats(indices: Array, lengths: list[int], place: Place) -> None:
    """Sparse matrices add repeated entries up, but here a repeat is a fault in the file."""
    rows = np.repeat(np.arange(len(lengths)), lengths)
    keys = np.sort(rows << 31 | np.minimum(indices, MAX_SPARSE_WIDTH))
    repeats = keys[1:][keys[1:] == keys[:-1]]
    if repeats.size:
        row, index = divmod(int(repeats[0]), 2**31)
        if index < MAX_SPARSE_WIDTH:
            raise InputError(f"{place.after(row)}: the index {index} appears twice")


def _numbers(entries: bytes, place: Place) -> Array:
    """Return indices and values in turn. Arrow parses them as a CSV column, far faster than Python."""
    if not entries.strip():
        return np.empty(0)
    table = arrow_csv.read_csv(
        pa.BufferReader(entries.translate(_SEPARATORS_TO_LINES)),
        arrow_csv.ReadOptions(column_names=["n"], use_threads=False, block_size=len(entries) + 1),
        convert_options=arrow_csv.ConvertOptions(column_types={"n": pa.float64()}),
    )
    return scalars(table.combine_chunks().to_batches()[0], place)[:, 0]
