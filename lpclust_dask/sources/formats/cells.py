"""The grammar of delimited text: records, cells and numbers. It agrees with pyarrow's where both apply."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from functools import cache

from lpclust_dask.sources.formats.text import last_line_end

MISSING = frozenset(
    {"", "?", "-", "--", ".", "\\N", "NA", "na", "N/A", "n/a", "<NA>", "NULL", "Null", "null", "None", "none"}
    | {"#N/A", "#NA", "#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"}
)
BOOLEANS = {"true": 1.0, "True": 1.0, "TRUE": 1.0, "false": 0.0, "False": 0.0, "FALSE": 0.0}

_GROUPED = r"[1-9][0-9]{0,2}(?:[%s' \u2019\u00a0\u202f][0-9]{3})+"
_EXPONENT = r"(?:e[+-]?\d+)?"
_NOT_FINITE = r"[+-]?(?:nan|inf|infinity)"
_PLAIN = {
    mark: re.compile(rf"(?ai)[+-]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}|{_NOT_FINITE}")
    for mark in ".,"
}
_WITH_GROUPS = {
    mark: re.compile(rf"[+-]?{_GROUPED % other}(?:[{mark}][0-9]+)?") for mark, other in (".,", ",.")
}
_DIGITS = rf"(?:\d+(?:[.,]\d+|\.)?|[.,]\d+|{_GROUPED % '.,'}(?:[.,]\d+)?)(?:[ed][+-]?\d+)?"
_AMOUNT = re.compile(rf"(?i)[-+\u2212(']?[$€£¥]?\s?-?{_DIGITS}\s?[%$€£¥)-]?|{_NOT_FINITE}")

# Either a fraction or some thousands, depending on the country.
AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def to_number(cell: str, decimal: str, is_certain: bool = False) -> float | None:
    """Return a cell's value, NaN if it is missing, or None if it is not a number.

    "1,234" is read as thousands only if the decimal mark `is_certain`, and not just a guess.
    """
    cell = cell.strip().replace("\u2212", "-")
    if cell in MISSING:
        return math.nan
    if _PLAIN[decimal].fullmatch(cell):
        return float(cell.replace(",", "."))
    if _WITH_GROUPS[decimal].fullmatch(cell) and (is_certain or not AMBIGUOUS.fullmatch(cell)):
        return float(re.sub(rf"[^-0-9{decimal}]", "", cell).replace(",", "."))
    return BOOLEANS.get(cell)


def looks_numeric(cell: str) -> bool:
    """Whether a person would call it a number. A column of such cells is read or refused, never left out."""
    return cell in BOOLEANS or _AMOUNT.fullmatch(cell) is not None


def is_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip().strip("\x1a")  # DOS ends a file with Ctrl-Z


def squeeze(text: bytes) -> bytes:
    """Reduce columns aligned with blanks to cells with one space between them."""
    text = text.replace(b"\t", b" ").replace(b"\r", b"\n")
    while b"  " in text:
        text = text.replace(b"  ", b" ")
    return text.replace(b"\n ", b"\n").replace(b" \n", b"\n").removeprefix(b" ")


def records(text: str, delimiter: str) -> Iterator[tuple[int, str, list[str]]]:
    """Yield the offset, the text and the cells of each record that has a line end."""
    record, cell, _ = _patterns(delimiter)
    offset = 0
    while found := record.match(text, offset):
        line = found[1].strip(" \t") if delimiter == " " else found[1]
        if '"' in line:
            cells = [quoted.replace('""', '"') + rest for quoted, rest in cell.findall(line + delimiter)]
        else:
            cells = re.split("[ \t]+", line) if delimiter == " " else line.split(delimiter)
        yield offset, line, cells
        offset = found.end()


def last_record_end(text: bytes, delimiter: str) -> int:
    """Return the end of the last line that is not inside quotes."""
    if b'"' not in text:
        return last_line_end(text)
    found = _patterns(delimiter)[2].match(text)
    return found.end() if found else 0


@cache
def _patterns(delimiter: str) -> tuple[re.Pattern[str], re.Pattern[str], re.Pattern[bytes]]:
    """Return patterns for one record, one cell, and a run of records in which every quote is closed."""
    marks = r" \t" if delimiter == " " else re.escape(delimiter)
    inside_cell = rf"[^{marks}\r\n]"
    # A cell that spans lines must end at its closing quote, or two stray quotes would swallow rows.
    quoted = rf'(?<!{inside_cell})"(?:(?:[^"\r\n]++|"")*+"|(?:[^"]++|"")*+"(?!{inside_cell}))'
    record = rf'((?:[^"\r\n]++|{quoted}|")*+)(?:\r\n|\r|\n)'
    cell = rf'(?:"((?:[^"]++|"")*+)")?([^{marks}]*+)[{marks}]' + ("+" if delimiter == " " else "")
    closed = rf'(?:(?:[^"\r\n]++|{quoted}|(?<={inside_cell})")*+[\r\n])*+'
    return re.compile(record), re.compile(cell), re.compile(closed.encode())
