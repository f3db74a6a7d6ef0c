"""From a table's Arrow batches to rows. Every format and object with named columns arrives this way."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.schema.amounts import DecimalMark, Notation, notation_of
from lpclust_dask.schema.batches import BATCH_VALUES, Place, RawBatch
from lpclust_dask.schema.buffers import (
    converted,
    number_column,
    plain,
    plain_type,
    scalars,
    wrong_type,
)
from lpclust_dask.schema.codes import spelled, with_codes
from lpclust_dask.schema.columns import Column, Kind, candidates, matching
from lpclust_dask.schema.doubts import gap_remedy
from lpclust_dask.schema.gap_codes import are_among
from lpclust_dask.schema.keys import with_keys
from lpclust_dask.schema.kinds import describe, first_cells
from lpclust_dask.schema.options import ALL, ReadOptions
from lpclust_dask.schema.renaming import renaming_hint
from lpclust_dask.schema.schema import FolderKey, Schema
from lpclust_dask.schema.totals import refuse_totals
from lpclust_dask.schema.vectors import is_text, to_rows

MIN_BATCH_ROWS = 256  # for tables of very many columns, where each column of a batch has a fixed cost
_VALUES_OF_KEPT_COLUMNS = 128  # no more than the least width, beyond which rows are found again by their ids


@dataclass(frozen=True, eq=False, kw_only=True)
class TableSchema(Schema):
    """A schema with what the reader of a table needs. Columns go by name, so files may order them freely."""

    options: ReadOptions
    left_out: tuple[Column, ...]
    watched: tuple[str, ...]  # empty so far, and read to see that they stay so
    described: tuple[str, ...] = ()
    folder_keys: tuple[FolderKey, ...] = ()  # of the file at hand
    is_for_labels: bool = True  # or else the kept and described columns must be there, but are not read
    notations: Mapping[str, Notation] = field(default_factory=dict)  # of the numbers that are text

    @property
    def features(self) -> tuple[str, ...]:
        """The numeric columns, or the one vector."""
        return (self.columns or ())[: self.numeric] if self.vector is None else (self.vector,)

    @property
    def with_numbers(self) -> tuple[str, ...]:
        return (*self.features, self.weights) if self.weights else self.features

    @property
    def keep(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.kept)

    @property
    def averaged(self) -> tuple[str, ...]:
        return tuple(name for name, measure in self.traits if measure == "mean")

    @property
    def required(self) -> list[str]:
        return self.stored(self.with_numbers + self.categorical + self.keep + self.described)

    @property
    def needed(self) -> list[str]:
        """The columns to read, of which a file may lack the watched ones."""
        read = self.required if self.is_for_labels else self.with_numbers + self.categorical
        return self.stored([*read, *self.watched])

    @cached_property
    def decided(self) -> set[str]:
        """The columns whose part is settled. The first rows lacked any other, or had no value in it."""
        settled = (name for name, kind in self.left_out if kind is not Kind.EMPTY)
        return {*self.required, *settled, *(key.name for key in self.folder_keys)}.difference(self.watched)

    @property
    def row_values(self) -> int:
        """What a row counts for when rows are cut into runs. Kept columns may hold long text."""
        has_others = self.is_for_labels and (self.kept or self.described)
        return max(self.d, _VALUES_OF_KEPT_COLUMNS) if has_others else self.d

    def stored(self, names: Iterable[str]) -> list[str]:
        """Return those that the file itself holds."""
        keys = {key.name for key in self.folder_keys}
        return [name for name in dict.fromkeys(names) if name not in keys]

    def in_folder(self, keys: Sequence[FolderKey]) -> TableSchema:
        ours = {key.name for key in self.folder_keys}
        return replace(self, folder_keys=tuple(key for key in keys if key.name in ours))

    def features_only(self) -> TableSchema:
        return replace(self, is_for_labels=False)

    def keeping_numbers(self) -> TableSchema:
        """For a format without types: a feature that is kept with the whole table is kept as its number."""
        numbers = set(self.with_numbers) - {self.vector} - matching(self.options.set_aside, self.keep)
        kept = tuple((name, pa.float64() if name in numbers else kind) for name, kind in self.kept)
        return replace(self, kept=kept)

    def undecided(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name not in self.decided] if self.vector is None else []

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

    def refuse_late(self, columns: Sequence[Column], source: str) -> None:
        """Stop at an undecided column that would have been chosen, had its values come first."""
        late = {name: kind for name, kind in columns if kind in (Kind.NUMBER, Kind.VECTOR)}
        chosen = sorted(candidates(self.undecided(late), self.options), key=list(late).index)
        if not chosen:
            return
        vectors = [name for name in chosen if late[name] is Kind.VECTOR]
        proposed = vectors[:1] or [*self.features, *chosen]
        raise InputError(
            f"{source} has a column {chosen[0]!r} that is empty or absent in the data before it; use it "
            "with `columns` and `missing`, or leave it out with `exclude`",
            options={"columns": proposed, **gap_remedy(self.options, may_fill=not vectors)},
        )

    def refuse_unkept(self, names: Iterable[str], source: str) -> None:
        """Stop at a column that the whole table would lose, since the labels' files must all be alike."""
        if ALL in self.options.keep and (late := set(names).difference(self.keep)):
            raise InputError(
                f"{source} has a column {min(late)!r} that the data before it lacks, so it cannot be kept "
                "with the rest; name the columns in `keep`"
            )

    def check(
        self,
        types: pa.Schema,
        source: str,
        values: Mapping[str, Sequence[object]] | None = None,
        index: Collection[str] = (),
    ) -> None:
        """Stop if a further file lacks a chosen column, or has one that would have been chosen."""
        self.require(types.names, source)
        self.refuse_unkept(types.names, source)
        undecided = set(self.undecided(types.names))
        others = pa.schema([column for column in types if column.name in undecided], types.metadata)
        self.refuse_late(describe(others, index, values), source)

    def extract(self, table: pa.RecordBatch, place: Place, mark: DecimalMark | None = None) -> RawBatch:
        """`mark` is that of the batch's own file, where the files need not be written alike."""
        table = with_keys(table, self.folder_keys)
        self._watch(table, place)
        if self.vector is not None:
            rows = to_rows(table.column(self.vector), self.vector, self.d, place)
        else:
            rows = self._numbers(table.select(self.features), place, mark)
            if self.options.doubts and not place.row:
                refuse_totals(rows, place)
        weights = None
        if self.weights:
            weights = self._numbers(table.select([self.weights]), place, mark)[:, 0]
        kept = self._kept(table, place, mark) if self.is_for_labels and self.kept else None
        described = self._described(table, place, mark) if self.is_for_labels and self.traits else None
        batch = RawBatch(place, rows, weights, kept, described=described)
        return with_codes(batch, table.select(self.categorical), self.na_values or (), mark)

    def batches(self, table: pa.RecordBatch, place: Place) -> Iterator[RawBatch]:
        """Extract a table of any length about a batch at a time."""
        step = max(BATCH_VALUES // (1 if self.sparse else self.d), MIN_BATCH_ROWS)
        for start in range(0, table.num_rows, step):
            yield self.extract(table.slice(start, step), place.after(start))

    def _watch(self, table: pa.RecordBatch, place: Place) -> None:
        """A column that was empty as far as was looked may have numbers here."""
        names = [name for name in self.watched if name in table.schema.names]
        if names:
            values = {name: first_cells(table.column(name)) for name in names}
            filled = [name for name in names if values[name]]
            columns = describe(table.select(filled).schema, values=values)
            self.refuse_late(columns, place.name)

    def _kept(self, table: pa.RecordBatch, place: Place, mark: DecimalMark | None) -> pa.Table:
        types = pa.schema(self.kept)
        columns = []
        for name, kind in zip(types.names, types.types, strict=True):
            column = table.column(name)
            if kind == pa.float64() and is_text(column.type) and name in self.with_numbers:
                column = number_column(self._numbers(table.select([name]), place, mark)[:, 0])
            try:
                columns.append(column if column.type == kind else converted(column, kind))
            except pa.ArrowException:
                raise wrong_type(name, column.type, str(kind), place) from None
        return pa.Table.from_arrays(columns, schema=types)

    def _described(self, table: pa.RecordBatch, place: Place, mark: DecimalMark | None) -> pa.Table:
        """Numbers for a mean, and otherwise text. A gap is null."""
        columns = []
        for name, measure in self.traits:
            if measure == "mean":
                values = self._numbers(table.select([name]), place, mark)[:, 0]
                values = np.where(are_among(values, self.options.gap_numbers), np.nan, values)
                columns.append(number_column(values))
            elif measure == "shares":
                columns.append(spelled(table.column(name), name, self.na_values or (), place, mark))
            else:
                columns.append(_texts(table.column(name), name, place))
        return pa.Table.from_arrays(columns, [name for name, _ in self.traits])

    def _numbers(self, table: pa.RecordBatch, place: Place, mark: DecimalMark | None) -> Array:
        with suppress(InputError):  # at a column of text; any other fault is met again below
            return scalars(table, place)
        rows = np.empty((table.num_rows, table.num_columns))
        for at, (name, column) in enumerate(zip(table.schema.names, table.columns, strict=True)):
            if is_text(plain_type(column.type)):
                rows[:, at] = self._parsed(plain(column).to_pylist(), name, place, mark)
            else:
                rows[:, at] = scalars(table.select([at]), place)[:, 0]
        return rows

    def _parsed(self, cells: list[str | None], name: str, place: Place, mark: DecimalMark | None) -> Array:
        notation = self.notations.get(name) or notation_of([], self.options)
        if mark:
            notation = notation._replace(mark=mark)
        values, unread = notation.numbers(cells)
        if unread:
            row, cell = unread[0]
            fault = notation.fault(cell)
            if cell.strip() == name:
                fault = f"{cell[:40]!r} is not a number; this row repeats the header, so delete it"
            raise InputError(f"{place.after(row)}, column {name!r}: {fault}")
        return values


def _texts(column: pa.Array, name: str, place: Place) -> pa.Array:
    try:
        texts = converted(column, pa.large_string())
        texts.validate(full=True)
    except pa.ArrowException:
        raise wrong_type(name, column.type, "text in UTF-8", place) from None
    return texts
