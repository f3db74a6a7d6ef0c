"""Work out from its first lines how a CSV file is written. Where two readings are plausible, ask."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from ...errors import InputError
from ..features import Column, Kind
from ..files import OpenFile
from ..options import ReadOptions
from .cells import BOOLEANS, MISSING, is_blank, looks_numeric, records
from .text import MAX_LINE, detect_encoding, line_too_long, read_head

HEAD_BYTES = 1 << 16
HEAD_LINES = 1000
DELIMITERS = ",\t;| "  # in order of preference


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    decimal: str
    columns: list[Column]
    booleans: set[int]  # the columns that are spelled true and false
    start: int  # the offset in bytes of the first row of data
    has_line_breaks: bool  # inside cells, so that a line's start need not be a row's
    notes: list[str]


class Line(NamedTuple):
    offset: int
    text: str
    cells: list[str]
    numeric: list[bool]  # for each cell

    @property
    def is_comment(self) -> bool:
        return self.text.startswith("#") and self.cells[0] not in MISSING


def sniff(file: OpenFile, options: ReadOptions) -> Dialect | None:
    """Return the file's dialect, or None if it has no rows of data."""
    text, encoding = _head(file, options)
    preamble = re.match(r'\ufeff*(?:"?sep=([,;|\t])"?[,;|\t]*(?:\r\n|\r|\n))?', text)  # Excel's hint
    assert preamble is not None
    given, body = options.delimiter or preamble[1], text[preamble.end() :]
    table = Table(body, given) if given else _best_table(body, options.decimal)
    header, first = table.find_header(options.header, file.name)
    rows = [line for line in table.lines[first:] if not is_blank(line.cells)]
    if not rows:
        return None
    rows = [line for line in rows if table.fits(line)] or rows[:1]
    by_column = [[line.cells[i] for line in rows if i < len(line.cells)] for i in range(table.width)]
    kinds = [_kind(cells) for cells in by_column]
    numbers = [
        cell for cells, kind in zip(by_column, kinds, strict=True) if kind is Kind.NUMBER for cell in cells
    ]
    decimal = options.decimal or _decimal_mark(numbers, table.delimiter, file.name)

    above = table.lines[: first if header is None else table.lines.index(header)]
    titles = [line for line in above if not line.is_comment and not is_blank(line.cells)]
    if stray := next((line for line in titles if all(line.numeric)), None):
        raise table.misfit(stray, file.name)
    names = header.cells if header else table.names_in_comment(above) if options.header is None else None
    notes = [
        f"{file.name}: {note}."
        for applies, note in [
            (titles, f"skipped {len(titles)} line{'s' * (len(titles) > 1)} of text above the table"),
            (
                names is None and options.header is None,
                "found no header; if the first row is one, pass --header",
            ),
            (decimal == "," and not options.decimal, "read commas as decimal marks"),
            (encoding == "cp1252" and not options.encoding, "not UTF-8, so read as cp1252; see --encoding"),
        ]
        if applies
    ]
    before = text[: preamble.end() + table.lines[first].offset]
    return Dialect(
        encoding,
        table.delimiter,
        decimal,
        _columns(names, kinds),
        {i for i, cells in enumerate(by_column) if cells and cells[0] in BOOLEANS},
        len(before.encode(encoding, "surrogateescape")),
        any("\n" in line.text or "\r" in line.text for line in rows),
        notes,
    )


def _head(file: OpenFile, options: ReadOptions) -> tuple[str, str]:
    """Return enough text for several rows, however long they are, and its encoding."""
    size = HEAD_BYTES
    while True:
        head = read_head(file, size)
        encoding = detect_encoding(head, options.encoding)
        text = codecs.getincrementaldecoder(encoding)("surrogateescape").decode(head)
        if "\0" in text[:HEAD_BYTES]:
            raise InputError(f"{file.name} is not text; give its --format or --encoding")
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


def _best_table(text: str, decimal: str | None) -> Table:
    tables = [Table(text, mark) for mark in DELIMITERS if mark in text and mark != decimal]
    tables = [table for table in tables if table.width > 1]
    # With one column the delimiter is a formality. A comma makes "1,5" an error, not a guess.
    return max(tables, key=Table.plausibility) if tables else Table(text, ";" if decimal == "," else ",")


class Table:
    """The first lines of a file as they look with one delimiter."""

    def __init__(self, text: str, delimiter: str) -> None:
        self.delimiter, self.lines = delimiter, []
        filled = 0
        for offset, line, cells in records(text, delimiter):
            cells = [cell.strip() for cell in cells]
            self.lines.append(Line(offset, line, cells, list(map(looks_numeric, cells))))
            filled += any(self.lines[-1].numeric) and not line.startswith("# ")
            if filled == HEAD_LINES:
                break
        lines = [line for line in self.lines if not is_blank(line.cells) and not line.text.startswith("# ")]
        rows = [line for line in lines if any(line.numeric)] or lines
        votes = Counter(len(line.cells) for line in 2 * rows + lines[:1])  # the top line settles a tie
        self.width = max(votes, key=votes.__getitem__, default=1)
        self.rows = [line for line in rows if self.fits(line)]
        below = self.rows[1:] or self.rows
        self.numeric = [i for i in range(self.width) if _kind([row.cells[i] for row in below]) is Kind.NUMBER]

    def fits(self, line: Line) -> bool:
        return len(line.cells) == self.width and not is_blank(line.cells)

    def plausibility(self) -> tuple[bool, bool, float]:
        """Rank delimiters: there are numbers, the line above them fits, and few cells are text."""
        first = self._first_numbers()
        return bool(self.numeric), self._misfit_above(first) is None, len(self.numeric) / self.width

    def find_header(self, has_header: bool | None, name: str) -> tuple[Line | None, int]:
        """Return the header, if there is one, and the index of the first line of data."""
        first = self._first_numbers()
        if first is None:  # nothing to go by, so take the usual case
            first = next((i for i, line in enumerate(self.lines) if self._is_row(line)), len(self.lines))
            is_header = has_header is not False and first < len(self.lines)
            return (self.lines[first], first + 1) if is_header else (None, first)
        if (misfit := self._misfit_above(first)) and has_header is not False:
            # Some programs end each row of data with a delimiter, but not the header.
            if len(misfit.cells) == self.width - 1 and not any(row.cells[-1] for row in self.rows):
                return misfit, first
            raise self.misfit(misfit, name)
        top = self._top_of_table(first)
        if has_header is None:
            has_header = self._is_header(top, name)
        return (self.lines[top], top + 1) if has_header else (None, top)

    def names_in_comment(self, above: list[Line]) -> list[str] | None:
        """Read a header in a comment, as numpy.savetxt writes it."""
        if not above or not above[-1].is_comment:
            return None
        _, _, cells = next(records(above[-1].text.lstrip("# ") + "\n", self.delimiter))
        names = [cell.strip() for cell in cells]
        return (
            names
            if len(set(names)) == len(names) == self.width and not any(map(looks_numeric, names))
            else None
        )

    def misfit(self, line: Line, name: str) -> InputError:
        return InputError(
            f"{name}: the line {line.text[:40]!r} has {len(line.cells)} cells, but the rows below have "
            f"{self.width}; if it is a title, start it with '#', else see --delimiter and --decimal"
        )

    def _is_row(self, line: Line) -> bool:
        return self.fits(line) and not line.is_comment

    def _first_numbers(self) -> int | None:
        """Return the first line with a number, and nothing worse than a gap, in the numeric columns."""
        for index, line in enumerate(self.lines):
            if self.fits(line) and not line.text.startswith("# "):
                present = [line.numeric[i] for i in self.numeric if line.cells[i] not in MISSING]
                if present and all(present):
                    return index
        return None

    def _misfit_above(self, index: int | None) -> Line | None:
        if not index:
            return None
        line = self.lines[index - 1]
        return None if self.fits(line) or line.is_comment or is_blank(line.cells) else line

    def _top_of_table(self, first: int) -> int:
        """Climb from the first numbers over every line of the table's width, so that no row is lost."""
        index = first
        while index and (is_blank(self.lines[index - 1].cells) or self.lines[index - 1].is_comment):
            index -= 1
        top = first
        while index and self._is_row(line := self.lines[index - 1]):
            is_padded_title = self.width > 1 and not any(line.cells[1:])
            if is_padded_title and top != first and self._has_names(self.lines[top]):
                break
            top = index = index - 1
        return top

    def _has_names(self, line: Line) -> bool:
        return any(not line.numeric[i] and line.cells[i] not in MISSING for i in self.numeric)

    def _is_header(self, index: int, name: str) -> bool:
        line = self.lines[index]
        cells = [line.cells[i] for i in self.numeric]
        numbers = [line.cells[i] for i in self.numeric if line.numeric[i]]
        others = [row for row in self.rows if row is not line]
        # pandas names columns 0, 1, 2, and tables of years look much the same.
        counts = _counts_up(numbers) and not any(
            _counts_up([row.cells[i] for i in self.numeric], 0) for row in others[:1]
        )
        if self._has_names(line):
            if counts or not (numbers or all(cell[:1].isdigit() for cell in cells)):
                return True
        elif (
            numbers
            and not line.cells[0]
            and (counts or numbers == ["0"])
            and all(row.cells[0] for row in others)
        ):
            return True
        elif not counts or not others:
            return False
        elif numbers[0] == "0" and not any(row.cells[i].isdigit() for row in others for i in self.numeric):
            return True
        raise InputError(
            f"{name}: {line.text[:40]!r} could be a header or a row of data; pass --header or --no-header"
        )


def _counts_up(cells: list[str], anywhere: int | None = None) -> bool:
    if len(cells) < 2 or not re.fullmatch(
        "0|(19|20)[0-9]{2}" if anywhere is None else "[0-9]{1,9}", cells[0]
    ):
        return False
    return cells == [str(int(cells[0]) + step) for step in range(len(cells))]


def _kind(cells: list[str]) -> Kind:
    """A column is numeric if half of its values are, so that a typing error cannot hide it."""
    if not any(cells):
        return Kind.EMPTY
    present = [cell for cell in cells if cell not in MISSING]
    return Kind.NUMBER if 2 * sum(map(looks_numeric, present)) >= len(present) else Kind.OTHER


def _decimal_mark(cells: list[str], delimiter: str, name: str) -> str:
    either = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # a fraction, or some thousands
    marked = [cell for cell in cells if ("," in cell) != ("." in cell) and looks_numeric(cell)]
    votes = Counter("," if "," in cell else "." for cell in marked if not either.fullmatch(cell))
    if votes:
        return votes.most_common(1)[0][0]
    if doubtful := [cell for cell in marked if "," in cell or delimiter == ";"]:
        raise InputError(
            f"{name}: {doubtful[0]!r} could be a fraction or thousands; pass --decimal . or --decimal ,"
        )
    return "."


def _columns(names: list[str] | None, kinds: list[Kind]) -> list[Column]:
    columns = []
    for index, kind in enumerate(kinds):
        name = names[index] if names and index < len(names) else ""
        name = unicodedata.normalize("NFC", name.encode(errors="replace").decode())
        # pandas and R write the index under an empty name.
        unnamed = names is not None and (name.startswith("Unnamed: ") or not any(names[: index + 1]))
        columns.append(
            Column(name or f"c{index + 1}", Kind.INDEX if unnamed and kind is Kind.NUMBER else kind)
        )
    return columns
