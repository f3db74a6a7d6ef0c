"""The first rows of a table's numeric columns, and what they show: ids, words for gaps, and doubts."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lpclust_dask.arrays import Array
from lpclust_dask.schema import doubts, identifiers
from lpclust_dask.schema.amounts import DecimalMark, Notation, is_amount, notation_of
from lpclust_dask.schema.batches import Place
from lpclust_dask.schema.buffers import floats, is_number, plain, plain_type
from lpclust_dask.schema.cells import MISSING
from lpclust_dask.schema.columns import Kind, named_features
from lpclust_dask.schema.doubts import Doubt
from lpclust_dask.schema.keys import key_field, with_keys
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import FolderKey
from lpclust_dask.schema.table import TableSchema
from lpclust_dask.schema.totals import refuse_totals
from lpclust_dask.schema.vectors import is_text

SAMPLE_ROWS = 1 << 14  # that are judged, or searched for the first value of a column
_SAMPLE_CELLS = 1 << 17
_FEWEST_SAMPLED = 128  # rows, however wide they are
_MOST_COLUMNS = 512  # that are judged here; the coreset shows the others
_MOST_OF_LARGE = 16
_MOST_WORDS = 2  # in one column, that are proposed as gaps
_FEWEST_ODD_CELLS = 3  # in one column, that are no mere typing errors

# Given the names of some columns, yields them from the first row on.
Heads = Callable[[list[str]], Iterable[pa.RecordBatch]]


@dataclass(frozen=True)
class Table:
    """What a source shows of a table before the job."""

    name: str
    schema: pa.Schema
    heads: Heads  # for a few values of each column; it may skip nulls
    first_rows: Heads | None = None  # for whole rows, where `heads` would not serve
    has_rows: bool = True
    is_large: bool = False  # so that each column that is looked at costs some time
    is_all_text: bool = False  # so that a type says nothing, and only a blank row has nulls
    index: Collection[str] = ()  # columns that label the rows
    mark: DecimalMark | None = None  # if the whole file shows it
    keys: tuple[FolderKey, ...] = ()  # which are its last columns

    def with_keys(self, keys: Iterable[FolderKey]) -> Table:
        """Add the keys of the file's folders. A column that the file has itself takes a key's place."""
        added = tuple(key for key in keys if key.name not in self.schema.names)
        if not added:
            return self

        def completed(heads: Heads, names: list[str]) -> Iterator[pa.RecordBatch]:
            wanted = [key for key in added if key.name in names]
            stored = [name for name in names if name in self.schema.names] or self.schema.names[:1]
            return (with_keys(head, wanted).select(names) for head in heads(stored))

        return replace(
            self,
            schema=pa.schema([*self.schema, *map(key_field, added)], self.schema.metadata),
            heads=partial(completed, self.heads),
            first_rows=partial(completed, self.first_rows or self.heads),
            keys=added,
        )

    @cached_property
    def texts(self) -> set[str]:
        return {field.name for field in self.schema if is_text(plain_type(field.type))}


class _Column(NamedTuple):
    values: Array  # NaN at a gap, and where a cell cannot be read
    gaps: set[str]  # how it spells those that it has
    unread: list[tuple[int, str]]  # each such row, with its cell


@dataclass(frozen=True)
class FirstRows:
    columns: dict[str, _Column]
    options: ReadOptions
    source: str

    @classmethod
    def of(
        cls, table: Table, features: Sequence[str], notations: Mapping[str, Notation], options: ReadOptions
    ) -> FirstRows:
        is_settled = options.wanted and options.na_values == () and not options.doubts_units
        names = _worth_a_look(features, _MOST_OF_LARGE if table.is_large else _MOST_COLUMNS)
        heads = []
        if names and table.has_rows and options.doubts and not is_settled:
            rows = max(min(SAMPLE_ROWS, _SAMPLE_CELLS // len(features)), _FEWEST_SAMPLED)
            heads = list(_up_to(rows, (table.first_rows or table.heads)(names)))
        usual = notation_of([], options, table.mark)
        columns = {
            name: _read([head.column(name) for head in heads], notations.get(name, usual), table.is_all_text)
            for name in (names if heads else ())
        }
        return cls(columns, options, table.name)

    @property
    def count(self) -> int:
        return max((len(column.values) for column in self.columns.values()), default=0)

    def may_hide_ids(self, features: Sequence[str]) -> bool:
        unseen = (name for name in features if name not in self.columns and not identifiers.family_of(name))
        return self.count < identifiers.FEWEST_ROWS or any(unseen)

    def only(self, names: Collection[str]) -> FirstRows:
        return replace(self, columns={name: self.columns[name] for name in names if name in self.columns})

    def labels(self, cells: Mapping[str, Sequence[object]]) -> dict[str, Kind]:
        """Find the columns that hold ids or codes. `cells` are the first of those that are text."""
        unnamed = self._unnamed()
        codes = [name for name in unnamed if identifiers.is_code(name, unnamed[name], cells.get(name, ()))]
        return dict.fromkeys(identifiers.ids_among(unnamed), Kind.ID) | dict.fromkeys(codes, Kind.CODE)

    def gap_words(self) -> tuple[str, ...]:
        """Return the words such as NA that mark gaps among the numbers, and so in categories too."""
        if self.options.na_values == ():
            return ()
        words = set().union(*(column.gaps & MISSING for column in self.columns.values()))
        fitted = self.options.fitted.categories if self.options.fitted else ()
        return tuple(sorted(words.difference([""], *(category.values for category in fitted))))

    def refuse_doubts(self, chosen: TableSchema, earlier: Sequence[Doubt]) -> None:
        """Gaps alone are left for the pass to report, which names their row."""
        found = [*earlier, *self._of_words()]
        if len(chosen.features) + len(chosen.categorical) > 1:
            likenesses = {
                name: identifiers.likeness(name, values) for name, values in self._unnamed().items()
            }
            found += [doubts.of_likeness(name, likeness) for name, likeness in likenesses.items() if likeness]
        excluded = {name for doubt in found for name in doubt.options.get("exclude", ())}
        names = [name for name in self.columns if name not in excluded]
        if names:
            rows = np.column_stack([self.columns[name].values for name in names])
            refuse_totals(rows, Place(self.source))
            found += doubts.of_first_rows(rows, names, self.options, chosen.categorical)
        if found:
            with_gaps = [name for name in names if self.columns[name].gaps]
            doubts.refuse([*doubts.of_gaps(with_gaps, self.options), *found], self.options, self.source)

    def _unnamed(self) -> dict[str, Array]:
        """Return the values of the columns that the user did not pick out."""
        named = named_features(list(self.columns), self.options)
        return {name: column.values for name, column in self.columns.items() if name not in named}

    def _of_words(self) -> Iterator[Doubt]:
        """The pass reports what is left: a typing error, another unit, and a second header."""
        for name, column in self.columns.items():
            odd = [(row, cell.strip()) for row, cell in column.unread if row and not is_amount(cell)]
            words = list(dict.fromkeys(cell for _, cell in odd))
            if not words or name in words:
                continue
            row, cell = odd[0]
            fault = f"In row {row + 1}, column {name!r}: {cell[:40]!r} is not a number"
            if len(words) <= _MOST_WORDS and not any(map(str.isdigit, "".join(words))):
                remedy = {"na_values": words, **doubts.gap_remedy(self.options)}
                yield Doubt(f"{fault}; if it marks a gap, name it in `na_values`.", remedy)
            elif len(odd) >= _FEWEST_ODD_CELLS and name in self._unnamed():
                ways = "correct them, `exclude` the column, or name it in `categorical`"
                yield Doubt(f"{fault}, nor are {len(odd) - 1:,} more cells; {ways}.", {"exclude": [name]})


def _worth_a_look(names: Sequence[str], most: int) -> list[str]:
    """Numbered columns share a unit, and only the first of them is likely an id."""
    if len(names) <= most:
        return list(names)
    own = [name for name in names[1:] if not identifiers.family_of(name)]
    return [names[0], *sorted(own, key=identifiers.is_named_so, reverse=True)][:most]


def _up_to(rows: int, heads: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for head in heads:
        yield head.slice(0, rows)
        rows -= head.num_rows
        if rows <= 0:
            return


def _read(runs: list[pa.Array], notation: Notation, nulls_are_blank: bool) -> _Column:
    if all(is_number(plain_type(run.type)) for run in runs):
        values = np.concatenate([floats(plain(run)) for run in runs]).astype(np.float64)
        return _Column(values, set() if np.isfinite(values).all() else {""}, [])
    cells = [None if cell is None else str(cell) for run in runs for cell in plain(run).to_pylist()]
    values, unread = notation.numbers(cells)
    gaps = {cells[row] for row in np.flatnonzero(~np.isfinite(values))}.difference(cell for _, cell in unread)
    if nulls_are_blank:
        gaps.discard(None)
    return _Column(values, {(cell or "").strip() for cell in gaps}, unread)
