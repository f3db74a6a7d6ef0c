"""Amounts as spreadsheets save them: $85,911.76, 12,50 €, 7.5% and (30.00)."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.schema.cells import AMBIGUOUS, CURRENCY_SIGNS, MISSING, reads_as_number, to_number
from lpclust_dask.schema.options import ReadOptions

PERCENT = "%"

_CODES = (  # of ISO 4217, but for those that are English words
    "AED AFN AMD ANG AOA ARS AUD AWG AZN BAM BBD BDT BGN BHD BIF BMD BND BOB BRL BSD BTC BTN BWP BYN BZD CAD "
    "CDF CHF CLP CNY COP CRC CVE CZK DJF DKK DOP DZD EGP ERN ETB EUR FJD FKP GBP GEL GHS GIP GMD GNF GTQ GYD "
    "HKD HNL HRK HTG HUF IDR ILS INR IQD IRR ISK JMD JOD JPY KES KGS KHR KMF KPW KRW KWD KYD KZT LAK LBP LKR "
    "LRD LSL LYD MAD MDL MGA MKD MMK MNT MOP MRU MUR MVR MWK MXN MYR MZN NAD NGN NIO NOK NPR NZD OMR PAB PEN "
    "PGK PHP PKR PLN PYG QAR RMB RON RSD RUB RWF SAR SBD SCR SDG SEK SGD SHP SLE SOS SRD SSP STN SYP SZL THB "
    "TJS TMT TND TRY TTD TWD TZS UAH UGX USD UYU UZS VES VND VUV WST XAF XCD XOF XPF YER ZAR ZMW ZWG"
)
_ABBREVIATIONS = "Bs din Fr Ft Gs Kč kn kr Kr KSh Ksh lei RM Rp Rs S/ Tk TL TSh USh zł грн лв руб đ"  # noqa: RUF001
_WORDS = "|".join([*_CODES.split(), *(rf"{word}\.?" for word in _ABBREVIATIONS.split())])
_UNIT = re.compile(rf"{PERCENT}|[A-Z]{{0,3}}[{CURRENCY_SIGNS}]|{_WORDS}|R")
_SAME_UNIT = {"USD": "$", "US$": "$", "EUR": "€", "GBP": "£", "INR": "₹", "JPY": "¥"}
_BEYOND_PLAIN = re.compile(r"[^-+.,0-9eE]")
_LABEL = re.compile(r"[A-Za-z]+[0-9]+")  # such as R2 or RM12, which name a region or a room
# A point after a letter ends an abbreviation, as in Rs.120, and is no decimal mark.
_DIGITS = re.compile(r"(?:(?<![^\W\d])[.,])?[0-9](?:.*[0-9])?")
_LAKHS = re.compile(r"[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}(?:\.[0-9]+)?")  # as in India: 12,34,567
_SIGNS = {"#": 1, "+#": 1, "-#": -1, "#-": -1, "(#)": -1}  # with # for the digits


class _Amount(NamedTuple):
    sign: int
    digits: str  # with their separators
    unit: str  # a currency, PERCENT, or nothing


class DecimalMark(NamedTuple):
    sign: str
    is_certain: bool  # so that the other mark in 1,234 separates thousands


class Notation(NamedTuple):
    """How the numbers of one column are written."""

    mark: DecimalMark
    unit: str = ""
    gaps: frozenset[str] = frozenset()  # words that the user has named, beside the usual ones

    def number(self, cell: str) -> float | None:
        """Return a cell's value, NaN if it is missing, or None if it cannot be read with certainty."""
        if cell.strip() in self.gaps:
            return math.nan
        plain = to_number(cell, *self.mark)
        if plain is not None:
            return None if self.unit == PERCENT and abs(plain) > 0 else plain
        amount = _parsed(cell)
        if amount is None or amount.unit not in (self.unit, ""):
            return None
        if not self.mark.is_certain and AMBIGUOUS.fullmatch(amount.digits):
            return None
        size = to_number(amount.digits, *self.mark)
        if size is None or (size and self.unit == PERCENT != amount.unit):
            return None
        return amount.sign * (size / 100 if amount.unit == PERCENT else size)

    def fault(self, cell: str) -> str:
        """Say why a cell has no `number`, and the way out."""
        amount = _parsed(cell)
        if amount is None or not reads_as_number(amount.digits):
            return (
                f"{cell[:40]!r} is not a number; correct it, name it in `na_values` if it marks a gap, or "
                "leave the column out with `exclude`"
            )
        if amount.unit != self.unit and (amount.unit or self.unit == PERCENT):
            return (
                f"{cell[:40]!r} has {_named(amount.unit)}, but the column's first values have "
                f"{_named(self.unit)}; write the whole column in one unit"
            )
        return (
            f"{cell[:40]!r} has a separator that could be read in two ways; "
            'say which mark is the decimal one with `decimal="."` or `decimal=","`'
        )

    def numbers(self, cells: Sequence[str | None]) -> tuple[Array, list[tuple[int, str]]]:
        """Return the values, and each row and cell that cannot be read. Its value is NaN."""
        texts = ["nan" if cell is None or cell in MISSING else cell for cell in cells]
        if not self.unit and self.mark.sign == "." and "_" not in "".join(texts):  # Python reads 1_0 as 10
            with suppress(ValueError):
                return np.array(list(map(float, texts))), []
        values = list(map(self.number, texts))
        unread = [(row, texts[row]) for row, value in enumerate(values) if value is None]
        return np.array(values, np.float64), unread


def notation_of(cells: list[str], options: ReadOptions, mark: DecimalMark | None = None) -> Notation:
    """Tell a column's notation from its first cells. `mark` is the one that its file shows, if any."""
    if options.decimal:
        mark = DecimalMark(options.decimal, is_certain=True)
    mark = mark or shown_mark(digits_of(cells)) or DecimalMark(".", is_certain=False)
    return Notation(mark, unit_of(cells), options.gap_words)


def shown_mark(numbers: Iterable[str]) -> DecimalMark | None:
    """Return the decimal mark that most numbers show, if any does. It is certain if none shows the other."""
    clear = (cell for cell in numbers if ("," in cell or "." in cell) and not AMBIGUOUS.fullmatch(cell))
    votes = Counter(mark for cell in clear for mark in ".," if to_number(cell, mark) is not None)
    return DecimalMark(votes.most_common(1)[0][0], len(votes) == 1) if votes else None


def digits_of(cells: Iterable[str]) -> list[str]:
    """Return each amount's digits and separators. (3,4) may be a pair, so it tells of no decimal mark."""
    amounts = ((cell, _parsed(cell)) for cell in cells)
    return [
        amount.digits
        for cell, amount in amounts
        if amount and (amount.unit or not cell.startswith("(") or "." in cell)
    ]


def unit_of(cells: Iterable[str]) -> str:
    """Return the most common unit, or nothing."""
    amounts = map(_parsed, filter(_BEYOND_PLAIN.search, cells))
    units = Counter(amount.unit for amount in amounts if amount and amount.unit)
    return units.most_common(1)[0][0] if units else ""


def is_amount(cell: str) -> bool:
    amount = _parsed(cell)
    return amount is not None and reads_as_number(amount.digits) and not _is_label(cell, amount)


def _is_label(cell: str, amount: _Amount) -> bool:
    return len(amount.unit) < 3 and _LABEL.fullmatch(cell.strip()) is not None


def _parsed(cell: str) -> _Amount | None:
    digits = _DIGITS.search(cell)
    if digits is None:  # the accounting format writes zero as a dash beside the currency
        frame = _frame(cell.replace("-", "#", 1)) if "-" in cell and "#" not in cell else None
        return _Amount(1, "0", frame[1]) if frame and frame[1] else None
    frame = _frame(f"{cell[: digits.start()]}#{cell[digits.end() :]}")
    if frame is None:
        return None
    sign, unit = frame
    return _Amount(sign, digits[0].replace(",", "") if _LAKHS.fullmatch(digits[0]) else digits[0], unit)


@lru_cache(maxsize=256)
def _frame(text: str) -> tuple[int, str] | None:
    """Return the sign and the unit in what stands around an amount's digits."""
    text = "".join(text.split()).replace("\u2212", "-")
    found = _UNIT.search(text)
    unit = found[0] if found else ""
    sign = _SIGNS.get(text.replace(unit, "", 1))
    return None if sign is None else (sign, _SAME_UNIT.get(unit, unit))


def _named(unit: str) -> str:
    return f"the unit {unit!r}" if unit else "no unit"
