"""The pass that gives every row its cluster, and measures the clusters."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.executors.executor import Held
from lpclust_dask.executors.map_combine import Pass, T, tree
from lpclust_dask.executors.thread_pool import ALONE, ThreadPool
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.labels import Labels, Tally, tally_batch
from lpclust_dask.model.model import Model
from lpclust_dask.passes.job import Job
from lpclust_dask.passes.label_files import label_file, write_empty
from lpclust_dask.schema.findings import Findings, added
from lpclust_dask.sources.piece_reader import PieceReader
from lpclust_dask.store.publishing import Publication
from lpclust_dask.store.results import part_name


class Labelled(NamedTuple):
    """What the labelling pass found in a run of pieces."""

    tally: Tally
    rows: int
    dropped: int
    stored: int  # with the dropped and the blank ones
    zeros: int
    findings: Findings
    files: list[str]  # that hold the labels, if there is a folder for them
    held: list[tuple[Array, Array]]  # or each piece's clusters and distances, if they are wanted


def label(job: Job, model: Held[Model], folder: Publication | None = None, hold: bool = True) -> Labelled:
    """Label every row. The labels go to the folder if there is one, else into memory if `hold`."""
    centres = job.executor.call(Model.prepared, model, job.schema.sparse)
    step: Callable[..., Labelled] = _label_in_memory if hold else partial(_tally, _discard)
    if folder:
        step = partial(_label_to_file, folder, _piece_starts(job))
    spare_threads = job.executor.threads - len(job.source.pieces)  # only a task in this process can use them
    with ThreadPool(1 + spare_threads) if spare_threads > 0 else nullcontext(ALONE) as pool:
        done = job.run(Pass("Labelling", step, _combine), centres, pool).value
    if folder is None or done.files:
        return done
    write_empty(folder, part_name(0), job.schema)
    return done._replace(files=[part_name(0)])


def _piece_starts(job: Job) -> Array:
    """Return the position in the data of each piece's first row. Parquet and .npy need no decoding."""
    if len(job.source.pieces) == 1:
        return np.zeros(1, np.int64)
    return job.run(Pass("Counting rows", _count, sum)).starts


def _count(reader: PieceReader) -> int:
    reader.rows = reader.piece.count(reader.payload)
    return reader.rows


def _tally(
    take: Callable[[Labels], None], centres: Centres, pool: ThreadPool, reader: PieceReader
) -> Labelled:
    """Label a piece, and hand each batch's labels to `take`."""
    values = reader.piece.schema.value_columns

    def tallies() -> Iterator[Tally]:
        yield Tally.empty(centres.k, values)
        for batch in reader:
            labels, tally = tally_batch(centres, batch, values, pool)
            take(labels)
            yield tally

    tally = tree(tallies(), Tally.merged)
    return Labelled(tally, reader.rows, reader.dropped, reader.stored, reader.zeros, reader.findings, [], [])


def _label_to_file(
    folder: Publication, starts: Array, centres: Centres, pool: ThreadPool, reader: PieceReader
) -> Labelled:
    name = part_name(reader.number)
    start = starts[reader.number]
    with label_file(folder, name) as writer:
        done = _tally(lambda labels: writer.add(labels.moved(start)), centres, pool, reader)
    return done._replace(files=[name] if done.rows else [])


def _label_in_memory(centres: Centres, pool: ThreadPool, reader: PieceReader) -> Labelled:
    batches = [Labels.empty()]
    done = _tally(lambda labels: batches.append(labels._replace(kept=None)), centres, pool, reader)
    return done._replace(held=[Labels.joined(batches).in_place(done.stored)])


def _discard(labels: Labels) -> None:
    pass


def _combine(parts: list[Labelled]) -> Labelled:
    tallies = []
    start = 0
    for part in parts:
        tallies.append(part.tally._replace(central=part.tally.central.moved(start)))
        start += part.stored
    return Labelled(
        Tally.merged(tallies),
        rows=sum(part.rows for part in parts),
        dropped=sum(part.dropped for part in parts),
        stored=start,
        zeros=sum(part.zeros for part in parts),
        findings=added(part.findings for part in parts),
        files=_joined([part.files for part in parts]),
        held=_joined([part.held for part in parts]),
    )


def _joined(lists: list[list[T]]) -> list[T]:
    return list(chain.from_iterable(lists))
