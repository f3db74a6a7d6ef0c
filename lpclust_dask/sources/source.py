"""Planned data: pieces, one for each task, which stream batches of rows."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Protocol, TypeAlias

import numpy as np

from lpclust_dask.schema.batches import RawBatch, ceil_div
from lpclust_dask.schema.cleaning import Batch, clean, column_name
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import Schema
from lpclust_dask.schema.stored import as_record
from lpclust_dask.sources.source_ids import stable_hash

MAX_SEGMENTS = 128  # in one piece: on an object store, each costs a round trip however small it is
_SEGMENTS_AHEAD = 8

# What a segment is handed to read, by way of Dask or Spark. Each kind of segment declares its own type.
Payload: TypeAlias = Any


@dataclass(frozen=True)
class SegmentPosition:
    """Which of a file's `count` equal segments is meant. Each reader rounds them to its own units."""

    index: int
    count: int

    def bounds(self, total: int) -> tuple[int, int]:
        """Return where the segment starts and stops among so many bytes, rows or other units."""
        return total * self.index // self.count, total * (self.index + 1) // self.count


WHOLE_FILE = SegmentPosition(index=0, count=1)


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
class Piece:
    """The data of one task. It holds names and settings only, so it is cheap to send."""

    segments: tuple[Segment, ...]
    schema: Schema  # as far as it has been measured
    options: ReadOptions

    @property
    def nbytes(self) -> int:
        return sum(segment.nbytes for segment in self.segments)

    @property
    def identity(self) -> str | None:
        """A key that changes when the rows would; None for data that is not in files."""
        identities = [segment.identity for segment in self.segments]
        if None in identities:
            return None
        values = as_record(self.schema).values()
        schema = [value.tobytes() if isinstance(value, np.ndarray) else repr(value) for value in values]
        return f"{stable_hash(repr(self.options), *schema, repr(identities)):016x}"

    def batches(self, payload: object = None) -> Iterator[Batch]:
        """Stream the rows in bounded memory. `payload` is the piece's entry of `payloads`, computed."""
        position = 0
        growth = 1 + ceil_div(self.schema.value_columns, self.schema.stored_d)  # of a row, by its categories
        for segment, batches in enumerate(self._opened_ahead(payload)):
            seen: Counter[int] = Counter()  # rows, by source id
            for source_id, stored in batches:
                for raw in stored.split(growth):
                    batch = clean(raw, self.schema, self.options)
                    ids = batch.ids + np.uint64((source_id + seen[source_id]) % 2**64)
                    positions = batch.positions + position
                    seen[source_id] += raw.rows.shape[0] - batch.blank
                    position += raw.rows.shape[0]
                    yield replace(batch, ids=ids, positions=positions, segment=segment, source_id=source_id)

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


@dataclass(frozen=True)
class Source:
    """What the client knows of the data without having read it."""

    pieces: Sequence[Piece]
    payloads: Sequence[Payload]  # for each piece: None, a slice of data in memory, or a list of Delayed

    @property
    def schema(self) -> Schema:
        return self.pieces[0].schema

    @property
    def options(self) -> ReadOptions:
        return self.pieces[0].options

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
        names = [column_name(self.schema, index) for index in empty.tolist()]
        if batch.weights is not None and not np.isfinite(batch.weights).any():
            names.append(f"the weights {self.options.weights or ''}".strip())
        return list(dict.fromkeys(names))

    def features_only(self) -> Source:
        """Leave out the kept and described columns, which then cost no time and change no fit."""
        if not (self.schema.kept or self.schema.traits):
            return self
        pieces = [
            replace(piece, segments=tuple(map(_features_only, piece.segments))) for piece in self.pieces
        ]
        return replace(self, pieces=pieces)

    def read_as(self, schema: Schema, options: ReadOptions | None = None) -> Source:
        """Return the same data, with its categories, gaps and scales as this schema has them."""
        pieces = [Piece(piece.segments, schema, options or self.options) for piece in self.pieces]
        return replace(self, pieces=pieces)


def _features_only(segment: Segment) -> Segment:
    """A segment that has nothing to gain needs no such method."""
    return segment.features_only() if hasattr(segment, "features_only") else segment


def assemble(
    segments: Sequence[Segment],
    found: Schema,
    options: ReadOptions,
    contents: Sequence[object] | None = None,
) -> Source:
    """Pack neighbouring segments into pieces. `contents` has what each segment needs to be read."""
    # A reader's own schema may hold the store's secrets, and this one goes into summaries and models.
    plain = Schema(**{field.name: getattr(found, field.name) for field in fields(Schema)})
    schema = replace(
        plain,
        weights=options.weights,
        scaling=options.scaling,
        piece_bytes=options.piece_bytes,
        na_values=found.na_values or options.na_values,
    )
    runs = list(pack([segment.nbytes for segment in segments], options.piece_bytes, MAX_SEGMENTS))
    pieces = [Piece(tuple(segments[run]), schema, options) for run in runs]
    return Source(pieces, [None if contents is None else list(contents[run]) for run in runs])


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
