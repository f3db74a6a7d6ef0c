"""A planned dataset: pieces, one for each task, which stream batches of rows."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.sources.batches import KeptColumns, Layout, RawBatch
from lpclust_dask.sources.options import ReadOptions
from lpclust_dask.sources.schema.cleaning import Cleaner
from lpclust_dask.sources.schema.findings import Findings
from lpclust_dask.sources.source_ids import stable_hash
from lpclust_dask.summary.schema import Schema

if TYPE_CHECKING:
    import pyarrow as pa

MAX_SEGMENTS = 128  # in one piece: on an object store, each costs a round trip however small it is
_SEGMENTS_AHEAD = 8

# What a segment is handed to read, by way of Dask or Spark. Each kind of segment declares its own type.
Payload: TypeAlias = Any


class Segment(Protocol):
    """A range of a file, or a chunk of an array. Its rows share a source id, unless it is a whole stream."""

    @property
    def nbytes(self) -> int: ...

    @property
    def identity(self) -> str | None:
        """Text that changes when the stored data does, if that can be known."""

    def read(self, payload: Payload) -> Iterator[tuple[int, RawBatch]]:
        """Yield the rows in order, each batch with the segment's source id."""

    def count(self, payload: Payload) -> int: ...


@dataclass(frozen=True)
class Batch:
    """A few megabytes of finite rows."""

    rows: Rows
    weights: Array | None  # float64, none negative
    segment: int  # its place in the piece
    source_id: int  # 64-bit key of the segment; the same wherever and whenever that is read
    ids: Array  # uint64: source_id + position in the segment, not counting blank rows
    positions: Array  # int64: position in the piece, counting dropped and blank rows
    dropped: int  # rows left out because a value was missing
    blank: int  # rows of empty cells
    kept: pa.Table | None  # the `keep` columns of these rows
    zeros: Array  # which of `rows` are all 0, and so could not be normalized
    gaps: Array | None  # which of the stored values were filled, if any was
    values: Sequence[Sequence[str]]  # as in `RawBatch`
    findings: Findings

    @property
    def row_weights(self) -> Array:
        """The weights, which are 1 where the data has none."""
        return np.ones(len(self.ids)) if self.weights is None else self.weights

    @property
    def may_represent(self) -> Array:
        """Which rows may be exemplars or the medoid. Among unit rows, 0 is near all centres and like none."""
        allowed = self.row_weights > 0
        allowed[self.zeros] = False
        return allowed


@dataclass(frozen=True)
class Piece:
    """The data of one task. It holds names and settings only, so it is cheap to send."""

    segments: tuple[Segment, ...]
    cleaner: Cleaner
    recipe: int  # a hash of everything but the data that decides what the rows are

    @property
    def nbytes(self) -> int:
        return sum(segment.nbytes for segment in self.segments)

    @property
    def identity(self) -> str | None:
        """A key that changes when the rows would; None for data that is not in files."""
        identities = [segment.identity for segment in self.segments]
        return None if None in identities else f"{stable_hash(self.recipe, repr(identities)):016x}"

    def batches(self, payload: object = None) -> Iterator[Batch]:
        """Stream the rows in bounded memory. `payload` is the piece's entry of `payloads`, computed."""
        position = 0
        for segment, batches in enumerate(self._opened_ahead(payload)):
            seen: Counter[int] = Counter()  # rows, by source id
            for source_id, stored in batches:
                for raw in stored.split(self.cleaner.growth):
                    batch = self._checked(raw, segment, source_id, seen[source_id], position)
                    seen[source_id] += raw.rows.shape[0] - batch.blank
                    position += raw.rows.shape[0]
                    yield batch

    def count(self, payload: object = None) -> int:
        """Return the number of rows as stored, dropped ones included."""
        return sum(segment.count(content) for segment, content in self.contents(payload))

    def contents(self, payload: object) -> Iterator[tuple[Segment, Payload]]:
        contents = payload if isinstance(payload, list) else [payload] * len(self.segments)
        return zip(self.segments, contents, strict=True)

    def _opened_ahead(self, payload: object) -> Iterator[Iterator[tuple[int, RawBatch]]]:
        """Yield each segment's batches. The next few segments start to fetch their bytes meanwhile."""
        waiting: deque[Iterator[tuple[int, RawBatch]]] = deque()
        for segment, content in self.contents(payload):
            waiting.append(segment.read(content))
            if len(waiting) > _SEGMENTS_AHEAD:
                yield waiting.popleft()
        while waiting:
            yield waiting.popleft()

    def _checked(self, raw: RawBatch, segment: int, source_id: int, in_segment: int, in_piece: int) -> Batch:
        rows, weights, positions, zeros, gaps, findings = self.cleaner.clean(raw)
        blank = 0 if raw.blank is None else int(raw.blank.sum())
        dropped = raw.rows.shape[0] - len(positions) - blank
        kept = raw.kept
        if (dropped or blank) and kept is not None:
            kept = kept.take(positions)
        places = positions if raw.blank is None else positions - np.cumsum(raw.blank)[positions]
        ids = places.view(np.uint64) + np.uint64((source_id + in_segment) % 2**64)
        positions = positions + in_piece
        return Batch(
            rows,
            weights,
            segment,
            source_id,
            ids,
            positions,
            dropped,
            blank,
            kept,
            zeros,
            gaps,
            raw.values,
            findings,
        )


@dataclass(frozen=True)
class Dataset:
    """What the client knows of the data without having read it."""

    pieces: Sequence[Piece]
    payloads: Sequence[Payload]  # for each piece: None, a slice of data in memory, or a list of Delayed
    d: int
    columns: tuple[str, ...] | None  # the features' names, if each has one
    vector: str | None  # the name of the vector column or the array that holds them all
    sparse: bool  # batches may be sparse
    notes: tuple[str, ...]  # lines for the user: what was used, left out or guessed

    @property
    def schema(self) -> Schema:
        return self.pieces[0].cleaner.schema

    @property
    def options(self) -> ReadOptions:
        return self.pieces[0].cleaner.options

    @property
    def layout(self) -> Layout:
        return self.pieces[0].cleaner.layout

    @property
    def kept(self) -> KeptColumns:
        return self.layout.kept

    @property
    def categorical(self) -> tuple[str, ...]:
        return self.layout.categorical

    @property
    def fills_gaps(self) -> bool:
        return self.options.missing == "mean"

    def empty_columns(self) -> list[str]:
        """Name the features that have no value in the first rows, to explain why every row was dropped."""
        piece = self.pieces[0]
        payload = self.payloads[0]
        if isinstance(payload, list):  # it is not at hand
            return []
        found = (batch for segment, content in piece.contents(payload) for _, batch in segment.read(content))
        batch = next((batch for batch in found if batch.rows.shape[0]), None)
        if batch is None or not isinstance(batch.rows, np.ndarray):
            return []
        empty = np.flatnonzero(~np.isfinite(batch.rows).any(axis=0))
        names = [piece.cleaner.column(index) for index in empty.tolist()]
        if batch.weights is not None and not np.isfinite(batch.weights).any():
            names.append(f"the weights {piece.cleaner.options.weights or ''}".strip())
        return list(dict.fromkeys(names))

    def read_as(self, schema: Schema) -> Dataset:
        """Return the dataset with its categories as columns, its gaps filled and its columns scaled."""
        first = self.pieces[0]
        layout = first.cleaner.layout
        cleaner = replace(first.cleaner, schema=schema)
        measured: list[bytes | str] = [repr(category) for category in schema.categories]
        measured += [array.tobytes() for array in (schema.factors, schema.fills) if array is not None]
        recipe = stable_hash(first.recipe, *measured) if measured else first.recipe
        columns = schema.columns if schema.categories else layout.columns
        return replace(self, pieces=self._under(cleaner, recipe), d=schema.d, columns=columns)

    def as_stored(self) -> Dataset:
        """Return the dataset to measure: unscaled, with codes for categories, and 0 in the gaps to fill."""
        first = self.pieces[0]
        layout = first.cleaner.layout
        options = replace(first.cleaner.options, normalize=False, zeros_are_missing=False)
        cleaner = Cleaner(layout, options, Schema(layout.d, fills=np.zeros(1)))
        return replace(self, pieces=self._under(cleaner, first.recipe), d=layout.d, columns=layout.columns)

    def _under(self, cleaner: Cleaner, recipe: int) -> list[Piece]:
        return [Piece(piece.segments, cleaner, recipe) for piece in self.pieces]


def assemble(
    segments: Sequence[Segment],
    layout: Layout,
    options: ReadOptions,
    contents: Sequence[object] | None = None,
) -> Dataset:
    """Pack neighbouring segments into pieces. `contents` has what each segment needs to be read."""
    cleaner = Cleaner(layout, options, _schema_of(layout, options))
    recipe = stable_hash(repr(options), repr(replace(layout, notes=())))
    runs = list(pack([segment.nbytes for segment in segments], options.piece_bytes, MAX_SEGMENTS))
    pieces = [Piece(tuple(segments[run]), cleaner, recipe) for run in runs]
    payloads = [None if contents is None else list(contents[run]) for run in runs]
    return Dataset(pieces, payloads, layout.d, layout.columns, layout.vector, layout.sparse, layout.notes)


def _schema_of(layout: Layout, options: ReadOptions) -> Schema:
    """Return the schema of data that has been planned, and not yet measured."""
    scaling = "normalize" if options.normalize else "standardize" if options.standardize else "none"
    na_values = options.na_values
    if layout.gap_words:
        na_values = tuple(dict.fromkeys([*(na_values or ()), *layout.gap_words]))
    return Schema(
        layout.d,
        layout.columns,
        layout.vector,
        options.weights,
        scaling,
        piece_bytes=options.piece_bytes,
        na_values=na_values,
        units=layout.units,
    )


def pack(sizes: Sequence[int], capacity: int, most: int) -> Iterator[slice]:
    """Cut items into runs of at most `most` that fit `capacity`. A larger item gets a run to itself."""
    start = total = 0
    for index, size in enumerate(sizes):
        if index > start and (total + size > capacity or index - start == most):
            yield slice(start, index)
            start = index
            total = 0
        total += size
    if sizes:
        yield slice(start, len(sizes))
