"""The pass that gives every row its cluster, and measures the clusters."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

from lpclust_dask.executors.executor import Held
from lpclust_dask.executors.map_combine import Pass, tree
from lpclust_dask.executors.thread_pool import ALONE, ThreadPool
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.labels import Labels, Tally, tally_batch
from lpclust_dask.model.model import Model
from lpclust_dask.passes.job import Job
from lpclust_dask.schema.findings import Findings, added
from lpclust_dask.sources.piece_reader import PieceReader


class Labelled(NamedTuple):
    """What the labelling pass found in a run of pieces."""

    tally: Tally
    rows: int
    dropped: int
    stored: int  # with the dropped and the blank ones
    zeros: int
    findings: Findings
    labels: list[Any]  # from each piece: arrays, or the name of a file, or piles, or nothing


def label(job: Job, model: Held[Model], hold: bool) -> Labelled:
    """Label every row. If `hold`, the result has each piece's clusters and distances."""
    return label_with(_label_in_memory if hold else partial(tally_piece, _discard), job, model)


def label_with(
    step: Callable[[Centres, ThreadPool, PieceReader], Labelled], job: Job, model: Held[Model]
) -> Labelled:
    centres = job.executor.call(Model.prepared, model, job.schema.sparse)
    spare_threads = job.executor.threads - len(job.source.pieces)  # only a task in this process can use them
    with ThreadPool(1 + spare_threads) if spare_threads > 0 else nullcontext(ALONE) as pool:
        return job.run(Pass("Labelling", step, _combine), centres, pool).value


def tally_piece(
    take: Callable[[Labels], None], centres: Centres, pool: ThreadPool, reader: PieceReader
) -> Labelled:
    """Label a piece, and hand each batch's labels to `take`."""
    schema = reader.piece.schema

    def tallies() -> Iterator[Tally]:
        yield Tally.empty(centres.k, schema.value_columns)
        for batch in reader:
            labels, tally = tally_batch(centres, batch, schema, pool)
            take(labels)
            yield tally

    tally = tree(tallies(), Tally.merged)
    return Labelled(tally, reader.rows, reader.dropped, reader.stored, reader.zeros, reader.findings, [])


def _label_in_memory(centres: Centres, pool: ThreadPool, reader: PieceReader) -> Labelled:
    batches = [Labels.empty()]
    done = tally_piece(lambda labels: batches.append(labels._replace(kept=None)), centres, pool, reader)
    return done._replace(labels=[Labels.joined(batches).in_place(done.stored)])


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
        labels=[labels for part in parts for labels in part.labels],
    )
