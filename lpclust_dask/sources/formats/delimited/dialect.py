"""Work out from its first lines how a CSV file is written. Where two readings are plausible, ask."""

from __future__ import annotations

import codecs
import re
import unicodedata
from dataclasses import dataclass
from itertools import islice

from lpclust_dask.errors import InputError
from lpclust_dask.sources.batches import counted
from lpclust_dask.sources.features import Column, Kind, candidates, is_embedding_name
from lpclust_dask.sources.formats import foreign
from lpclust_dask.sources.formats.delimited.grid import DELIMITERS, Grid, Line, best_grid, column_kind
from lpclust_dask.sources.formats.delimited.records import is_blank
from lpclust_dask.sources.formats.text import (
    MAX_COLUMNS,
    MAX_LINE,
    detect_encoding,
    line_too_long,
    read_head,
    too_many_columns,
)
from lpclust_dask.sources.options import ReadOptions
from lpclust_dask.sources.tables import SAMPLE_VALUES
from lpclust_dask.sources.tables.amounts import digits_of, is_amount, shown_mark, unit_of
from lpclust_dask.sources.tables.cells import AMBIGUOUS, BOOLEANS, MISSING, reads_as_number
from lpclust_dask.sources.tables.kinds import kind_of_text
from lpclust_dask.store.files import OpenFile

HEAD_BYTES = 1 << 16
MARK_VOTES = 1000

_VECTOR = re.compile(r"\[[-+.,\s\deEnaif]*+")
_BEYOND_PLAIN = re.compile(r"[^-+.,0-9eE]")
_OPEN_VECTOR = re.compile(_VECTOR.pattern + r"\Z")


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    decimal: str
    is_certain: bool  # of the decimal mark, so that the other mark in 1,234 separates thousands
    columns: list[Column]
    booleans: set[int]  # the columns that are spelled true and false
    amounts: dict[str, str]  # the columns that may be read and hold more than plain numbers, with their units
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
    kinds = [column_kind(cells) for cells in by_column]
    numeric = [index for index, kind in enumerate(kinds) if kind is Kind.NUMBER]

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
    columns = _columns(names, kinds, by_column)
    amounts = _amounts(columns, by_column, options)
    numbers = [cell for index in numeric for cell in by_column[index]]
    digits = [cell for cells in amounts.values() for cell in digits_of(cells)]
    if options.decimal:
        decimal = options.decimal
        is_certain = True
    else:
        decimal, is_certain = _decimal_mark(numbers, digits, grid.delimiter, file.name)
    if header and options.header is None and any(map(_is_named_by_vector, columns)):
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
        doubtful = filter(AMBIGUOUS.fullmatch, numbers + digits)
        grouped = next((cell for cell in doubtful if decimal not in cell), None)
        if grouped:
            guesses.append(f"read {grouped} as thousands; if it is a fraction, give the `decimal` mark")
    if header and options.header is None and _names_start_with_digits(header, grid):
        guesses.append(f"took {header.text[:40]!r} for the header; if it is data, pass `header=False`")
    if encoding == "cp1252" and not options.encoding:
        guesses.append("not UTF-8, so read as cp1252; if it is not that, give its `encoding`")

    start = None
    if rows:
        before = preamble[0] + _text_above(grid.lines[first], grid, body)
        start = len(before.encode(encoding, "surrogateescape"))
    return Dialect(
        encoding=encoding,
        delimiter=grid.delimiter,
        decimal=decimal,
        is_certain=is_certain,
        columns=columns,
        booleans={i for i, cells in enumerate(by_column) if cells and cells[0] in BOOLEANS},
        amounts={name: unit_of(cells) for name, cells in amounts.items()},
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
        encoding = detect_encoding(head, options.encoding)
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


def _is_named_by_vector(column: Column) -> bool:
    is_vector = column.kind in (Kind.VECTOR, Kind.LISTS)
    return is_vector and re.match(r"[\[{(]|[-+]?[\d.]+[\s,;|]", column.name) is not None


def _amounts(columns: list[Column], by_column: list[list[str]], options: ReadOptions) -> dict[str, list[str]]:
    """Return the first cells of each column of amounts that may be read. Others do not tell the mark."""
    readable = {*candidates([column.name for column in columns], options), options.weights}
    readable.difference_update(options.wanted_categorical)
    found = {}
    for (name, kind), cells in zip(columns, by_column, strict=True):
        is_used = name in readable and (
            kind is Kind.NUMBER or (kind is Kind.AMOUNTS and name in options.wanted)
        )
        if not is_used or not _BEYOND_PLAIN.search("".join(cells)):
            continue
        if any(is_amount(cell) for cell in cells if not reads_as_number(cell)):
            found[name] = cells
    return found


def _is_units_row(line: Line, numeric: list[int]) -> bool:
    cells = [line.cells[i] for i in numeric if i < len(line.cells) and line.cells[i] not in MISSING]
    has_number = any(map(reads_as_number, cells))
    return bool(cells) and not has_number and 2 * sum(map(is_amount, cells)) <= len(cells)


def _decimal_mark(cells: list[str], amounts: list[str], delimiter: str, name: str) -> tuple[str, bool]:
    """Return the mark, and whether some numbers show it and none the other. `amounts` are their digits."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    clear = [cell for cell in marked if not AMBIGUOUS.fullmatch(cell)][:MARK_VOTES]
    if shown := shown_mark(clear + amounts):
        return shown
    doubtful = [cell for cell in marked if AMBIGUOUS.fullmatch(cell) and ("," in cell or delimiter == ";")]
    if doubtful:
        raise InputError(
            f'{name}: {doubtful[0]!r} could be a fraction or thousands; pass `decimal="."` or `decimal=","`'
        )
    return ".", False


def _columns(names: list[str] | None, kinds: list[Kind], by_column: list[list[str]]) -> list[Column]:
    columns = []
    none_named = True
    for index, kind in enumerate(kinds):
        name = names[index] if names and index < len(names) else ""
        name = unicodedata.normalize("NFC", name.encode(errors="replace").decode())
        if kind is Kind.OTHER or is_embedding_name(name):
            present = [cell for cell in by_column[index] if cell not in MISSING]
            if kind is Kind.OTHER or not present:
                kind = kind_of_text(name, present[:SAMPLE_VALUES])
        none_named &= not name
        # pandas and R write the index under an empty name.
        unnamed = names is not None and (name.startswith("Unnamed: ") or none_named)
        is_index = unnamed and kind in (Kind.NUMBER, Kind.EMPTY)
        columns.append(Column(name or f"c{index + 1}", Kind.INDEX if is_index else kind))
    return columns
