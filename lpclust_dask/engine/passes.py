"""What a pass over the data is: a map for each piece, and a combine for their results."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Generic, TypeVar

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.solve.workers import Held, Workers
from lpclust_dask.sources import Batch, Dataset, Piece
from lpclust_dask.sources.schema.findings import Findings
from lpclust_dask.spec import FAN_IN

T = TypeVar("T")
OnProgress = Callable[[str, int, int, int], None]  # the stage, pieces done, pieces in all, rows so far

_SEGMENT = np.dtype([("source_id", np.uint64), ("weight", np.float64)])


@dataclass
class PieceReader:
    """A piece in its task. Iterating yields its batches and counts their rows."""

    number: int
    piece: Piece
    payload: object
    share: float = 1.0  # the piece's part of all the data's bytes; 1 where that is unknown
    rows: int = 0
    dropped: int = 0
    blank: int = 0
    zeros: int = 0
    reused: bool = False  # the result came from a checkpoint
    following: "PieceReader | None" = None  # in the same task; it is opened while this one is read

    def __post_init__(self) -> None:
        self.segments = np.zeros(len(self.piece.segments), _SEGMENT)
        self.findings = Findings()
        self._batches = self.piece.batches(self.payload)

    @property
    def stored(self) -> int:
        """The rows so far that take a row's number."""
        return self.rows + self.dropped + self.blank

    def open_ahead(self) -> None:
        """Read the first batch on another thread, so that a store's latency passes meanwhile."""
        rest = self._batches
        pool = ThreadPoolExecutor(1)
        first = pool.submit(list, islice(rest, 1))
        pool.shutdown(wait=False)

        def batches() -> Iterator[Batch]:
            yield from first.result()
            yield from rest

        self._batches = batches()

    def __iter__(self) -> Iterator[Batch]:
        for batch in self._batches:
            if self.following:
                self.following.open_ahead()
                self.following = None
            self.rows += len(batch.ids)
            self.dropped += batch.dropped
            self.blank += batch.blank
            self.zeros += len(batch.zeros)
            self.findings = self.findings.plus(batch.findings)
            self.segments["source_id"][batch.segment] = batch.source_id
            self.segments["weight"][batch.segment] += batch.row_weights.sum()
            if len(batch.ids):
                yield batch


@dataclass(frozen=True)
class Outcome(Generic[T]):
    value: T
    stored: Array  # rows in each piece, dropped ones included
    segments: Array  # the source_id and the weight of each, as far as it was read
    reused: int

    @property
    def starts(self) -> Array:
        """The position in the data of each piece's first row."""
        return np.cumsum(self.stored) - self.stored


@dataclass(frozen=True)
class Pass(Generic[T]):
    """Results are combined in the order of the pieces, FAN_IN at a time, so no engine changes a bit."""

    stage: str  # as progress names it
    map: Callable[..., T]  # of a PieceReader, after any values that the pass is started with
    combine: Callable[[list[T]], T]

    def given(self, *values: object) -> "Pass[T]":
        return replace(self, map=partial(self.map, *values))

    def leaf(self, reader: PieceReader) -> Outcome[T]:
        value = self.map(reader)
        return Outcome(value, np.array([reader.stored]), reader.segments, reader.reused)

    def branch(self, parts: Sequence[Outcome[T]]) -> Outcome[T]:
        return combined(self.combine, parts)


def combined(combine: Callable[[list[T]], T], parts: Sequence[Outcome[T]]) -> Outcome[T]:
    value = combine([part.value for part in parts])
    stored = np.concatenate([part.stored for part in parts])
    segments = np.concatenate([part.segments for part in parts])
    return Outcome(value, stored, segments, sum(part.reused for part in parts))


@dataclass(frozen=True)
class Job(ABC):
    """Planned data, and an engine that runs passes over it."""

    dataset: Dataset
    workers: Workers  # that hold a pass's outcome, and can go on from it

    @abstractmethod
    def start(self, work: Pass[T], *given: object, span: int | None = None) -> list[Held[Outcome[T]]]:
        """Run a pass, and leave its outcome with the workers. What is `given` to its map may be held.

        With a `span`, which is a power of FAN_IN, the tree may stop at an outcome for each so many pieces.
        """

    def memory_limits(self) -> list[int] | None:
        """Return each worker's in bytes, or None if the workers are this process's threads."""
        return None

    def expects_workers(self) -> bool:
        """Whether more workers are on their way, with more memory."""
        return False

    def run(self, work: Pass[T], *given: object) -> Outcome[T]:
        (outcome,) = self.start(work, *given)
        return self.workers.fetch(outcome)


def tree(parts: Iterable[T], combine: Callable[[list[T]], T]) -> T:
    """Reduce one or more parts in the tree that every engine follows, holding few of them at a time.

    Any run of FAN_IN**n parts that starts at a multiple of its length is a subtree, and can be reduced apart.
    """
    levels: list[list[T]] = []  # a part at level n stands for FAN_IN**n of those given
    for part in parts:
        for level in levels:
            level.append(part)
            if len(level) < FAN_IN:
                break
            part = combine(list(level))
            level.clear()
        else:
            levels.append([part])
    rest: list[T] = []
    for level in levels:
        rest = level + rest
        if len(rest) > 1:
            rest = [combine(rest)]
    return rest[0]
