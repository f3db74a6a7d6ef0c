"""Vectors written as text, as Python, NumPy, R, Spark and databases print them.

Arrow parses a batch of plain lists. Any other is read in Python, which can say which cell is wrong.
"""

from __future__ import annotations

import math
import re

import numpy as np
import pyarrow as pa

from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import Place, offsets
from lpclust_dask.schema.cells import MISSING, looks_numeric

NUMBER = r"[-+]?+(?:(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+|(?i:nan|inf(?:inity)?+))"
ABSENT = MISSING | {"nan", "NaN"}

_CALL = r"(?:(?:np\.|numpy\.)?(?i:array)|tensor|list|c|List|Vector|DenseVector|WrappedArray|ArraySeq)"
_SCALAR_TYPE = r"(?:np\.(?:float|u?int)\d+|Decimal)"
_CLOSING = {"[": "]", "{": "}", "(": ")"}
_NAME = re.compile(rf"{_CALL}(?=[\[(])")
_KEYWORDS = re.compile(r",\s*+(?:dtype|shape|device|grad_fn|requires_grad)=.*", re.DOTALL)
_TYPED_SCALAR = re.compile(rf"{_SCALAR_TYPE}\(([^()]*)\)")
_START = re.compile(
    rf"{_CALL}?(?:[\[{{(]\s*+)++(?:{_SCALAR_TYPE}\()?{NUMBER}(?:[\])}}]*+\s*+[,;]|\s++[-+.\dn]|[\]}}]|$)"
)
_SPARSE = re.compile(r"(?:SparseVector)?\(\d+,\s*[\[{]|\{\d+:\s?[-.\d]")


def starts_like_vector(cell: str) -> bool:
    """Whether a bracket opens a run of numbers, however that goes on."""
    return cell == "[]" or bool(_START.match(cell) or _SPARSE.match(cell))


def parse(cell: str) -> list[float]:
    """Return the numbers of one vector, with NaN for a missing one. A ValueError says what is wrong."""
    cell = cell.strip()
    if "..." in cell or "\u2026" in cell:
        raise ValueError(
            "was cut short with '...' when it was printed; save the vectors as lists or in Parquet, and "
            "for a Dask frame of arrays set dataframe.convert-string to False"
        )
    text = _TYPED_SCALAR.sub(r"\1", cell) if ")" in cell else cell
    while (inner := _unwrapped(text)) is not None:
        text = inner
    if text == cell and looks_numeric(cell):  # such as 1,5
        raise ValueError("is one number, not a vector")
    separator = next((mark for mark in ";|," if mark in text), None)
    items = text.removesuffix(separator or "").split(separator)
    try:
        if "_" in text:  # which Python would take for a mark between digits
            raise ValueError
        return [_number(item) for item in items]
    except ValueError:
        raise ValueError("is not a list of numbers; correct it, or choose others with `columns`") from None


def parse_column(column: pa.Array, name: str, place: Place) -> pa.Array:
    """Return a column of text as lists of numbers."""
    column = column.cast(pa.large_string())
    lists = _with_arrow(column)
    return _with_python(column, name, place) if lists is None else lists


def _unwrapped(text: str) -> str | None:
    """Take off one pair of brackets, with the name before it and NumPy's remarks inside."""
    name = _NAME.match(text)
    rest = text[name.end() :] if name else text
    if len(rest) < 2 or _CLOSING.get(rest[0]) != rest[-1]:
        return None
    return (_KEYWORDS.sub("", rest[1:-1]) if name else rest[1:-1]).strip()


def _number(item: str) -> float:
    try:
        return float(item)
    except ValueError:
        item = item.strip().strip("'\"")
        return math.nan if item in ("NULL", "null", "None", "NA", "--") else float(item)


def _with_arrow(column: pa.Array) -> pa.Array | None:
    import pyarrow.compute as pc  # slow to import, and a table of plain numbers does without

    def enclosed(opening: str) -> bool:
        opens = pc.starts_with(column, opening)
        closes = pc.ends_with(column, _CLOSING[opening])
        return pc.all(pc.and_(opens, closes)).as_py()

    if not enclosed("[") and not enclosed("{"):
        return None
    inner = pc.ascii_trim_whitespace(pc.utf8_slice_codeunits(column, 1, -1))
    has_commas = pc.any(pc.match_substring(inner, ",")).as_py()
    items = pc.split_pattern(inner, ",") if has_commas else pc.ascii_split_whitespace(inner)
    try:
        values = pc.ascii_trim_whitespace(items.values).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return pa.ListArray.from_arrays(items.offsets, values, mask=column.is_null())


def _with_python(column: pa.Array, name: str, place: Place) -> pa.Array:
    values: list[float] = []
    lengths = np.full(len(column), -1)
    for row, cell in enumerate(column.to_pylist()):
        if cell is None or cell.strip() in ABSENT:
            continue
        try:
            vector = parse(cell)
        except ValueError as fault:
            is_title = place.row + row == 0 and not any(map(str.isdigit, cell))
            why = str(fault)
            if is_title:
                why = "is no vector; if this is a second header row or a row of units, delete it"
            raise InputError(f"{place.after(row)}, column {name!r}: {cell[:30]!r} {why}") from None
        values += vector
        lengths[row] = len(vector)
    starts = offsets(lengths.clip(0))
    flat = pa.array(values, pa.float64())
    return pa.LargeListArray.from_arrays(starts, flat, mask=pa.array(lengths < 0))
