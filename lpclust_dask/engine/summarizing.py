"""The main pass, which maps each piece to a digest, and the extra one that standardizing needs."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

from lpclust_dask import lpc
from lpclust_dask._version import __version__
from lpclust_dask.arrays import Array
from lpclust_dask.engine.passes import Job, Outcome, Pass, Reading
from lpclust_dask.errors import InputError
from lpclust_dask.solve.sweep import check_enumerable
from lpclust_dask.sources import Dataset
from lpclust_dask.sources.batches import listed
from lpclust_dask.spec import Spec
from lpclust_dask.store.access import read_bytes, write_bytes
from lpclust_dask.summary.builder import Builder
from lpclust_dask.summary.digest import Digest, merge
from lpclust_dask.summary.moments import Moments
from lpclust_dask.summary.schema import Schema

MAX_STANDARDIZED_COLUMNS = 2**22


@dataclass(frozen=True)
class Checkpoint:
    """A folder of finished pieces' digests, each named by a hash of its data and the settings."""

    folder: str
    storage_options: Mapping[str, Any] = field(repr=False)

    def url(self, reading: Reading, spec: Spec, schema: Schema) -> str:
        recipe = (
            reading.piece.identity,
            spec,
            spec.for_share(reading.share, schema.d),
            schema.scaling,
            __version__,
        )
        return f"{self.folder}/{hashlib.sha256(repr(recipe).encode()).hexdigest()[:32]}.lpc"

    def get(self, url: str) -> Digest | None:
        """Whatever keeps a file from loading, the piece can be read again instead."""
        try:
            return lpc.loads(read_bytes(url, self.storage_options), url)
        except InputError:
            return None

    def put(self, url: str, digest: Digest) -> None:
        write_bytes(url, lpc.dumps(digest), self.storage_options)


def summarize(
    job: Job,
    spec: Spec,
    schema: Schema,
    checkpoint: Checkpoint | None = None,
    solver: str = "auto",
) -> Outcome[Digest]:
    """Return the digest of all rows."""
    if checkpoint and job.dataset.pieces[0].identity is None:
        raise InputError("checkpoint needs data in files, because a change to an array cannot be noticed")

    outcome = job.run(Pass("Summarizing", partial(_read_digest, spec, schema, checkpoint, solver), merge))
    _refuse_lost_rows(outcome.value, job.dataset)
    return replace(outcome, value=replace(outcome.value, share=1.0))


def unit_factors(job: Job) -> Array:
    """Return what gives each column variance 1."""
    if job.dataset.d > MAX_STANDARDIZED_COLUMNS:
        raise InputError(
            f"--standardize takes at most {MAX_STANDARDIZED_COLUMNS:,} columns, and the data has "
            f"{job.dataset.d:,}; try --normalize"
        )
    read, combine = partial(_read_moments, job.dataset.d), partial(reduce, Moments.plus)
    return job.run(Pass[Moments]("Measuring columns", read, combine)).value.unit_factors()


def _read_digest(
    spec: Spec, schema: Schema, checkpoint: Checkpoint | None, solver: str, reading: Reading
) -> Digest:
    url = checkpoint.url(reading, spec, schema) if checkpoint else ""
    if checkpoint and (digest := checkpoint.get(url)):
        reading.rows, reading.dropped, reading.reused = digest.rows, digest.dropped, True
        digest = replace(digest, share=reading.share)
    else:
        builder = Builder(spec, schema, reading.share)
        for block in reading:
            builder.add(block.rows, block.weights, block.ids, block.origin)
        digest = replace(
            builder.digest(), dropped=reading.dropped, zeros=reading.zeros, bytes_read=reading.piece.nbytes
        )
        if checkpoint:
            checkpoint.put(url, digest)
    if solver == "exhaustive":  # refuse now, and not after all of the data has been read
        check_enumerable(digest.coreset)
    return digest


def _refuse_lost_rows(digest: Digest, dataset: Dataset) -> None:
    """Data with no rows has an empty summary, but losing all the rows of some is taken for a mistake."""
    if digest.dropped and not digest.rows:
        empty = listed(dataset.empty_columns())
        raise InputError(
            f"no rows are left: {digest.dropped:,} had missing values; "
            + (f"no value was found in {empty}; see --exclude" if empty else "--exclude the empty columns")
        )
    if len(digest.ledger.origins) and not digest.rows:
        raise InputError("the data has no rows with a weight above 0")


def _read_moments(d: int, reading: Reading) -> Moments:
    return reduce(
        Moments.plus, (Moments.of(block.rows, block.row_weights) for block in reading), Moments.empty(d)
    )
