"""A piece as its task reads it."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice

import numpy as np

from lpclust_dask.schema.cleaning import Batch
from lpclust_dask.schema.findings import Findings
from lpclust_dask.sources.source import Piece, Source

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


def readers_of(source: Source) -> list[PieceReader]:
    """Return a reader for each piece of data that is at hand in this process."""
    pieces = zip(source.pieces, source.payloads, strict=True)
    return [PieceReader(number, piece, payload) for number, (piece, payload) in enumerate(pieces)]
