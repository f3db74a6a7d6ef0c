"""Numbers and gaps, as people and spreadsheets write them."""

from __future__ import annotations

import math
import re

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
    mark: re.compile(rf"[+-]?{_GROUPED % other}(?:[{mark}][0-9]+)?")
    for mark, other in [(".", ","), (",", ".")]
}
_DIGITS = rf"(?:\d+(?:[.,]\d+|\.)?|[.,]\d+|{_GROUPED % '.,'}(?:[.,]\d+)?)(?:[ed][+-]?\d+)?"
CURRENCY_SIGNS = "$¢£¤¥֏؋৳฿៛﷼円元원\u20a0-\u20c0\uff04\uffe1\uffe5"
_AMOUNT = re.compile(
    rf"(?i)[-+\u2212(']?[{CURRENCY_SIGNS}]?\s?-?{_DIGITS}\s?[%{CURRENCY_SIGNS})-]?|{_NOT_FINITE}"
)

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


def reads_as_number(cell: str) -> bool:
    """Whether `to_number` reads it under one decimal mark or the other."""
    return any(to_number(cell, mark, is_certain=True) is not None for mark in ".,")


def looks_numeric(cell: str) -> bool:
    """Whether a person would call it a number. A column of such cells is read or refused, never left out."""
    return cell in BOOLEANS or _AMOUNT.fullmatch(cell) is not None
