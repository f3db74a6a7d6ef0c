"""Work out from its first lines how a CSV file is written. Where two readings are plausible, ask."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, islice

from lpclust_dask.errors import InputError
from lpclust_dask.schema.amounts import DecimalMark, digits_of, is_amount, shown_mark
from lpclust_dask.schema.batches import counted
from lpclust_dask.schema.cells import AMBIGUOUS, BOOLEANS, MISSING, reads_as_number
from lpclust_dask.schema.columns import Kind, candidates
from lpclust_dask.schema.kinds import FIRST_CELLS, kind_of_text
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.sources.formats import foreign
from lpclust_dask.sources.formats.delimited.grid import DELIMITERS, Grid, Line, best_grid, holds_numbers
from lpclust_dask.sources.formats.delimited.records import is_blank
from lpclust_dask.sources.formats.text import (
    MAX_COLUMNS,
    MAX_LINE,
    encoding_of,
    line_too_long,
    read_head,
    too_many_columns,
)
from lpclust_dask.store.files import OpenFile

HEAD_BYTES = 1 << 16
MARK_VOTES = 1000

_VECTOR = re.compile(r"\[[-+.,\s\deEnaif]*+")
_BEYOND_PLAIN = re.compile(r"[^-+.,0-9eE]")
_OPEN_VECTOR = re.compile(_VECTOR.pattern + r"\Z")


@dataclass(frozen=True)
class Dialect:
    encoding: str
    starts_as_ascii: bool  # and no encoding was given
    delimiter: str
    mark: DecimalMark
    doubtful: dict[str, str]  # by column, a cell such as 1,234, if nothing shows the decimal mark
    names: list[str]
    first_cells: list[list[str]]  # of each column
    index: set[str]  # the columns that label the rows
    valued: list[int]  # the columns of numbers or vectors
    booleans: set[int]  # the columns that are spelled true and false
    units_row: Line | None  # the first row, if it has words where numbers belong and no plain number
    start: int | None  # the offset in bytes of the first row of data, if there is one
    has_line_breaks: bool  # inside cells, so that a line's start need not be a row's
    has_bare_vectors: bool  # in brackets, without quotes
    notes: list[str]


def sniff(file: OpenFile, options: ReadOptions) -> Dialect | None:
    """Return the file's dialect, or None if it is blank."""
    text, encoding = _head(file, options)
    preamble = re.match(r'\ufeff*(?:"?sep=([,;|\t])"?[,;|\t]*(?:\r\n|\r|\n))?', text)  # Excel's hint
    assert preamble is not None
    given = options.delimiter or preamble[1]
    body = text[preamble.end() :]
    grid = Grid(body, given) if given else best_grid(body, options.decimal)
    header, first = grid.find_header(options.header, file.name)
    rows = [line for line in grid.lines[first:] if not is_blank(line.cells)]
    if not rows and not header:
        return None
    rows = [line for line in rows if grid.fits(line)] or rows[:1]
    by_column = [[line.cells[i] for line in rows if i < len(line.cells)] for i in range(grid.width)]
    numeric = [index for index, cells in enumerate(by_column) if holds_numbers(cells)]

    above = [line for line in grid.lines[:first] if header is None or line.offset < header.offset]
    titles = [line for line in above if not line.is_comment and not is_blank(line.cells)]
    stray = next((line for line in titles if all(line.numeric)), None)
    if stray:
        raise grid.misfit(stray, file.name)
    names = None
    if header:
        names = header.cells
    elif options.header is None:
        names = grid.names_in_comment(above)
    columns, index = _column_names(names, grid.width)
    digits = {columns[at]: _digits(by_column[at]) for at in numeric}
    shown = _decimal_mark(digits, options)
    decimal, is_certain = mark = shown or DecimalMark(".", is_certain=False)
    if header and options.header is None and any(map(_is_named_by_vector, columns, by_column)):
        raise InputError(
            f"{file.name}: {header.text[:40]!r} looks like a row of data; "
            "pass `header=True` or `header=False`"
        )
    guesses = []
    if titles:
        guesses.append(f"skipped {counted(len(titles), 'line')} of text above the table")
    if names is None and options.header is None:
        guesses.append("found no header; if the first row is one, pass `header=True`")
    if decimal == "," and not options.decimal:
        guesses.append("read commas as decimal marks")
    if is_certain and not options.decimal:
        doubtful = filter(AMBIGUOUS.fullmatch, chain(*digits.values()))
        grouped = next((cell for cell in doubtful if decimal not in cell), None)
        if grouped:
            guesses.append(f"read {grouped} as thousands; if it is a fraction, give the `decimal` mark")
    if header and options.header is None and _names_start_with_digits(header, grid):
        guesses.append(f"took {header.text[:40]!r} for the header; if it is data, pass `header=False`")
    if not encoding.startswith("utf") and not options.encoding:
        guesses.append(f"not UTF-8, so read as {encoding}; if it is not that, give its `encoding`")

    start = None
    if rows:
        before = preamble[0] + _text_above(grid.lines[first], grid, body)
        start = len(before.encode(encoding, "surrogateescape"))
    return Dialect(
        encoding=encoding,
        starts_as_ascii=text.isascii() and encoding == "utf-8" and not options.encoding,
        delimiter=grid.delimiter,
        mark=mark,
        doubtful={} if shown else _doubtful(digits, grid.delimiter),
        names=columns,
        first_cells=[cells[:FIRST_CELLS] for cells in by_column],
        index=index,
        valued=grid.numeric,
        booleans={i for i, cells in enumerate(by_column) if cells and cells[0] in BOOLEANS},
        units_row=rows[0] if rows and _is_units_row(rows[0], numeric) else None,
        start=start,
        has_line_breaks=any("\n" in line.text or "\r" in line.text for line in rows),
        has_bare_vectors=len(grid.text) > len(body),
        notes=[f"{file.name}: {guess}." for guess in guesses],
    )


def _names_start_with_digits(header: Line, grid: Grid) -> bool:
    names = [header.cells[i] for i in grid.numeric if i < len(header.cells)]
    return bool(grid.numeric) and all(name[:1].isdigit() for name in names)


def _text_above(line: Line, grid: Grid, body: str) -> str:
    """Return it as it is in the file. Quoting vectors has moved the grid's offsets, but not its lines."""
    lines_above = len(re.findall("[\r\n]", grid.text[: line.offset]))
    lines = re.finditer("[^\r\n]*.", body, re.DOTALL)
    return "".join(found[0] for found in islice(lines, lines_above))


def _head(file: OpenFile, options: ReadOptions) -> tuple[str, str]:
    """Return enough text for several rows, however long they are, and its encoding."""
    size = HEAD_BYTES
    while True:
        head = read_head(file, size)
        encoding = encoding_of(head, options.encoding)
        text = codecs.getincrementaldecoder(encoding)("surrogateescape").decode(head)
        if "\0" in text[:HEAD_BYTES]:
            raise foreign.not_text(file, head)
        error = foreign.unsupported(file, head) if options.format is None else None
        if error:
            raise error
        _check_limits(text, options.delimiter, file.name)
        if len(head) < size:
            return text + "\n", encoding
        text = _OPEN_VECTOR.sub("", text)
        lines = re.split("[\r\n]", _VECTOR.sub("0", text))  # NumPy prints a vector over many lines
        rows = sum(not line.startswith("# ") and any(map(str.isdigit, line)) for line in lines[:-1])
        if rows >= 6 or size > 2 * MAX_LINE:
            return text, encoding
        size *= 4


def _check_limits(text: str, delimiter: str | None, name: str) -> None:
    """The delimiter may still be unknown, so each counts, but a blank only before a number."""
    marks = re.escape((delimiter or DELIMITERS).replace(" ", "") or ",")
    separator = re.compile(rf"[{marks}] *+| (?=[-.\d])")
    for line in re.split("[\r\n]", text):
        if len(line) > MAX_LINE:
            raise line_too_long(name)
        if len(line) >= MAX_COLUMNS and len(separator.findall(line)) >= MAX_COLUMNS:
            raise too_many_columns(name)


def _is_named_by_vector(name: str, cells: list[str]) -> bool:
    starts_like_one = re.match(r"[\[{(]|[-+]?[\d.]+[\s,;|]", name) is not None
    return starts_like_one and kind_of_text(name, cells[:FIRST_CELLS]) in (Kind.VECTOR, Kind.LISTS)


def _is_units_row(line: Line, numeric: list[int]) -> bool:
    cells = [line.cells[i] for i in numeric if i < len(line.cells) and line.cells[i] not in MISSING]
    has_number = any(map(reads_as_number, cells))
    return bool(cells) and not has_number and 2 * sum(map(is_amount, cells)) <= len(cells)


def _digits(cells: list[str]) -> list[str]:
    """Return the numbers that have a separator, without their currencies."""
    marked = [cell for cell in cells if "," in cell or "." in cell][:MARK_VOTES]
    return digits_of(marked) if _BEYOND_PLAIN.search("".join(marked)) else marked


def _decimal_mark(digits: dict[str, list[str]], options: ReadOptions) -> DecimalMark | None:
    """The columns that may be features decide. Only if they do not show the mark do the others."""
    if options.decimal:
        return DecimalMark(options.decimal, is_certain=True)
    used = candidates(list(digits), options).difference(options.set_aside, options.wanted_categorical)

    def shown_by(names: Iterable[str]) -> DecimalMark | None:
        cells = (cell for name in names for cell in digits[name] if not AMBIGUOUS.fullmatch(cell))
        return shown_mark(islice(cells, MARK_VOTES))

    return shown_by(name for name in digits if name in used) or shown_by(digits)


def _doubtful(digits: dict[str, list[str]], delimiter: str) -> dict[str, str]:
    """Beside commas and tabs, a point is a decimal mark."""
    return {
        name: cell
        for name, cells in digits.items()
        for cell in reversed(cells)
        if AMBIGUOUS.fullmatch(cell) and ("," in cell or delimiter == ";")
    }


def _column_names(header: list[str] | None, width: int) -> tuple[list[str], set[str]]:
    """Return all of the names, and those of an index, which pandas and R write under an empty name."""
    names = []
    index = set()
    none_named = True
    for at in range(width):
        name = header[at] if header and at < len(header) else ""
        name = unicodedata.normalize("NFC", name.encode(errors="replace").decode())
        none_named &= not name
        names.append(name or f"c{at + 1}")
        if header is not None and (name.startswith("Unnamed: ") or none_named):
            index.add(names[-1])
    return names, index
