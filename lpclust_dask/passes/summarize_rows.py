"""The main pass, which maps each piece to a summary."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lpclust_dask import lpc
from lpclust_dask._version import __version__
from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.executors.executor import Held
from lpclust_dask.executors.map_combine import Outcome, Pass
from lpclust_dask.notices import log
from lpclust_dask.passes.job import Job
from lpclust_dask.passes.memory import check_memory
from lpclust_dask.schema import doubts
from lpclust_dask.schema.batches import listed
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import Schema
from lpclust_dask.search.exact import check_enumerable
from lpclust_dask.search.sharded.layout import pieces_a_shard
from lpclust_dask.sources.inputs import planned_audience
from lpclust_dask.sources.piece_reader import PieceReader
from lpclust_dask.sources.planning import FileSegment
from lpclust_dask.sources.source import Source
from lpclust_dask.spec import Spec, in_fine_steps
from lpclust_dask.store.access import StorageOptions, read_bytes, write_bytes
from lpclust_dask.store.audience import Audience
from lpclust_dask.store.urls import for_workers
from lpclust_dask.summary.builder import Builder
from lpclust_dask.summary.state import SummaryState, merge


@dataclass(frozen=True)
class Checkpoint:
    """A folder of finished pieces' summaries, each named by a hash of its data and the settings."""

    folder: str
    storage_options: StorageOptions = field(repr=False)
    audience: Audience

    def url(self, reader: PieceReader, spec: Spec) -> str:
        piece = reader.piece
        recipe = piece.identity, spec, spec.for_share(reader.share, piece.schema.d), __version__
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


def summarize(job: Job) -> SummaryState:
    """Return the summary of all rows, in this process."""
    check_memory(job, None)
    (summary,) = _summarized(job, span=None)
    return job.executor.fetch(summary)


def summarize_in_shards(job: Job, ks: Sequence[int]) -> list[Held[SummaryState]]:
    """Return the summary for these ks, which the executor holds: whole, or in shards if it is large.

    If the job reads a sample, the summary stands for the whole.
    """
    job = job.sampled
    check_memory(job, ks)
    return _summarized(job, pieces_a_shard(job.spec, job.schema.d, len(job.source.pieces)))


def _summarized(job: Job, span: int | None) -> list[Held[SummaryState]]:
    executor = job.executor
    checkpoint = _checkpoint(job)
    work = Pass("Summarizing", partial(_read_summary, job.spec, checkpoint, job.settings.solver), merge)
    outcomes = executor.start(work, job.source, span=span)
    read = Read(*map(sum, zip(*executor.gather(executor.map(_read, outcomes)), strict=True)))
    _refuse_lost_rows(read, job.source)
    shards = executor.map(_summary, outcomes, len(outcomes) == 1)
    if job.sample:
        segments = np.concatenate(executor.gather(executor.map(_segments, outcomes)))
        survey = job.sample.survey(segments["source_id"], segments["weight"], read.rows)
        shards = executor.map(SummaryState.standing_for_all, shards, survey)
    if checkpoint:
        log.info("%s", f"Reused {read.reused:,} of {read.pieces:,} pieces from the checkpoint.")
    options = job.source.options
    doubts.refuse(
        max(executor.gather(executor.map(_doubts, shards, job.schema, options)), key=len), options, "the data"
    )
    job.warn_of_rows(read.dropped, read.zeros)
    return shards


def _checkpoint(job: Job) -> Checkpoint | None:
    settings = job.settings
    if not settings.checkpoint:
        return None
    if job.source.pieces[0].identity is None:
        raise InputError("`checkpoint` needs data in files, because a change to an array cannot be noticed")
    return Checkpoint(
        for_workers(settings.checkpoint), settings.storage_options, planned_audience(job.source)
    )


def _doubts(summary: SummaryState, schema: Schema, options: ReadOptions) -> list[doubts.Doubt]:
    """The coreset holds the far rows of all the data, where planning saw only the first."""
    if not summary.sketch.keeps_columns:
        return []
    return doubts.of_coreset(summary.coreset.points, summary.coreset.weights, summary.rows, schema, options)


def _segments(outcome: Outcome[SummaryState]) -> Array:
    return outcome.segments


def _read(outcome: Outcome[SummaryState]) -> Read:
    summary = outcome.value
    sources = len(summary.manifest.source_ids)
    return Read(len(outcome.stored), outcome.reused, sources, summary.rows, summary.dropped, summary.zeros)


def _summary(outcome: Outcome[SummaryState], is_whole: bool) -> SummaryState:
    return replace(outcome.value, share=1.0) if is_whole else outcome.value


def _read_summary(
    spec: Spec, checkpoint: Checkpoint | None, solver: str, reader: PieceReader
) -> SummaryState:
    schema = reader.piece.schema
    if spec.is_sharded(schema.d):
        reader.share = _exact_share(reader)
    if checkpoint:  # which may have the next piece
        reader.following = None
    url = checkpoint.url(reader, spec) if checkpoint else ""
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


def _refuse_lost_rows(read: Read, source: Source) -> None:
    """Data with no rows has an empty summary, but losing all the rows of some is taken for a mistake."""
    if read.dropped and not read.rows:
        empty = listed(source.empty_columns())
        advice = "leave the empty columns out with `exclude`"
        if empty:
            advice = f"no value was found in {empty}; {advice}"
        raise InputError(f"no rows are left: {read.dropped:,} had missing values; {advice}")
    if read.sources and not read.rows:
        raise InputError("the data has no rows with a weight above 0")
