"""What a table's columns can hold, and finding them by name or by pattern."""

import re
from collections.abc import Collection, Iterable, Sequence
from enum import Enum
from fnmatch import fnmatchcase
from glob import has_magic
from typing import NamedTuple

from lpclust_dask.schema.options import ALL, ReadOptions


class Kind(Enum):
    NUMBER = "numeric"
    VECTOR = "a vector"
    INDEX = "an index"  # numbers that label rows
    KEY = "a folder's key"  # a feature only if it is named
    EMPTY = "empty"  # as far as was looked
    LISTS = "lists of numbers"  # in text, such as ids or places; a vector only if it is named
    BYTES = "vectors as bytes"
    NESTED = "nested lists or records"
    GARBLED = "vectors as text of an unknown form"
    ID = "an id"  # this and a code are features only if they are named
    CODE = "a code"
    OTHER = "not numeric"
    UNREAD = "not chosen"  # text that the options leave out, so it was not looked at


class Column(NamedTuple):
    name: str
    kind: Kind


def candidates(names: Sequence[str], options: ReadOptions) -> set[str]:
    """Return the names that may turn out to be features."""
    barred = matching(options.exclude, names).difference(options.wanted)
    return matching(options.wanted or [ALL], names) - barred


def named_features(names: Sequence[str], options: ReadOptions) -> set[str]:
    """Return those that the user or a fit has picked out. The pattern * only stands for the default."""
    return matching([pattern for pattern in options.wanted if pattern != ALL], names)


def matching(patterns: Iterable[str], names: Sequence[str]) -> set[str]:
    known = dict.fromkeys(names)
    return {name for pattern in patterns for name in find(pattern, known)}


def is_embedding_name(name: str) -> bool:
    return re.search(r"(?i)embeddings?$|(?<![a-z])embs?$", name) is not None


def is_vector_name(name: str) -> bool:
    """A weaker sign, since a vector may also be a mosquito, and features those of a car."""
    return is_embedding_name(name) or re.search(r"(?i)(?<![a-z])(vectors?|vecs?|features)$", name) is not None


def find(pattern: str, names: Collection[str]) -> list[str]:
    if pattern in names and pattern != ALL:
        return [pattern]
    return [name for name in names if fnmatchcase(name, pattern)] if has_magic(pattern) else []
