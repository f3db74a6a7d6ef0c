"""Which columns become which features, and how. A source, a summary and a model each have one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError
from lpclust_dask.schema.spelling import standard_spelling

if TYPE_CHECKING:
    import pyarrow as pa

MAX_DENSE_WIDTH = 1 << 24
MAX_SPARSE_WIDTH = 1 << 30


@dataclass(frozen=True)
class Category:
    """A categorical column. It is read as a column for each value, which holds 1 or 0 until it is scaled."""

    name: str
    values: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        return [f"{self.name}={value}" for value in self.values]

    def place(self, text: str) -> int:
        """Return which value this is, or -1. An earlier release may have kept two spellings of one."""
        return self._places.get(text, self._places.get(standard_spelling(text), -1))

    @cached_property
    def _places(self) -> dict[str, int]:
        exact = {value: place for place, value in enumerate(self.values)}
        return {standard_spelling(value): place for value, place in exact.items()} | exact

    def is_spelled_like(self, other: Category) -> bool:
        return self.name == other.name and [*map(self.place, other.values)] == [*range(len(self.values))]


class FolderKey(NamedTuple):
    """A column that a file has from the name of its folder."""

    name: str
    value: str | None
    is_whole: bool  # in every folder


class Trait(NamedTuple):
    """What is told of a column for each cluster."""

    column: str
    measure: Literal["words", "shares", "mean"]


@dataclass(frozen=True, eq=False)
class Schema:
    """Planning finds the columns. A first pass may then measure the factors, the categories and the fills."""

    d: int
    columns: tuple[str, ...] | None = None  # d names, where the data has them
    vector: str | None = None  # the name of the one column or array that holds all d values
    weights: str | None = None  # the column of weights
    scaling: str = "none"  # or "normalize" or "standardize"
    factors: Array | None = None  # what each column is multiplied by, to standardize or to weigh a category
    piece_bytes: int | None = None  # row ids depend on how files were split; None for a stream
    categorical: tuple[str, ...] = ()  # the last columns; each holds codes until its values are measured
    categories: tuple[Category, ...] = ()  # the same once they are, when each value has a column
    fills: Array | None = None  # what stands in for a missing value in each column, before it is scaled
    ranges: Array | None = None  # a model's: the low and the high end of each numeric column's usual values
    na_values: tuple[float | str, ...] | None = None  # what stands for a gap; empty if all values are real
    units: tuple[tuple[str, str], ...] = ()  # the columns of amounts, each with its currency or its %

    # These tell of the data at hand, and are not saved.
    sparse: bool = False  # batches may be sparse
    is_table: bool = False  # of scalar columns, each in a unit of its own
    is_guess: bool = False  # no row has told the width
    may_hide_ids: bool = False  # too little of the data was seen to tell
    kept: tuple[tuple[str, pa.DataType | str], ...] = ()  # the names and types of columns that pass through
    shown: tuple[str, ...] = ()  # those of them that exemplars show
    traits: tuple[Trait, ...] = ()  # of the described columns
    notes: tuple[str, ...] = ()  # lines for the user: what was used, left out or guessed

    @property
    def value_columns(self) -> int:
        """The number of columns that the categories' values have."""
        return sum(len(category.values) for category in self.categories)

    @property
    def numeric(self) -> int:
        """The number of columns that are not a category's."""
        return self.d - (self.value_columns if self.categories else len(self.categorical))

    @property
    def stored_d(self) -> int:
        """The number of columns as the data has them, with one for each category."""
        return self.numeric + len(self.categorical)

    @property
    def stored_columns(self) -> tuple[str, ...] | None:
        """The names as the data has them, with one for each category."""
        if not self.categories:
            return self.columns
        return (*(self.columns or ())[: self.numeric], *self.categorical)

    @property
    def category_values(self) -> list[tuple[str, str]]:
        """The category and the value of each column after the numeric ones."""
        return [(category.name, value) for category in self.categories for value in category.values]

    def with_categories(self, categories: Sequence[Category]) -> Schema:
        """Give each value of the categorical columns a column of its own."""
        numeric = (self.columns or ())[: self.numeric]
        columns = (*numeric, *(name for category in categories for name in category.columns))
        return replace(self, d=len(columns), columns=columns, categories=tuple(categories))

    def as_stored(self) -> Schema:
        """Return the schema of data that has been planned, and not yet measured."""
        unmeasured = replace(self, factors=None, categories=(), fills=None, ranges=None)
        return replace(unmeasured, d=self.stored_d, columns=self.stored_columns)

    def in_folder(self, keys: Sequence[FolderKey]) -> Schema:
        """Return the schema for a file in a Hive folder. Only a table has columns for its keys."""
        return self

    def features_only(self) -> Schema:
        """Return the schema for a pass that needs no kept or described column."""
        return self

    def check_width(self, name: str) -> None:
        kind = "sparse" if self.sparse else "dense"
        limit = MAX_SPARSE_WIDTH if self.sparse else MAX_DENSE_WIDTH
        if not 1 <= self.d <= limit:
            raise InputError(f"{name} has {self.d:,} columns; {kind} rows must have from 1 to {limit:,}")

    def require_width(self, d: int, name: str) -> None:
        if d != self.d:
            raise InputError(
                f"{name} has {d:,} columns, but the data before it has {self.d:,}; all must have as many"
            )

    def name(self, column: int) -> str:
        if self.columns:
            return self.columns[column]
        return f"{self.vector}[{column}]" if self.vector else f"column {column}"

    def unscaled(self, points: Rows) -> Rows:
        """Return points in the data's own units. Normalizing cannot be undone."""
        if self.factors is None:
            return points.copy()
        if isinstance(points, np.ndarray):
            return points / self.factors
        values = points.data / self.factors[points.indices]
        return type(points)((values, points.indices, points.indptr), points.shape)

    def joined(self, other: Schema) -> Schema:
        """Return the schema of both together, or say why they cannot be combined.

        Unnamed columns, as from an array or a stream, match any names.
        """
        other = self._respelled(other)
        self._check_categories(other)
        if self.d != other.d:
            raise InputError(
                f"the numbers of columns differ: {self.d:,} and {other.d:,}{self._odd_column(other)}"
            )
        if self._is_named and other._is_named:
            self._check_names(other)
        if change := self.unit_change(other):
            raise InputError(f"{change}; convert one of them")
        self._check_fills(other)
        self._check_scaling(other)
        if self.piece_bytes and other.piece_bytes and self.piece_bytes != other.piece_bytes:
            raise InputError(f"`piece_bytes` differs: {self.piece_bytes} and {other.piece_bytes}")
        said = [schema.na_values for schema in (self, other) if schema.na_values is not None]
        return replace(
            self._better_named(other),
            piece_bytes=self.piece_bytes or other.piece_bytes,
            na_values=tuple(dict.fromkeys(chain(*said))) if said else None,
            units=tuple(dict(self.units + other.units).items()),
        )

    def unit_change(self, other: Schema) -> str | None:
        """Name a column that the other has in another currency. Plain numbers could be in any."""
        ours = dict(self.units)
        changed = ((name, unit) for name, unit in other.units if ours.get(name, unit) != unit)
        return next((f"{name!r} was in {ours[name]}, and is now in {unit}" for name, unit in changed), None)

    def _respelled(self, other: Schema) -> Schema:
        """Give the other our spellings of the categories' values, if nothing else sets them apart."""
        pairs = zip(self.categories, other.categories, strict=False)
        if not self.categories or self.categorical != other.categorical:
            return other
        if not all(ours.is_spelled_like(theirs) for ours, theirs in pairs):
            return other
        return other.with_categories(self.categories)

    def _odd_column(self, other: Schema) -> str:
        only_one = set(self.columns or ()).symmetric_difference(other.columns or ())
        if not (self.columns and other.columns and only_one):
            return ""
        return f"; only one has {min(only_one)!r}, so read both with the same `columns`"

    @property
    def _is_named(self) -> bool:
        return bool(self.columns or self.vector)

    def _better_named(self, other: Schema) -> Schema:
        """Prefer a name for every column, then the name of a vector."""
        if self.columns:
            return self
        if other.columns or (other.vector and not self.vector):
            return other
        return self

    def _check_names(self, other: Schema) -> None:
        both_vectors = self.vector and other.vector
        if both_vectors and self.vector != other.vector:
            raise InputError(
                f"the columns differ: {self.vector!r} and {other.vector!r}; read both with the same `columns`"
            )
        vector_suffices = both_vectors and not (self.columns and other.columns)
        if not vector_suffices and self.columns != other.columns:
            j = next(j for j in range(self.d) if self.name(j) != other.name(j))
            raise InputError(
                f"the columns differ: {self.name(j)!r} and {other.name(j)!r} at position {j + 1}; "
                "read both with the same `columns`, in the same order"
            )
        if self.weights != other.weights:
            raise InputError(f"the weights column differs: {self.weights!r} and {other.weights!r}")

    def _check_categories(self, other: Schema) -> None:
        if self.categorical != other.categorical:
            raise InputError(f"`categorical` differs: {[*self.categorical]} and {[*other.categorical]}")
        for ours, theirs in zip(self.categories, other.categories, strict=True):
            if only_one := set(ours.values).symmetric_difference(theirs.values):
                raise InputError(
                    f"the values of {ours.name!r} differ: only one has {min(only_one)!r}; "
                    "read the data in one job"
                )

    def _check_fills(self, other: Schema) -> None:
        if (self.fills is None) != (other.fills is None):
            raise InputError('only one was read with `missing="mean"`; read the data in one job')
        if self.fills is not None and other.fills is not None and (self.fills != other.fills).any():
            j = int(np.argmax(self.fills != other.fills))
            raise InputError(
                f'the fill values differ: `missing="mean"` gave {self.name(j)!r} {self.fills[j]:.6g} and '
                f'{other.fills[j]:.6g}; read the data in one job, or use `missing="drop"`'
            )

    def _check_scaling(self, other: Schema) -> None:
        if self.scaling != other.scaling:
            raise InputError(f"the scaling differs: {self.scaling} and {other.scaling}")
        if self.factors is not None and other.factors is not None and (self.factors != other.factors).any():
            j = int(np.argmax(self.factors != other.factors))
            raise InputError(
                f"the scaling differs: `standardize` divided {self.name(j)!r} by {1 / self.factors[j]:.6g} "
                f"and by {1 / other.factors[j]:.6g}; read the data in one job"
            )
