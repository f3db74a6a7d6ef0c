"""One spelling for each value of a category, whichever format or program wrote it."""

import re
import unicodedata
from contextlib import suppress
from datetime import datetime, time

import numpy as np

_LONG_FRACTION = re.compile(r"-?[0-9]+\.[0-9]{8,}(e[-+][0-9]+)?")
_DATES = [
    re.compile(r"(?P<year>\d{4})[-/](?P<month>\d\d?)[-/](?P<day>\d\d?)(?P<time>[ T]\d\d:.*)?"),
    re.compile(r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})(?P<time> \d\d:.*)?"),
]


def standard_spelling(text: str) -> str:
    """Compose accents, write a date as ISO 8601 does, and a float32 with the digits that it was given."""
    if _LONG_FRACTION.fullmatch(text):
        return _as_single(text)
    for pattern in _DATES:
        if date := pattern.fullmatch(text):
            with suppress(ValueError):
                return _as_iso(date)
    return unicodedata.normalize("NFC", text)


def _as_single(text: str) -> str:
    with np.errstate(over="ignore"):
        single = np.float32(text)
    return str(float(str(single))) if float(single) == float(text) else text


def _as_iso(date: re.Match[str]) -> str:
    moment = datetime.fromisoformat(
        f"{date['year']}-{date['month']:0>2}-{date['day']:0>2}{date['time'] or ''}"
    )
    is_a_day = moment.time() == time() and moment.tzinfo is None
    return str(moment.date() if is_a_day else moment)
