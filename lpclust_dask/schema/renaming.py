"""Guess what a column that is absent is now called."""

from collections.abc import Sequence
from difflib import get_close_matches

_SHORTEST_PART = 3  # letters, for one name to be recognised inside another


def likely_name(name: str, others: Sequence[str]) -> str | None:
    """Return the one of `others` that is spelled most like `name`, if any is close."""
    letters = _letters(name)
    by_letters = {_letters(other): other for other in reversed(others)}
    overlapping = [other for other in by_letters if _overlap(letters, other)]
    close = get_close_matches(letters, overlapping, n=1, cutoff=0) or get_close_matches(
        letters, by_letters, n=1
    )
    return by_letters[close[0]] if close else None


def renaming_hint(name: str, unused: Sequence[str]) -> str:
    """Return the end of a message about an absent column. `unused` are the columns that nothing reads."""
    likely = unused[0] if len(unused) == 1 else likely_name(name, unused)
    return "" if likely is None else f". If it is now called {likely!r}, rename it"


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold())) or name


def _overlap(one: str, other: str) -> bool:
    shorter, longer = sorted([one, other], key=len)
    return len(shorter) >= _SHORTEST_PART and shorter in longer
