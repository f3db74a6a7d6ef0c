"""Work out from its first lines how a CSV file is written. Where two readings are plausible, ask."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

from lpclust_dask.errors import InputError
from lpclust_dask.sources.features import Column, Kind
from lpclust_dask.sources.formats.cells import AMBIGUOUS, BOOLEANS, is_blank, to_number
from lpclust_dask.sources.formats.grid import Grid, best_grid, column_kind
from lpclust_dask.sources.formats.text import MAX_LINE, detect_encoding, line_too_long, read_head
from lpclust_dask.sources.options import ReadOptions
from lpclust_dask.store.files import OpenFile

HEAD_BYTES = 1 << 16
MARK_VOTES = 1000


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    decimal: str
    columns: list[Column]
    booleans: set[int]  # the columns that are spelled true and false
    start: int | None  # the offset in bytes of the first row of data, if there is one
    has_line_breaks: bool  # inside cells, so that a line's start need not be a row's
    notes: list[str]


def sniff(file: OpenFile, options: ReadOptions) -> Dialect | None:
    """Return the file's dialect, or None if it is blank."""
    text, encoding = _head(file, options)
    preamble = re.match(r'\ufeff*(?:"?sep=([,;|\t])"?[,;|\t]*(?:\r\n|\r|\n))?', text)  # Excel's hint
    assert preamble is not None
    given, body = options.delimiter or preamble[1], text[preamble.end() :]
    grid = Grid(body, given) if given else best_grid(body, options.decimal)
    header, first = grid.find_header(options.header, file.name)
    rows = [line for line in grid.lines[first:] if not is_blank(line.cells)]
    if not rows and not header:
        return None
    rows = [line for line in rows if grid.fits(line)] or rows[:1]
    by_column = [[line.cells[i] for line in rows if i < len(line.cells)] for i in range(grid.width)]
    kinds = [column_kind(cells) for cells in by_column]
    numbers = [
        cell for cells, kind in zip(by_column, kinds, strict=True) if kind is Kind.NUMBER for cell in cells
    ]
    decimal = options.decimal or _decimal_mark(numbers, grid.delimiter, file.name)

    above = grid.lines[: first if header is None else grid.lines.index(header)]
    titles = [line for line in above if not line.is_comment and not is_blank(line.cells)]
    if stray := next((line for line in titles if all(line.numeric)), None):
        raise grid.misfit(stray, file.name)
    names = header.cells if header else grid.names_in_comment(above) if options.header is None else None
    guesses = []
    if titles:
        guesses.append(f"skipped {len(titles)} line{'s' * (len(titles) > 1)} of text above the table")
    if names is None and options.header is None:
        guesses.append("found no header; if the first row is one, pass --header")
    if decimal == "," and not options.decimal:
        guesses.append("read commas as decimal marks")
    if encoding == "cp1252" and not options.encoding:
        guesses.append("not UTF-8, so read as cp1252; see --encoding")

    before = text[: preamble.end() + grid.lines[first].offset] if rows else ""
    return Dialect(
        encoding,
        grid.delimiter,
        decimal,
        _columns(names, kinds),
        {i for i, cells in enumerate(by_column) if cells and cells[0] in BOOLEANS},
        len(before.encode(encoding, "surrogateescape")) if rows else None,
        any("\n" in line.text or "\r" in line.text for line in rows),
        [f"{file.name}: {guess}." for guess in guesses],
    )


def _head(file: OpenFile, options: ReadOptions) -> tuple[str, str]:
    """Return enough text for several rows, however long they are, and its encoding."""
    size = HEAD_BYTES
    while True:
        head = read_head(file, size)
        encoding = detect_encoding(head, options.encoding)
        text = codecs.getincrementaldecoder(encoding)("surrogateescape").decode(head)
        if "\0" in text[:HEAD_BYTES]:
            raise InputError(
                f"{file.name} is not text, for it has NUL bytes; give its --format or --encoding"
            )
        lines = re.split("[\r\n]", text)
        longest = max(map(len, lines))
        if longest > MAX_LINE:
            raise line_too_long(file.name)
        if len(head) < size:
            return text + "\n", encoding
        rows = sum(not line.startswith("# ") and any(map(str.isdigit, line)) for line in lines[:-1])
        if rows >= 6 or size > 2 * MAX_LINE:
            return text, encoding
        size *= 4


def _decimal_mark(cells: list[str], delimiter: str, name: str) -> str:
    marked = [cell for cell in cells if "," in cell or "." in cell]
    clear = [cell for cell in marked if not AMBIGUOUS.fullmatch(cell)][:MARK_VOTES]
    votes = Counter(mark for cell in clear for mark in ".," if to_number(cell, mark) is not None)
    if votes:
        return votes.most_common(1)[0][0]
    if doubtful := [
        cell for cell in marked if AMBIGUOUS.fullmatch(cell) and ("," in cell or delimiter == ";")
    ]:
        raise InputError(
            f"{name}: {doubtful[0]!r} could be a fraction or thousands; pass --decimal . or --decimal ,"
        )
    return "."


def _columns(names: list[str] | None, kinds: list[Kind]) -> list[Column]:
    columns, none_named = [], True
    for index, kind in enumerate(kinds):
        name = names[index] if names and index < len(names) else ""
        name = unicodedata.normalize("NFC", name.encode(errors="replace").decode())
        none_named &= not name
        # pandas and R write the index under an empty name.
        unnamed = names is not None and (name.startswith("Unnamed: ") or none_named)
        is_index = unnamed and kind in (Kind.NUMBER, Kind.EMPTY)
        columns.append(Column(name or f"c{index + 1}", Kind.INDEX if is_index else kind))
    return columns
