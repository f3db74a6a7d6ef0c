"""The main pass, which maps each piece to a summary."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lpclust_dask import lpc
from lpclust_dask._version import __version__
from lpclust_dask.arrays import Array
from lpclust_dask.engine.passes import Job, Outcome, Pass, PieceReader
from lpclust_dask.errors import InputError
from lpclust_dask.solve.exact import check_enumerable
from lpclust_dask.solve.sharded.layout import pieces_a_shard
from lpclust_dask.solve.workers import Held
from lpclust_dask.sources import Dataset
from lpclust_dask.sources.batches import listed
from lpclust_dask.sources.drawing import Draw
from lpclust_dask.sources.planning import FileSegment
from lpclust_dask.spec import Spec, in_fine_steps
from lpclust_dask.store.access import StorageOptions, read_bytes, write_bytes
from lpclust_dask.store.audience import Audience
from lpclust_dask.summary.builder import Builder
from lpclust_dask.summary.schema import Schema
from lpclust_dask.summary.state import SummaryState, merge


@dataclass(frozen=True)
class Checkpoint:
    """A folder of finished pieces' summaries, each named by a hash of its data and the settings."""

    folder: str
    storage_options: StorageOptions = field(repr=False)
    audience: Audience

    def url(self, reader: PieceReader, spec: Spec, schema: Schema) -> str:
        recipe = (
            reader.piece.identity,
            spec,
            spec.for_share(reader.share, schema.d),
            schema.scaling,
            __version__,
        )
        return f"{self.folder}/{hashlib.sha256(repr(recipe).encode()).hexdigest()[:32]}.lpc"

    def get(self, url: str) -> SummaryState | None:
        """Whatever keeps a file from loading, the piece can be read again instead."""
        try:
            return lpc.loads(read_bytes(url, self.storage_options), url)
        except InputError:
            return None

    def put(self, url: str, summary: SummaryState) -> None:
        write_bytes(url, lpc.dumps(summary), self.storage_options, self.audience)


class Read(NamedTuple):
    """What the main pass met."""

    pieces: int
    reused: int
    sources: int
    rows: int
    dropped: int
    zeros: int


def summarize(
    job: Job,
    spec: Spec,
    schema: Schema,
    checkpoint: Checkpoint | None,
    solver: str,
    in_shards: bool,
    draw: Draw | None,
) -> tuple[list[Held[SummaryState]], Read]:
    """Return the summary of all rows, which the workers hold: whole, or `in_shards` if it is large.

    With a `draw`, the job's data is that sample, and the summary stands for the whole.
    """
    dataset = job.dataset
    if checkpoint and dataset.pieces[0].identity is None:
        raise InputError("`checkpoint` needs data in files, because a change to an array cannot be noticed")

    work = Pass("Summarizing", partial(_read_summary, spec, schema, checkpoint, solver), merge)
    span = pieces_a_shard(spec, schema.d, len(dataset.pieces)) if in_shards else None
    outcomes = job.start(work, span=span)
    workers = job.workers
    read = workers.fetch(workers.call(_added, workers.map(_read, outcomes)))
    _refuse_lost_rows(read, dataset)
    shards = workers.map(_summary, outcomes, len(outcomes) == 1)
    if draw is None:
        return shards, read
    segments = workers.fetch(workers.call(np.concatenate, workers.map(_segments, outcomes)))
    survey = draw.survey(segments["source_id"], segments["weight"], read.rows)
    return workers.map(SummaryState.standing_for_all, shards, survey), read


def _segments(outcome: Outcome[SummaryState]) -> Array:
    return outcome.segments


def _read(outcome: Outcome[SummaryState]) -> Read:
    summary = outcome.value
    sources = len(summary.manifest.source_ids)
    return Read(len(outcome.stored), outcome.reused, sources, summary.rows, summary.dropped, summary.zeros)


def _added(parts: list[Read]) -> Read:
    return Read(*map(sum, zip(*parts, strict=True)))


def _summary(outcome: Outcome[SummaryState], is_whole: bool) -> SummaryState:
    return replace(outcome.value, share=1.0) if is_whole else outcome.value


def _read_summary(
    spec: Spec, schema: Schema, checkpoint: Checkpoint | None, solver: str, reader: PieceReader
) -> SummaryState:
    if spec.is_sharded(schema.d):
        reader.share = _exact_share(reader)
    if checkpoint:  # which may have the next piece
        reader.following = None
    url = checkpoint.url(reader, spec, schema) if checkpoint else ""
    summary = checkpoint.get(url) if checkpoint else None
    if summary:
        reader.rows = summary.rows
        reader.dropped = summary.dropped
        reader.reused = True
        summary = replace(summary, share=reader.share)
    else:
        builder = Builder(spec, schema, reader.share)
        for batch in reader:
            builder.add(batch.rows, batch.weights, batch.ids, batch.source_id)
        summary = replace(
            builder.summary(), dropped=reader.dropped, zeros=reader.zeros, bytes_read=reader.piece.nbytes
        )
        if checkpoint:
            checkpoint.put(url, summary)
    if solver == "exhaustive":  # refuse now, and not after all of the data has been read
        check_enumerable(summary.coreset)
    return summary


def _exact_share(reader: PieceReader) -> float:
    """A piece of a shard keeps no more than its share, so that must be of the bytes that it really holds."""
    piece = reader.piece
    held = sum(one.held_bytes() if isinstance(one, FileSegment) else one.nbytes for one in piece.segments)
    if reader.share == 1 or not piece.nbytes:
        return reader.share
    return in_fine_steps(reader.share * held / piece.nbytes)


def _refuse_lost_rows(read: Read, dataset: Dataset) -> None:
    """Data with no rows has an empty summary, but losing all the rows of some is taken for a mistake."""
    if read.dropped and not read.rows:
        empty = listed(dataset.empty_columns())
        advice = "leave the empty columns out with `exclude`"
        if empty:
            advice = f"no value was found in {empty}; {advice}"
        raise InputError(f"no rows are left: {read.dropped:,} had missing values; {advice}")
    if read.sources and not read.rows:
        raise InputError("the data has no rows with a weight above 0")
