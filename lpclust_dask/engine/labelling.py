"""The passes of `assign`: recover centres, improve them on all rows, and label every row."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.engine import rereading
from lpclust_dask.engine.blas import one_blas_thread
from lpclust_dask.engine.label_files import label_file, write_empty
from lpclust_dask.engine.label_tally import Labels, Tally, label_batch
from lpclust_dask.engine.passes import Job, Pass, PieceReader, T, tree
from lpclust_dask.solve.centres import Centres
from lpclust_dask.solve.refining import ByTrials, Pulls, ToMeans, refiner
from lpclust_dask.store.publishing import Publication
from lpclust_dask.store.results import part_name
from lpclust_dask.summary.state import SummaryState


class Labelled(NamedTuple):
    """What the labelling pass found in a run of pieces."""

    tally: Tally
    rows: int
    dropped: int
    zeros: int
    files: list[str]  # that hold the labels, if there is a folder for them
    held: list[tuple[Array, Array]]  # or each piece's clusters and distances, if they are wanted


@one_blas_thread()
def recover_centres(job: Job, summary: SummaryState, labels: Array) -> Centres:
    """Return the centres of a partition of the coreset, reading its rows again if they were sketched."""
    coreset, p = summary.coreset, summary.spec.p
    labels = labels.astype(np.int32)
    if summary.sketch.keeps_columns:
        return Centres.fit(coreset.points, coreset.weights, labels, p, job.dataset.sparse)
    sample = rereading.affordable(summary, job.dataset.sparse)
    labels = labels[rereading.places(sample.ids, among=coreset.ids)]
    # A cluster that a smaller sample misses altogether is dropped, and the rest are numbered again.
    labels = np.unique(labels, return_inverse=True)[1].astype(np.int32)

    read = partial(rereading.read_rows, np.sort(sample.ids))
    found = job.run(Pass("Reading the sample", read, rereading.join)).value
    return Centres.fit(rereading.in_order(found, sample.ids), sample.weights, labels, p, job.dataset.sparse)


def refine(job: Job, centres: Centres, sampled_rows: int, passes: int) -> Centres:
    step = refiner(centres, sampled_rows)
    for number in range(1, passes + 1):
        pulls = job.run(Pass(f"Refining {number}/{passes}", partial(_pulls, step), Pulls.merged)).value
        step = step.stepped(pulls)
    return step.centres


def label(job: Job, centres: Centres, folder: Publication | None = None, hold: bool = True) -> Labelled:
    """Label every row. The labels go to the folder if there is one, else into memory if `hold`."""
    if folder is None:
        step = partial(_label_in_memory, centres) if hold else partial(_tally, centres, _discard)
        return job.run(Pass("Labelling", step, _combine)).value
    step = partial(_label_to_file, centres, folder, _piece_starts(job))
    done = job.run(Pass("Labelling", step, _combine)).value
    if done.files:
        return done
    write_empty(folder, part_name(0), job.dataset.kept)
    return done._replace(files=[part_name(0)])


def distances(job: Job, centres: Centres) -> Array:
    """Return the distance from every row to every centre."""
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


def _pulls(step: ToMeans | ByTrials, reader: PieceReader) -> Pulls:
    return step.pulls((batch.rows, batch.row_weights) for batch in reader)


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
    name, start = part_name(reader.number), starts[reader.number]
    with label_file(folder, name) as writer:
        done = _tally(centres, lambda labels: writer.add(labels.moved(start)), reader)
    return done._replace(files=[name] if done.rows else [])


def _label_in_memory(centres: Centres, reader: PieceReader) -> Labelled:
    batches: list[Labels] = []
    done = _tally(centres, lambda labels: batches.append(labels._replace(kept=None)), reader)
    stored = done.rows + done.dropped
    clusters, lengths = np.full(stored, -1, np.int32), np.full(stored, np.nan)
    for labels in batches:
        clusters[labels.rows], lengths[labels.rows] = labels.clusters, labels.distances
    return done._replace(held=[(clusters, lengths)])


def _discard(labels: Labels) -> None:
    pass


def _combine(parts: list[Labelled]) -> Labelled:
    tallies, rows, dropped, zeros, files, held = map(list, zip(*parts, strict=True))
    starts = np.cumsum([0, *np.add(rows, dropped)[:-1]])
    moved = [x._replace(central=x.central.moved(start)) for x, start in zip(tallies, starts, strict=True)]
    return Labelled(Tally.merged(moved), sum(rows), sum(dropped), sum(zeros), _joined(files), _joined(held))


def _joined(lists: list[list[T]]) -> list[T]:
    return list(chain.from_iterable(lists))
