"""The main pass, which maps each piece to a summary, and the extra one that standardizing needs."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import partial, reduce

from lpclust_dask import lpc
from lpclust_dask._version import __version__
from lpclust_dask.arrays import Array
from lpclust_dask.engine.passes import Job, Outcome, Pass, PieceReader
from lpclust_dask.errors import InputError
from lpclust_dask.solve.exact import check_enumerable
from lpclust_dask.sources import Dataset
from lpclust_dask.sources.batches import listed
from lpclust_dask.spec import Spec
from lpclust_dask.store.access import StorageOptions, read_bytes, write_bytes
from lpclust_dask.summary.builder import Builder
from lpclust_dask.summary.moments import Moments
from lpclust_dask.summary.schema import Schema
from lpclust_dask.summary.state import SummaryState, merge

MAX_STANDARDIZED_COLUMNS = 2**22


@dataclass(frozen=True)
class Checkpoint:
    """A folder of finished pieces' summaries, each named by a hash of its data and the settings."""

    folder: str
    storage_options: StorageOptions = field(repr=False)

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
        write_bytes(url, lpc.dumps(summary), self.storage_options)


def summarize(
    job: Job,
    spec: Spec,
    schema: Schema,
    checkpoint: Checkpoint | None = None,
    solver: str = "auto",
) -> Outcome[SummaryState]:
    """Return the summary of all rows."""
    if checkpoint and job.dataset.pieces[0].identity is None:
        raise InputError("`checkpoint` needs data in files, because a change to an array cannot be noticed")

    outcome = job.run(Pass("Summarizing", partial(_read_summary, spec, schema, checkpoint, solver), merge))
    _refuse_lost_rows(outcome.value, job.dataset)
    return replace(outcome, value=replace(outcome.value, share=1.0))


def unit_factors(job: Job) -> Array:
    """Return what gives each column variance 1."""
    if job.dataset.d > MAX_STANDARDIZED_COLUMNS:
        raise InputError(
            f"`standardize` takes at most {MAX_STANDARDIZED_COLUMNS:,} columns, and the data has "
            f"{job.dataset.d:,}; try `normalize`"
        )
    read = partial(_read_moments, job.dataset.d)
    combine = partial(reduce, Moments.plus)
    return job.run(Pass[Moments]("Measuring columns", read, combine)).value.unit_factors()


def _read_summary(
    spec: Spec, schema: Schema, checkpoint: Checkpoint | None, solver: str, reader: PieceReader
) -> SummaryState:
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


def _refuse_lost_rows(summary: SummaryState, dataset: Dataset) -> None:
    """Data with no rows has an empty summary, but losing all the rows of some is taken for a mistake."""
    if summary.dropped and not summary.rows:
        empty = listed(dataset.empty_columns())
        if empty:
            advice = f"no value was found in {empty}; see `exclude`"
        else:
            advice = "leave the empty columns out with `exclude`"
        raise InputError(f"no rows are left: {summary.dropped:,} had missing values; {advice}")
    if len(summary.manifest.source_ids) and not summary.rows:
        raise InputError("the data has no rows with a weight above 0")


def _read_moments(d: int, reader: PieceReader) -> Moments:
    moments = Moments.empty(d)
    for batch in reader:
        moments = moments.plus(Moments.of(batch.rows, batch.row_weights))
    return moments
