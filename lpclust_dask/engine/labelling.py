"""The passes of `assign`: fit centres, improve them on all rows, and label every row."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.engine import rereading
from lpclust_dask.engine.blas import one_blas_thread
from lpclust_dask.engine.label_files import label_file, write_empty
from lpclust_dask.engine.label_tally import Labels, Tally, label_batch
from lpclust_dask.engine.passes import Job, Pass, PieceReader, T, tree
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.fitting import Fit, fit_centres
from lpclust_dask.model.model import Model
from lpclust_dask.store.publishing import Publication
from lpclust_dask.store.results import part_name
from lpclust_dask.summary.state import SummaryState

if TYPE_CHECKING:
    from lpclust_dask.model.refining import ClusterSums, LineSearchStep, MeanStep


class Labelled(NamedTuple):
    """What the labelling pass found in a run of pieces."""

    tally: Tally
    rows: int
    dropped: int
    zeros: int
    files: list[str]  # that hold the labels, if there is a folder for them
    held: list[tuple[Array, Array]]  # or each piece's clusters and distances, if they are wanted


def fit_to_coreset(job: Job, summary: SummaryState, labels: Array) -> Fit:
    """Return the centres of a partition of the coreset, reading its rows again if they were sketched."""
    sample = summary.coreset
    rows = sample.points
    if not summary.sketch.keeps_columns:
        with one_blas_thread():
            sample = rereading.affordable(summary, job.dataset.sparse)
        labels = labels[rereading.places(sample.ids, among=summary.coreset.ids)]
        # A cluster that a smaller sample misses altogether is dropped, and the rest are numbered again.
        labels = np.unique(labels, return_inverse=True)[1].astype(np.int32)
        read = partial(rereading.read_rows, np.sort(sample.ids))
        found = job.run(Pass("Reading the sample", read, rereading.join)).value
        rows = rereading.in_order(found, sample.ids)
    return fit_centres(rows, sample.weights, labels, Objective(summary.spec.p), job.dataset.sparse)


def refine(job: Job, fit: Fit, sampled_rows: int, passes: int) -> Centres:
    if not passes:
        return fit.centres
    from lpclust_dask.model.refining import ClusterSums, first_step  # scipy.sparse is slow to import

    step = first_step(fit, sampled_rows)
    for number in range(1, passes + 1):
        work = Pass(f"Refining {number}/{passes}", partial(_sums, step), ClusterSums.combined)
        step = step.taken(job.run(work).value)
    return step.centres


def label(job: Job, model: Model, folder: Publication | None = None, hold: bool = True) -> Labelled:
    """Label every row. The labels go to the folder if there is one, else into memory if `hold`."""
    centres = model._centres_for(job.dataset.sparse)
    if folder is None:
        step = partial(_label_in_memory, centres) if hold else partial(_tally, centres, _discard)
        return job.run(Pass("Labelling", step, _combine)).value
    step = partial(_label_to_file, centres, folder, _piece_starts(job))
    done = job.run(Pass("Labelling", step, _combine)).value
    if done.files:
        return done
    write_empty(folder, part_name(0), job.dataset.kept)
    return done._replace(files=[part_name(0)])


def distances(job: Job, model: Model) -> Array:
    """Return the distance from every row to every centre."""
    centres = model._centres_for(job.dataset.sparse)
    tables = job.run(Pass("Measuring", partial(_distances, centres), _joined)).value
    return np.concatenate([np.empty((0, centres.k)), *tables])


def _piece_starts(job: Job) -> Array:
    """Return the position in the data of each piece's first row. Parquet and .npy need no decoding."""
    if len(job.dataset.pieces) == 1:
        return np.zeros(1, np.int64)
    return job.run(Pass("Counting rows", _count, sum)).starts


def _count(reader: PieceReader) -> int:
    reader.rows = reader.piece.count(reader.payload)
    return reader.rows


def _sums(step: MeanStep | LineSearchStep, reader: PieceReader) -> ClusterSums:
    return step.sums((batch.rows, batch.row_weights) for batch in reader)


def _distances(centres: Centres, reader: PieceReader) -> list[Array]:
    return [centres.distances(batch.rows) for batch in reader]


def _tally(centres: Centres, take: Callable[[Labels], None], reader: PieceReader) -> Labelled:
    """Label a piece, and hand each batch's labels to `take`."""

    def tallies() -> Iterator[Tally]:
        yield Tally.empty(centres.k)
        for batch in reader:
            labels, tally = label_batch(centres, batch)
            take(labels)
            yield tally

    tally = tree(tallies(), Tally.merged)
    return Labelled(tally, reader.rows, reader.dropped, reader.zeros, [], [])


def _label_to_file(centres: Centres, folder: Publication, starts: Array, reader: PieceReader) -> Labelled:
    name = part_name(reader.number)
    start = starts[reader.number]
    with label_file(folder, name) as writer:
        done = _tally(centres, lambda labels: writer.add(labels.moved(start)), reader)
    return done._replace(files=[name] if done.rows else [])


def _label_in_memory(centres: Centres, reader: PieceReader) -> Labelled:
    batches: list[Labels] = []
    done = _tally(centres, lambda labels: batches.append(labels._replace(kept=None)), reader)
    stored = done.rows + done.dropped
    clusters = np.full(stored, -1, np.int32)
    lengths = np.full(stored, np.nan)
    for labels in batches:
        clusters[labels.rows] = labels.clusters
        lengths[labels.rows] = labels.distances
    return done._replace(held=[(clusters, lengths)])


def _discard(labels: Labels) -> None:
    pass


def _combine(parts: list[Labelled]) -> Labelled:
    tallies = []
    start = 0
    for part in parts:
        tallies.append(part.tally._replace(central=part.tally.central.moved(start)))
        start += part.rows + part.dropped
    return Labelled(
        Tally.merged(tallies),
        rows=sum(part.rows for part in parts),
        dropped=sum(part.dropped for part in parts),
        zeros=sum(part.zeros for part in parts),
        files=_joined([part.files for part in parts]),
        held=_joined([part.held for part in parts]),
    )


def _joined(lists: list[list[T]]) -> list[T]:
    return list(chain.from_iterable(lists))
