"""Find the table in the first lines of a text file: its delimiter, its header and its first row."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.schema.amounts import is_amount
from lpclust_dask.schema.cells import MISSING, looks_numeric, to_number
from lpclust_dask.schema.identifiers import FEWEST_ROWS
from lpclust_dask.schema.written import NUMBER, starts_like_vector
from lpclust_dask.sources.formats.delimited.records import is_blank, quote_vectors, records

HEAD_LINES = 1000
DELIMITERS = ",\t;| "  # in order of preference

_COMPARED_ROWS = 200  # with a top line of numbers
_TELLING_ORDER = 6  # so many numbers are hardly ever in order by chance

_RUN = re.compile(rf"{NUMBER}([,;|] ?| ){NUMBER}(?:\1{NUMBER})++")
_OPEN_END = re.compile(r"[\[{(](?:[-+.,\s\de]*+|np\.\w++\([-+.\de]++\),?)$")


class Line(NamedTuple):
    offset: int
    text: str
    cells: list[str]
    numeric: list[bool]  # for each cell: whether it is a number or a vector

    @property
    def is_comment(self) -> bool:
        return self.text.startswith("#") and self.cells[0] not in MISSING


def best_grid(text: str, decimal: str | None) -> Grid:
    grids = [Grid(text, mark) for mark in DELIMITERS if mark in text]
    grids = [grid for grid in grids if grid.delimiter != decimal or grid.quotes_numbers()]
    if any(grid.has_vectors for grid in grids):
        grids = [grid for grid in grids if not grid.cuts_vectors()] or grids
    grids = [grid for grid in grids if grid.width > 1]
    inner = {mark for grid in grids for mark in grid.marks_inside_vectors()}
    grids = [grid for grid in grids if grid.delimiter not in inner] or grids
    # With one column the delimiter is a formality. A comma makes "1,5" an error, not a guess.
    return max(grids, key=Grid.plausibility) if grids else Grid(text, ";" if decimal == "," else ",")


class Grid:
    """The first lines of a file as they look with one delimiter."""

    def __init__(self, text: str, delimiter: str) -> None:
        self.delimiter = delimiter
        self.lines: list[Line] = []
        self.text = quote_vectors(text, delimiter)  # the lines' offsets are in this
        filled = 0
        for offset, line, cells in records(self.text, delimiter):
            cells = [cell.strip() for cell in cells]
            self.lines.append(Line(offset, line, cells, list(map(_is_value, cells))))
            if any(self.lines[-1].numeric) and not line.startswith("# "):
                filled += 1
            if filled == HEAD_LINES:
                break
        lines = [line for line in self.lines if not is_blank(line.cells) and not line.text.startswith("# ")]
        rows = [line for line in lines if any(line.numeric)] or lines
        votes = Counter(len(line.cells) for line in 2 * rows + lines[:1])  # the top line settles a tie
        self.width = max(votes, key=votes.__getitem__, default=1)
        self.rows = [line for line in rows if self.fits(line)]
        below = self.rows[1:] or self.rows
        self.numeric = [
            i for i in range(self.width) if holds_numbers([row.cells[i] for row in below], _is_value)
        ]
        self.has_vectors = any(_is_whole_vector(row.cells[i]) for row in self.rows[:10] for i in self.numeric)

    def fits(self, line: Line) -> bool:
        return len(line.cells) == self.width and not is_blank(line.cells)

    def quotes_numbers(self) -> bool:
        """Whether a number holds the delimiter, which may then be the decimal mark too."""
        return any(self.delimiter in row.cells[i] for row in self.rows for i in self.numeric)

    def cuts_vectors(self) -> bool:
        """Whether a cell ends inside brackets, after a number."""
        cells = (cell for line in self.lines[:50] if not line.is_comment for cell in line.cells)
        return any(_OPEN_END.search(cell) for cell in cells)

    def marks_inside_vectors(self) -> set[str]:
        """Return what separates the numbers of vectors without brackets, as in `a<tab>0.5,1.5,2`."""
        if self.delimiter == " " or not self.rows or self._misfit_above(self._first_numbers()):
            return set()
        runs = (_RUN.fullmatch(cell) for cell in self.rows[-1].cells if cell.count(".") > 1)
        marks = {mark for run in runs if run for mark in run[1]}
        return marks - {" "} if self.delimiter == "\t" else marks  # blanks of either kind align columns

    def plausibility(self) -> tuple[bool, bool, float]:
        """Rank delimiters: there is a row of numbers, the line above it fits, and few cells are text."""
        first = self._first_numbers()
        share = sum(sum(row.numeric) for row in self.rows) / max(len(self.lines) * self.width, 1)
        return first is not None, self._misfit_above(first) is None, share

    def find_header(self, has_header: bool | None, name: str) -> tuple[Line | None, int]:
        """Return the header, if there is one, and the index of the first line of data."""
        first = self._first_numbers()
        if first is None:  # nothing to go by, so take the usual case
            first = next((i for i, line in enumerate(self.lines) if self._is_row(line)), len(self.lines))
            is_header = has_header is not False and first < len(self.lines)
            return (self.lines[first], first + 1) if is_header else (None, first)
        misfit = self._misfit_above(first)
        if misfit and has_header is not False:
            # Some programs end each row of data with a delimiter, but not the header.
            if len(misfit.cells) == self.width - 1 and not any(row.cells[-1] for row in self.rows):
                return misfit, first
            if len(misfit.cells) == self.width - 1 and (has_header or self._has_row_names(misfit)):
                return misfit._replace(cells=["", *misfit.cells]), first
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
        is_header = len(set(names)) == len(names) == self.width and not any(map(looks_numeric, names))
        return names if is_header else None

    def misfit(self, line: Line, name: str) -> InputError:
        return InputError(
            f"{name}: the line {line.text[:40]!r} has {len(line.cells)} cells, but the rows below have "
            f"{self.width}; if it is a title, start it with '#', "
            "and otherwise give the file's `delimiter` and `decimal`"
        )

    def _has_row_names(self, header: Line) -> bool:
        """R's write.table starts each row with a unique name, and has no cell for it in the header."""
        labels = [row.cells[0] for row in self.rows]
        if len(set(labels)) < len(labels):
            return False
        if all(line.text.startswith('"') for line in (header, *self.rows)):
            return True
        # With commas, "1,5" under one name is more likely a fraction.
        is_numbered = labels == [str(row + 1) for row in range(len(labels))] and self.delimiter != ","
        return not any(header.numeric) and (is_numbered or 0 not in self.numeric)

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
        while index and self._is_row(self.lines[index - 1]):
            line = self.lines[index - 1]
            is_padded_title = self.width > 1 and not any(line.cells[1:])
            if is_padded_title and top != first and self._has_names(self.lines[top]):
                break
            index -= 1
            top = index
        return top

    def _has_names(self, line: Line) -> bool:
        return any(not line.numeric[i] and line.cells[i] not in MISSING for i in self.numeric)

    def _is_header(self, index: int, name: str) -> bool:
        """Judge the table's top line by what it has in the numeric columns."""
        line = self.lines[index]
        below = [row for row in self.rows if row is not line]
        cells = [line.cells[i] for i in self.numeric]
        numbers = [line.cells[i] for i in self.numeric if line.numeric[i]]
        # pandas names columns 0, 1, 2, and years make such names too. But so might every row.
        is_counted = _counts_up(numbers) and bool(below)
        is_counted = is_counted and not _counts_up([below[0].cells[i] for i in self.numeric])
        is_series = is_counted and re.fullmatch("0|(19|20)..", numbers[0]) is not None

        if self._has_names(line):
            # Among numbers, or alone as "1O" is, a name could be a number with a typing error.
            has_numbers = any(cell.lower() not in ("inf", "nan") for cell in numbers)  # inf may be inflation
            could_be_typo = has_numbers or (len(cells) == 1 and re.fullmatch(r"\d[\d.]*.?[\d.]*", cells[0]))
            if is_series or (is_counted and numbers[0] == "1") or not could_be_typo:
                return True
        elif (is_series or numbers == ["0"]) and not line.cells[0] and all(row.cells[0] for row in below):
            return True  # the gap is above an index
        elif not is_series:
            if not self._stands_apart(line, below):
                return False
        elif numbers[0] == "0" and not any(row.cells[i].isdigit() for row in below for i in self.numeric):
            return True  # the only integers in the table
        raise InputError(
            f"{name}: {line.text[:40]!r} could be a header or a row of data; "
            "pass `header=True` or `header=False`"
        )

    def _stands_apart(self, line: Line, below: list[Line]) -> bool:
        """Whether a top line of numbers is unlike every row, as a header of wavelengths or years is."""
        if len(below) < FEWEST_ROWS or len(self.numeric) < 2:
            return False
        top = np.array([_size(line.cells[i]) for i in self.numeric])
        if not np.isfinite(top).all() or len(np.unique(top)) < len(top):
            return False
        rows = np.array([[_size(row.cells[i]) for i in self.numeric] for row in below[:_COMPARED_ROWS]])
        low = np.fmin.reduce(rows, axis=0)
        high = np.fmax.reduce(rows, axis=0)
        with np.errstate(all="ignore"):
            is_far = np.maximum(top - high, low - top) > high - low
            is_alone_in_order = (
                len(top) >= _TELLING_ORDER and _are_ordered(top) and not _are_ordered(rows).any()
            )
        return bool(is_far.mean() > 0.5 or is_alone_in_order)


def _size(cell: str) -> float:
    readings = (to_number(cell, mark) for mark in ".,")
    return next((number for number in readings if number is not None), np.nan)


def _are_ordered(rows: Array) -> Array:
    steps = np.diff(rows)
    return np.asarray((steps > 0).all(axis=-1) | (steps < 0).all(axis=-1))


def _counts_up(cells: list[str]) -> bool:
    if len(cells) < 2 or not re.fullmatch("[0-9]{1,9}", cells[0]):
        return False
    return cells == [str(int(cells[0]) + step) for step in range(len(cells))]


def _is_value(cell: str) -> bool:
    return _is_number(cell) or _is_whole_vector(cell)


def _is_whole_vector(cell: str) -> bool:
    is_footnote = len(cell) < 6 and cell[1:-1].isdigit()
    return cell.endswith(("]", "}", ")")) and not is_footnote and starts_like_vector(cell)


def _is_number(cell: str) -> bool:
    """A name such as 'EUR 2020' is no number, so a currency in letters needs a separator."""
    return looks_numeric(cell) or (("." in cell or "," in cell or cell.endswith("-")) and is_amount(cell))


def holds_numbers(cells: list[str], is_number: Callable[[str], bool] = _is_number) -> bool:
    """Half of a column's values decide, so that a typing error cannot hide it."""
    present = [cell for cell in cells if cell not in MISSING]
    return any(cells) and 2 * sum(map(is_number, present)) >= len(present)
