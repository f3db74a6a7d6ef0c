"""The settings that decide which numbers are read, and how the data is cut up."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Integral, Real

from lpclust_dask.errors import InputError
from lpclust_dask.schema.schema import FolderKey, Schema

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}

ALL = "*"  # in `keep` and `describe`, it changes no column's part


@dataclass(frozen=True)
class ReadOptions:
    """How to read the data. Most fields are also flags of the command line."""

    columns: tuple[str, ...] = ()  # names or shell patterns; a literal name wins
    exclude: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    weights: str | None = None
    missing: str = "error"  # or "drop" or "mean"
    na_values: tuple[float | str, ...] | None = None  # what stands for a gap; empty if all values are real
    standardize: bool | None = field(default=None, repr=False)  # None leaves the units in doubt
    allow_drift: bool | None = field(default=None, repr=False)  # None in a call that has no such option
    normalize: bool = False  # scale rows to unit l_2 length
    zeros_are_missing: bool = False  # where rows are normalized, one of zeros has no direction
    keep: tuple[str, ...] = ()  # columns of any type to pass through in `Batch.kept`
    describe: tuple[str, ...] = field(default=(), repr=False)  # likewise, in `Batch.described`
    id: str | None = field(default=None, repr=False)  # the one column to keep, in a call without `keep`
    folder_keys: tuple[FolderKey, ...] = field(default=(), repr=False)  # of the file that is inspected
    storage_options: Mapping[str, object] = field(default_factory=dict, repr=False)
    piece_bytes: int = 64 << 20  # stored bytes for each task
    fitted: Schema | None = field(default=None, repr=False)  # of the summary or centres to match
    doubts: bool = field(default=True, repr=False)  # False for a call that has no options to settle one with
    is_stream: bool = field(default=False, repr=False)  # so no pass can measure the columns

    # None means: tell from the file.
    format: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None

    def __post_init__(self) -> None:
        for name in "columns", "exclude", "categorical", "keep", "describe":
            self._set(name, _names(name, getattr(self, name)))
        if self.id is not None:
            self._require("id", isinstance(self.id, str) and self.id != ALL, "a column's name")
            self._set("keep", (self.id,))
        if self.weights is not None:
            self._require("weights", isinstance(self.weights, str), "a column's name")
        self._require("missing", self.missing in ("error", "drop", "mean"), "'error', 'drop' or 'mean'")
        for name in "normalize", "standardize", "allow_drift", "header":
            self._require(name, getattr(self, name) in (None, True, False), "true or false")
        if self.na_values is not None:
            self._set("na_values", _gaps(self.na_values))
        self._require(
            "piece_bytes",
            isinstance(self.piece_bytes, Integral) and self.piece_bytes > 0,
            "a positive integer",
        )
        self._require("decimal", self.decimal in (None, ".", ","), "'.' or ','")
        if self.encoding is not None:
            self._require("encoding", _is_encoding(self.encoding), "the name of a text encoding")
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(str(self.delimiter), str(self.delimiter))
            usable = len(delimiter) == 1 and delimiter.isascii() and not delimiter.isalnum()
            self._require(
                "delimiter", usable and delimiter not in '"\r\n\0.+-', "one separator, 'tab' or 'space'"
            )
            self._set("delimiter", delimiter)
        if not isinstance(self.storage_options, Mapping | None):
            raise InputError("storage_options must map names to values")  # the value may be a secret
        self._set("storage_options", dict(self.storage_options or {}))

    @property
    def scaling(self) -> str:
        return "normalize" if self.normalize else "standardize" if self.standardize else "none"

    @property
    def wanted(self) -> tuple[str, ...]:
        """The features of a table: those that are asked for, or else those that were fitted, if any."""
        if self.columns or not self.fitted:
            return self.columns
        return self.fitted.stored_columns or _names("columns", self.fitted.vector)

    @property
    def wanted_categorical(self) -> tuple[str, ...]:
        """Likewise for the categorical columns."""
        return self.categorical or (self.fitted.categorical if self.fitted else ())

    @property
    def set_aside(self) -> tuple[str, ...]:
        """The columns that are named to be kept or described, and so are no features by default."""
        return tuple(pattern for pattern in self.keep + self.describe if pattern != ALL)

    @property
    def gap_numbers(self) -> list[float]:
        return [float(gap) for gap in self.na_values or () if not isinstance(gap, str)]

    @property
    def gap_words(self) -> frozenset[str]:
        return frozenset(gap for gap in self.na_values or () if isinstance(gap, str))

    @property
    def doubts_units(self) -> bool:
        """Whether nothing says in which units a table is meant."""
        return self.standardize is None and not (self.normalize or self.fitted or self.is_stream)

    def refuse_column_names(self, what: str) -> None:
        """Stop if columns are asked for by name: `what` has none, and ignoring them would mislead."""
        for name in "columns", "exclude", "categorical", "weights", "id", "keep", "describe":
            if getattr(self, name):
                raise InputError(f"`{name}` needs named columns, which {what} does not have")

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _require(self, name: str, holds: bool, rule: str) -> None:
        if not holds:
            raise InputError(f"`{name}` must be {rule}; got {getattr(self, name)!r}")


def _names(option: str, value: object) -> tuple[str, ...]:
    if value is None:
        return ()
    if isinstance(value, str):
        return (value,)
    if isinstance(value, Iterable):
        with suppress(TypeError):  # of an array without axes
            return tuple(map(str, value))
    raise InputError(f"`{option}` must be a list of column names; got {value!r}")


def _gaps(value: object) -> tuple[float | str, ...]:
    """A number is the same gap whether it is given as one or as text, as the command line gives it."""
    items = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    gaps: list[float | str] = []
    for item in items:
        if not isinstance(item, str | Real):
            raise InputError(f"`na_values` must be a list of numbers or words; got {value!r}")
        gaps.append(_as_gap(str(item).strip()))
    return tuple(gap for gap in dict.fromkeys(gaps) if gap != "")


def _as_gap(text: str) -> float | str:
    try:
        number = float(text)
    except ValueError:
        return text
    if not math.isfinite(number):
        return text
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _is_encoding(name: str) -> bool:
    try:
        return bool("\n".encode(name))
    except (LookupError, TypeError, ValueError):
        return False
