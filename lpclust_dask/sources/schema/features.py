"""Choose a table's feature columns, for every format that has named columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from fnmatch import fnmatchcase
from functools import cached_property
from glob import has_magic
from typing import NamedTuple

from lpclust_dask.errors import InputError
from lpclust_dask.sources.batches import UNKNOWN_WIDTH, Layout, counted, listed
from lpclust_dask.sources.options import ReadOptions
from lpclust_dask.sources.renaming import likely_name, renaming_hint
from lpclust_dask.sources.schema.doubts import gap_remedy


class Kind(Enum):
    NUMBER = "numeric"
    VECTOR = "a vector"
    INDEX = "an index"  # numbers that label rows
    EMPTY = "empty"  # as far as was looked
    LISTS = "lists of numbers"  # in text, such as ids or places; a vector only if it is named
    BYTES = "vectors as bytes"
    NESTED = "nested lists or records"
    GARBLED = "vectors as text of an unknown form"
    ID = "an id"  # this and a code are features only if they are named
    CODE = "a code"
    OTHER = "not numeric"
    UNREAD = "not chosen"  # text that the options leave out, so it was not looked at


_VECTORS = Kind.VECTOR, Kind.LISTS
_REMEDIES = {  # for what looks like the features and cannot be used
    Kind.BYTES: "bytes do not tell their type, so decode them to lists of numbers",
    Kind.NESTED: "make it one flat list of numbers a row",
    Kind.GARBLED: "write each as a whole list of numbers, such as [0.5, 2]",
}


class Column(NamedTuple):
    name: str
    kind: Kind


@dataclass(frozen=True)
class Selection:
    """The columns to read, by name, so that their order may differ between files."""

    features: tuple[str, ...]  # the numeric ones, or the one vector
    is_vector: bool
    weights: str | None
    keep: tuple[str, ...]
    left_out: tuple[Column, ...]
    fitted_width: int | None = None  # stands in where no row tells a vector's
    categorical: tuple[str, ...] = ()
    watched: tuple[str, ...] = ()  # empty so far, and read to see that they stay so

    @property
    def numeric(self) -> tuple[str, ...]:
        return (*self.features, self.weights) if self.weights else self.features

    @property
    def required(self) -> list[str]:
        return list(dict.fromkeys(self.numeric + self.categorical + self.keep))

    @property
    def needed(self) -> list[str]:
        """The columns to read, of which a file may lack the watched ones."""
        return [*self.required, *self.watched]

    def layout(self, width: int | None = None, sparse: bool = False) -> Layout:
        """Describe the features. `width` and `sparse` are those of the vector column."""
        width = width or self.fitted_width
        names = self.features + self.categorical
        if self.is_vector:
            used = f"the vector column {listed(self.features)}"
            if width:
                used += f" ({width:,} numbers a row)"
        else:
            described = [*self.features, *(f"{name} (categorical)" for name in self.categorical)]
            used = f"{counted(len(names), 'column')}: {listed(described)}"
        if self.weights:
            used += f"; weights from {self.weights}"
        lines = [f"Using {used}."]
        if self.left_out:
            why = [
                name if kind in (Kind.NUMBER, Kind.UNREAD) else f"{name} ({kind.value})"
                for name, kind in self.left_out
            ]
            lines.append(f"Left out: {listed(why)}.")
        if any(kind in (Kind.ID, Kind.CODE) for _, kind in self.left_out):
            lines.append("An id or a code is a feature only if `columns` names it.")
        if any(kind is Kind.OTHER for _, kind in self.left_out) and not self.is_vector:
            lines.append("A column with a few named values could be used: name it in `categorical`.")
        kept = tuple((name, "string") for name in self.keep)
        if self.is_vector:
            d = width or UNKNOWN_WIDTH
            return Layout(d, None, self.features[0], sparse, tuple(lines), is_guess=not width, kept=kept)
        return Layout(
            len(names), names, notes=tuple(lines), kept=kept, categorical=self.categorical, is_table=True
        )

    def require(self, names: Sequence[str], source: str) -> None:
        """Stop if a file lacks a chosen column."""
        counts = Counter(names)
        for name in self.required:
            if not counts[name]:
                known = {*self.required, *(column.name for column in self.left_out)}
                hint = renaming_hint(name, [other for other in counts if other not in known])
                raise InputError(
                    f"{source} has no column {name!r}; `columns` chooses those that all files have{hint}"
                )
            if counts[name] > 1:
                raise InputError(f"{source} has {counts[name]} columns named {name!r}; rename them")

    @cached_property
    def decided(self) -> set[str]:
        """The columns whose part is settled. The first rows lacked any other, or had no value in it."""
        return {*self.required, *(name for name, kind in self.left_out if kind is not Kind.EMPTY)}

    def undecided(self, names: Iterable[str]) -> list[str]:
        return [] if self.is_vector else [name for name in names if name not in self.decided]

    def refuse_late(self, columns: Sequence[Column], options: ReadOptions, source: str) -> None:
        """Stop at an undecided column that would have been chosen, had its values come first."""
        late = {name: kind for name, kind in columns if kind in (Kind.NUMBER, Kind.VECTOR)}
        chosen = sorted(candidates(self.undecided(late), options), key=list(late).index)
        if not chosen:
            return
        vectors = [name for name in chosen if late[name] is Kind.VECTOR]
        proposed = vectors[:1] or [*self.features, *chosen]
        raise InputError(
            f"{source} has a column {chosen[0]!r} that is empty or absent in the data before it; use it "
            "with `columns` and `missing`, or leave it out with `exclude`",
            options={"columns": proposed, **gap_remedy(options, may_fill=not vectors)},
        )


def select(columns: Sequence[Column], options: ReadOptions, source: str, has_rows: bool = True) -> Selection:
    """Choose the named columns; by default the vector column if there is one, else the numeric ones."""
    if not has_rows:  # nothing speaks against a column without a type
        columns = [Column(name, Kind.NUMBER if kind is Kind.EMPTY else kind) for name, kind in columns]
    kinds = dict(columns)
    fitted = options.fitted
    wanted = options.wanted
    if fitted and fitted.vector in kinds and not options.columns:
        wanted = (fitted.vector,)
        if kinds[fitted.vector] is Kind.EMPTY or not has_rows:
            kinds[fitted.vector] = Kind.VECTOR
    weights = options.weights
    if weights and weights not in kinds:
        raise _unknown("weights", weights, kinds, source)
    if weights and kinds[weights] not in (Kind.NUMBER, Kind.INDEX, Kind.EMPTY):
        raise InputError(
            f"`weights` needs numbers, but column {weights!r} of {source} is {kinds[weights].value}"
        )
    keep = _resolve("keep", options.keep, kinds, source)
    # What a fit left out need not be in the data that comes after it.
    exclude = [pattern for pattern in options.exclude if not fitted or _find(pattern, kinds)]
    barred = {*_resolve("exclude", exclude, kinds, source), weights}
    if fitted and not options.columns:
        _require_fitted(wanted, kinds, {*barred, *keep}, source)
    named_so = _resolve("categorical", options.wanted_categorical, kinds, source)
    categorical = [name for name in named_so if name not in barred]
    barred.update(categorical)

    spelled = set(wanted)
    kept = set(keep)
    if wanted:
        named = [name for name in _resolve("columns", wanted, kinds, source) if name not in barred]
        usable = (Kind.NUMBER, Kind.VECTOR)
        features = [n for n in named if n in spelled or (kinds[n] in usable and n not in kept)]
    else:
        free = {name: kind for name, kind in kinds.items() if name not in barred}
        features = _default_features(free, kept, source)
    _check_features(features, categorical, kinds, source)
    in_fit = (fitted.stored_columns or ()) if fitted else ()
    if set(in_fit) == {*features, *categorical}:
        features = [name for name in in_fit if name not in barred]
        categorical.sort(key=in_fit.index)

    used = {*features, *categorical, weights, *keep}
    left_out = tuple(column for column in columns if column.name not in used)
    is_vector = any(kinds[name] in _VECTORS for name in features)
    width = fitted.d if fitted else None
    empty = [] if is_vector else [name for name, kind in left_out if kind is Kind.EMPTY]
    watched = tuple(sorted(candidates(empty, options)))
    selection = Selection(
        tuple(features), is_vector, weights, tuple(keep), left_out, width, tuple(categorical), watched
    )
    selection.require([name for name, _ in columns], source)
    return selection


def candidates(names: Sequence[str], options: ReadOptions) -> set[str]:
    """Return the names that may turn out to be features."""
    barred = matching(options.exclude, names).difference(options.wanted)
    return matching(options.wanted or ["*"], names) - barred


def named_features(names: Sequence[str], options: ReadOptions) -> set[str]:
    """Return those that the user or a fit has picked out. The pattern * only stands for the default."""
    return matching([pattern for pattern in options.wanted if pattern != "*"], names)


def matching(patterns: Iterable[str], names: Sequence[str]) -> set[str]:
    known = dict.fromkeys(names)
    return {name for pattern in patterns for name in _find(pattern, known)}


def is_embedding_name(name: str) -> bool:
    return re.search(r"(?i)embeddings?$|(?<![a-z])embs?$", name) is not None


def is_vector_name(name: str) -> bool:
    """A weaker sign, since a vector may also be a mosquito, and features those of a car."""
    return is_embedding_name(name) or re.search(r"(?i)(?<![a-z])(vectors?|vecs?|features)$", name) is not None


def _default_features(free: dict[str, Kind], kept: Collection[str], source: str) -> list[str]:
    """Never fall back on leftover columns while another looks like the features. A kept vector still does."""
    kinds = {name: kind for name, kind in free.items() if name not in kept}
    vectors = [name for name, kind in kinds.items() if kind is Kind.VECTOR]
    vectors = vectors or [name for name, kind in free.items() if kind is Kind.VECTOR]
    if len(vectors) > 1:
        raise InputError(f"{source} has the vector columns {listed(vectors)}; name one with `columns`")
    for name, kind in kinds.items():
        if kind not in _REMEDIES:
            continue
        if not vectors or (is_vector_name(name) and not is_vector_name(vectors[0])):
            raise _unusable(name, kind, source)
    return vectors or [name for name, kind in kinds.items() if kind is Kind.NUMBER]


def _unusable(name: str, kind: Kind, source: str) -> InputError:
    return InputError(
        f"column {name!r} of {source} looks like the features, but holds {kind.value}; {_REMEDIES[kind]}, "
        "or choose others with `columns` or `exclude`"
    )


def _require_fitted(
    wanted: Sequence[str], kinds: dict[str, Kind], others: set[str | None], source: str
) -> None:
    """`others` are the columns that the options give another part."""
    absent = next((name for name in wanted if name not in kinds), None)
    if absent is not None:
        spoken_for = others.union(wanted)
        hint = renaming_hint(absent, [name for name in kinds if name not in spoken_for])
        raise InputError(
            f"{source} has no column {absent!r}, which was summarized or fitted"
            + (hint or f"; add it, or rename one of {listed(list(kinds))}")
        )


def _check_features(features: list[str], categorical: list[str], kinds: dict[str, Kind], source: str) -> None:
    if not features and not categorical:
        described = listed([f"{name} ({kind.value})" for name, kind in kinds.items()])
        raise InputError(
            f"no numeric columns are left to use in {source}; choose some with `columns` or `categorical`. "
            f"It has: {described}"
        )
    for name in features:
        if kinds[name] is Kind.OTHER:
            raise InputError(
                f"column {name!r} of {source} is not numeric; take it out of `columns`, "
                "or name it in `categorical`"
            )
        if kinds[name] in _REMEDIES:
            raise _unusable(name, kinds[name], source)
        if kinds[name] in _VECTORS and categorical:
            raise InputError(
                f"the vector column {name!r} cannot be combined with `categorical`; "
                "`exclude` it, or leave `categorical` out"
            )
        if kinds[name] in _VECTORS and len(features) > 1:
            raise InputError(
                f"the vector column {name!r} cannot be combined with others; name one in `columns`"
            )


def _find(pattern: str, names: Collection[str]) -> list[str]:
    if pattern in names:
        return [pattern]
    return [name for name in names if fnmatchcase(name, pattern)] if has_magic(pattern) else []


def _resolve(option: str, patterns: Sequence[str], kinds: dict[str, Kind], source: str) -> list[str]:
    names: list[str] = []
    for pattern in patterns:
        found = _find(pattern, kinds)
        if not found:
            raise _unknown(option, pattern, kinds, source)
        names += found
    return list(dict.fromkeys(names))


def _unknown(option: str, pattern: str, kinds: dict[str, Kind], source: str) -> InputError:
    likely = likely_name(pattern, list(kinds))
    hint = f"did you mean {likely!r}?" if likely else f"it has {listed(list(kinds))}"
    return InputError(f"`{option}`: {source} has no column {pattern!r}; {hint}")
