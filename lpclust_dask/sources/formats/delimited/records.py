"""The grammar of delimited text: records and cells. It agrees with pyarrow's where both apply."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import cache

from lpclust_dask.schema.written import NUMBER
from lpclust_dask.sources.formats.text import last_line_end

_OPEN_VECTOR = re.compile(rb"\[[-+.,\s\deEnaif]*+")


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
    _, _, closed = _patterns(delimiter)
    found = closed.match(text)
    return found.end() if found else 0


def quote_vectors(text: str, delimiter: str) -> str:
    """Put quotes around each vector that is a whole cell and has none, as in `7,[0.5, 2],x`."""
    if not any(opening in text for opening in "[{("):
        return text
    return _vector_pattern(delimiter).sub(lambda found: f'"{found[1]}"' if found[1] else found[0], text)


def before_open_vector(text: bytes) -> bytes:
    """Cut off the start of a vector at the end of the text. NumPy prints one over many lines."""
    start = text.rfind(b"[")
    return text[:start] if start >= 0 and _OPEN_VECTOR.fullmatch(text, start) else text


@cache
def _vector_pattern(delimiter: str) -> re.Pattern[str]:
    marks = r" \t" if delimiter == " " else re.escape(delimiter)
    padding = "" if delimiter == " " else " *+"
    inside_cell = rf"[^{marks}\r\n]"
    last = r"(?=[\r\n])" if delimiter == " " else ""  # elsewhere, parentheses are likely in a sentence
    items = rf"\s*+{NUMBER}[,\s][-+.,\s\w]*+"
    vector = rf"(?:ARRAY)?\[{items}\]|\[\[{items}\]\]|\{{{items}\}}|\({items}\){last}"
    # The first alternative steps over a cell that has quotes.
    return re.compile(
        rf'(?<!{inside_cell})(?:"(?:[^"]++|"")*+"|{padding}({vector}){padding}(?!{inside_cell}))'
    )


@cache
def _patterns(delimiter: str) -> tuple[re.Pattern[str], re.Pattern[str], re.Pattern[bytes]]:
    """Return patterns for one record, one cell, and a run of records in which every quote is closed."""
    marks = r" \t" if delimiter == " " else re.escape(delimiter)
    inside_cell = rf"[^{marks}\r\n]"
    # A cell that spans lines must end at its closing quote, or two stray quotes would swallow rows.
    quoted = rf'(?<!{inside_cell})"(?:(?:[^"\r\n]++|"")*+"|(?:[^"]++|"")*+"(?!{inside_cell}))'
    record = rf'((?:[^"\r\n]++|{quoted}|")*+)(?:\r\n|\r|\n)'
    separator = f"[{marks}]+" if delimiter == " " else f"[{marks}]"
    cell = rf'(?:"((?:[^"]++|"")*+)")?([^{marks}]*+){separator}'
    closed = rf'(?:(?:[^"\r\n]++|{quoted}|(?<={inside_cell})")*+[\r\n])*+'
    return re.compile(record), re.compile(cell), re.compile(closed.encode())
