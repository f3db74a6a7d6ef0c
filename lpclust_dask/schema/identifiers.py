"""Numbers that name things and measure nothing: ids, row numbers, and codes such as postal codes."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from lpclust_dask.arrays import Array

FEWEST_ROWS = 20  # from which a column is judged by its values

_OWNERS = "account|client|customer|employee|item|member|order|patient|product|row|store|user"
_ID_NAME = re.compile(rf"(.* )?(id|uid|uuid|guid|({_OWNERS}) ?(id|key|no|nr|num|number))|id .*")
_CODE_NAME = re.compile(
    r"(.* )?((?<!of )code|(zip|post|postal|pin|bar)code|zip ?\d?|postal|plz|postleitzahl|cep|fips|naics|sku|"
    r"isbn ?\d*|ean|upc|ssn|(tele)?phone (no|number))"
)
_PADDED = re.compile(r"0[0-9]{2,}")

_TELLING_REPEATS = 7  # that chance would give, for their absence to show an id
_REPEATS_ALLOWED = 0.1  # for each further one that chance would give
_WIDE_RANGE = 5e5  # of integers, beyond which chance gives too few repeats to tell
_HUGE_RANGE = 1e9  # over which no amount is spread evenly
_BINS = 32
_ROWS_A_BIN = 3  # at least
_UNEVENNESS = 2.5  # the most for an even spread: a histogram's chi-square for each degree of freedom

_CODE_DIGITS = 5  # at least
_ROWS_A_CODE = 4  # at least, on average
_CODE_SPACING = 20  # the least mean step from one code to the next


def ids_among(columns: Mapping[str, Array]) -> list[str]:
    """Name those whose name says so, or whose whole numbers never repeat where amounts would.

    Several of the latter in no order may be ranks, which are features.
    """
    ids: list[str] = []
    shuffled: list[str] = []
    for name, values in columns.items():
        whole = _whole(values)
        if whole is None:
            continue
        if _ID_NAME.fullmatch(_words(name)):
            ids.append(name)
        elif lacks_repeats(whole, len(whole)):
            (ids if (np.diff(whole) >= 0).all() else shuffled).append(name)
        elif np.ptp(whole) >= _HUGE_RANGE and not family_of(name) and _is_evenly_scattered(whole):
            ids.append(name)
    return ids + shuffled if len(shuffled) == 1 else ids


def is_code(name: str, values: Array, cells: Sequence[object]) -> bool:
    """Whether the name says so, or the first `cells` are written with zeros in front."""
    is_padded = any(isinstance(cell, str) and _PADDED.fullmatch(cell.strip()) for cell in cells)
    return (is_padded or bool(_CODE_NAME.fullmatch(_words(name)))) and _whole(values) is not None


def is_named_so(name: str) -> bool:
    """Whether this is a usual name for an id or a code."""
    return bool(_ID_NAME.fullmatch(_words(name)) or _CODE_NAME.fullmatch(_words(name)))


def likeness(name: str, values: Array) -> str | None:
    """Say how a column is like an id or a code, though it could hold amounts."""
    whole = _whole(values)
    if whole is None or family_of(name):
        return None
    if lacks_repeats(whole, len(whole)):
        return "an id or a rank, with whole numbers that never repeat"
    if _is_evenly_scattered(whole):
        return "an id, with whole numbers that are spread evenly and never repeat"
    return "a code, with a few long numbers that recur" if _are_few_long_numbers(whole) else None


def lacks_repeats(values: Array, rows: int) -> bool:
    """Whether chance would have repeated some of these values. They are a sample of so many `rows`."""
    whole = _whole(values)
    if whole is None or len(whole) < FEWEST_ROWS:
        return False
    steps = np.diff(np.sort(whole))
    if not 0 < steps.max() < 2**53:
        return False
    choices = steps.sum() / np.gcd.reduce(steps.astype(np.int64)) + 1
    by_chance = len(whole) + choices * math.expm1(-len(whole) / choices)  # no distribution gives fewer
    allowed = _REPEATS_ALLOWED * (by_chance - _TELLING_REPEATS)
    return bool(2 * choices >= rows and np.count_nonzero(steps == 0) <= allowed)


def family_of(name: str) -> str | None:
    """Return what a numbered name such as PC1 shares with its siblings. Other names have no family."""
    family, numbers = re.subn(r"-?\d+(\.\d+)?", "#", name)
    return family if numbers else None


def _words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def _whole(values: Array) -> Array | None:
    """Return the values without their gaps, if there are any and all are whole."""
    present = values[np.isfinite(values)].astype(np.float64)
    return present if len(present) and (present == np.rint(present)).all() else None


def _is_evenly_scattered(whole: Array) -> bool:
    """Whether they never repeat in a wide range, and their histogram is flat but for noise."""
    if len(whole) < _BINS * _ROWS_A_BIN or np.ptp(whole) < _WIDE_RANGE or np.ptp(whole) > 2**64:
        return False
    if len(np.unique(whole)) < 0.99 * len(whole):
        return False
    counts, _ = np.histogram(whole - whole.min(), _BINS)
    return bool(counts.var() * _BINS / counts.mean() <= _UNEVENNESS * (_BINS - 1))


def _are_few_long_numbers(whole: Array) -> bool:
    """Prices and salaries recur too, but they are round or end in nines. A code may have lost a zero."""
    distinct = np.unique(whole)
    if len(whole) < FEWEST_ROWS or not 2 < len(distinct) <= len(whole) / _ROWS_A_CODE:
        return False
    if distinct[0] < 1 or np.ptp(distinct) < _CODE_SPACING * len(distinct):
        return False
    digits = np.floor(np.log10(distinct)) + 1
    are_alike = digits[-1] >= _CODE_DIGITS and digits[0] >= digits[-1] - 1 and np.median(digits) == digits[-1]
    are_round = (distinct % 5 == 0) | (distinct % 100 == 99)
    return bool(are_alike and are_round.mean() < 0.75)
