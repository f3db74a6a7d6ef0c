"""Word vectors in the text form of GloVe, word2vec and fastText: `word 0.1 -0.2 ...`.

Unlike in CSV, a word may be a quote or a '#'. The numbers are named c2, c3, ..., as in a CSV file
without a header, so that summaries of both merge.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import Place, RawBatch
from lpclust_dask.schema.buffers import scalars
from lpclust_dask.schema.cells import looks_numeric, to_number
from lpclust_dask.schema.columns import Column, Kind
from lpclust_dask.schema.features import notes_on, select
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import Schema
from lpclust_dask.schema.table import TableSchema
from lpclust_dask.schema.written import NUMBER
from lpclust_dask.sources.formats.reader import Reader
from lpclust_dask.sources.formats.text import (
    can_seek,
    encoding_of,
    last_line_end,
    read_head,
    read_lines,
    read_segment,
    whole_records,
)
from lpclust_dask.sources.source import SegmentPosition
from lpclust_dask.store.files import OpenFile

_COUNTS = re.compile(rb"\d+ (\d+) ?")  # of words and of numbers, which word2vec and fastText write first
_ENDS_IN_FRACTION = re.compile(rb"\s[-+]?\d*\.\d+(e[-+]?\d+)?$")
_WORD_AND_INTEGERS = re.compile(rb"\S+(\s+-?\d+)+")
_ROW = re.compile(rb"(\S++)[ \t](%s(?: %s)++) ?" % (NUMBER.encode(), NUMBER.encode()))


@dataclass(frozen=True)
class WordsReader(Reader):
    schema: TableSchema
    width: int

    @classmethod
    def recognises(cls, head: bytes, options: ReadOptions) -> bool:
        if (
            options.header
            or options.encoding
            or options.decimal == ","
            or options.delimiter not in (None, " ")
        ):
            return False
        encoding = encoding_of(head, "utf-8")
        if encoding != "utf-8":
            head = head.decode(encoding, "ignore").encode()
        whole_lines = head[: last_line_end(head)]
        lines = _lines(whole_lines or head)[:200]
        counts = _COUNTS.fullmatch(lines[0]) if lines else None
        if counts:
            lines = lines[1:]
        rows = [_ROW.fullmatch(line) for line in lines]
        if not rows or not rows[0] or (counts and int(counts[1]) != len(rows[0][2].split())):
            return False
        alike = [row for row in rows if row and row[2].count(b" ") == rows[0][2].count(b" ")]
        words = [row[1].decode(errors="replace") for row in alike]
        if counts or '"' in words:
            return 2 * len(alike) > len(rows)
        # A table may have a header of years, or labels that are numbers or in quotes.
        labels = sum(looks_numeric(word) or re.fullmatch('".+"', word) is not None for word in words)
        has_fractions = any(mark in rows[0][2] for mark in b".e")
        return has_fractions and len(alike) >= 0.9 * len(rows) and 2 * labels < len(words)

    @classmethod
    def inspect(cls, file: OpenFile, options: ReadOptions, or_empty: bool) -> Reader | None:
        width, _, has_rows = _describe(file)
        if not width or not (has_rows or or_empty):
            return None
        columns = [Column("word", Kind.OTHER), *(Column(f"c{i + 2}", Kind.NUMBER) for i in range(width))]
        schema = select(columns, options, file.name)
        if schema.described:
            raise InputError(f"`describe`: {file.name} has only words and their vectors; `keep` the word")
        if any(name != "word" for name in schema.keep):
            raise InputError(f"`keep`: only the column 'word' of {file.name} can be kept")
        if schema.categorical:
            raise InputError(f"`categorical` needs a table, and {file.name} holds word vectors")
        return cls(options, replace(schema, is_table=False, notes=notes_on(schema)), width)

    def can_share(self, file: OpenFile) -> bool:
        return can_seek(file, _encoding(file))

    def batches(self, file: OpenFile, segment: SegmentPosition) -> Iterator[RawBatch]:
        width, has_counts, has_rows = _describe(file)
        if has_rows and width != self.width:
            raise InputError(
                f"{file.name} has {width:,} numbers a word, but the data before it has {self.width:,}"
            )
        used = [_position(name) for name in self.schema.features]
        place, chunks = read_segment(file, segment, encoding=_encoding(file))
        for number, lines in enumerate(map(_lines, whole_records(chunks, file.name))):
            if has_counts and number == 0 and place.name == file.name:
                lines = lines[1:]
            if not lines:
                continue
            words, values = self._with_arrow(lines, place) or self._with_python(lines, place)
            weights = values[:, _position(self.schema.weights)] if self.schema.weights else None
            rows = values if used == list(range(self.width)) else values[:, used]
            yield RawBatch(place, rows, weights, self._kept(words))
            place = place.after(len(words))

    def _with_arrow(self, lines: list[bytes], place: Place) -> tuple[list[bytes], Array] | None:
        pairs = [line.split(None, 1) for line in lines]
        if min(map(len, pairs)) < 2:
            return None
        text = b"\n".join(numbers for _, numbers in pairs) + b"\n"
        names = list(map(str, range(self.width)))
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(text),
                arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
                arrow_csv.ParseOptions(delimiter=" ", quote_char=False),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.float64()), null_values=[]),
            )
        except pa.ArrowInvalid:
            return None
        return [word for word, _ in pairs], scalars(table.combine_chunks().to_batches()[0], place)

    def _with_python(self, lines: list[bytes], place: Place) -> tuple[list[bytes], Array]:
        """Some of GloVe's words have spaces in them, and some of fastText's are one."""
        words: list[bytes] = []
        values = []
        for line in lines:
            word, *cells = (b"_" + line).rsplit(None, self.width)
            numbers = [to_number(cell.decode(errors="replace"), ".") for cell in cells]
            is_too_long = _ENDS_IN_FRACTION.search(word) or _WORD_AND_INTEGERS.fullmatch(word)
            if len(numbers) == self.width and None not in numbers and not is_too_long:
                words.append(word[1:])
                values.append(numbers)
            elif not re.match(rb"#\s*[^-+.\d\s]", line):  # a comment
                raise InputError(
                    f"{place.after(len(words))}: {line[:40].decode(errors='replace')!r} is not a word and "
                    f"{self.width:,} numbers; correct it, or give another `format`"
                )
        return words, np.array(values, np.float64).reshape(-1, self.width)

    def _kept(self, words: list[bytes]) -> pa.Table | None:
        if not self.schema.keep:
            return None
        # word2vec cuts long words in the middle of a character.
        texts = [word.decode(self.options.encoding or "utf-8", "replace") for word in words]
        return pa.table([pa.array(texts, pa.string())], self.schema.keep)


def _position(name: str) -> int:
    """Return where a column such as c2 is among a word's numbers."""
    return int(name[1:]) - 2


def _lines(text: bytes) -> list[bytes]:
    return list(filter(None, map(bytes.rstrip, text.removeprefix(codecs.BOM_UTF8).splitlines())))


def _encoding(file: OpenFile) -> str:
    """Only a byte-order mark counts: broken characters in a word are no sign of another encoding."""
    return encoding_of(read_head(file, 4), "utf-8")


def _describe(file: OpenFile) -> tuple[int, bool, bool]:
    """Return the numbers a word, whether a line of counts comes first, and whether there are words."""
    lines = _lines(read_lines(file, 2, _encoding(file)))
    if not lines:
        return 0, False, False
    counts = _COUNTS.fullmatch(lines[0])
    if counts and (not lines[1:] or len(lines[1].split()) > 2 or counts[1] == b"1"):
        Schema(int(counts[1])).check_width(file.name)
        return int(counts[1]), True, len(lines) > 1
    return len(lines[0].split()) - 1, False, True
