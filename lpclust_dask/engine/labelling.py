"""The passes of `assign`: recover centres, improve them on all rows, and label every row."""

from functools import partial
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.engine import rereading
from lpclust_dask.engine.blas import one_blas_thread
from lpclust_dask.engine.label_files import write_part
from lpclust_dask.engine.passes import Job, Pass, Reading
from lpclust_dask.solve.centres import Centres
from lpclust_dask.store.publishing import Publication
from lpclust_dask.summary.digest import Digest


class Labelled(NamedTuple):
    cost: float
    sizes: Array
    rows: int
    dropped: int
    labels: list[Array]  # for each piece, unless they were written to files
    files: list[str]


@one_blas_thread()
def recover_centres(job: Job, digest: Digest, labels: Array) -> Centres:
    """Return the centres of a partition of the coreset, reading its rows again if they were sketched."""
    coreset, p = digest.coreset, digest.spec.p
    if digest.sketch.keeps_columns:
        return Centres.fit(coreset.slots, coreset.weights, labels, p)
    sample = rereading.affordable(digest, job.dataset.sparse)
    labels = labels[rereading.places(sample.ids, among=coreset.ids)]
    # A cluster that a smaller sample misses altogether is dropped, and the rest are numbered again.
    labels = np.unique(labels, return_inverse=True)[1].astype(np.int32)

    read = partial(rereading.read_rows, np.sort(sample.ids))
    found = job.run(Pass("Reading the sample", read, rereading.join)).value
    return Centres.fit(rereading.in_order(found, sample.ids), sample.weights, labels, p)


def refine(job: Job, centres: Centres, passes: int) -> Centres:
    for number in range(1, passes + 1):
        costs = job.run(Pass(f"Refining {number}/{passes}", partial(_trial_costs, centres), sum)).value
        centres = centres.stepped(costs)
    return centres


def piece_starts(job: Job) -> Array:
    """Return the position in the data of each piece's first row. Parquet and .npy need no decoding."""
    if len(job.dataset.pieces) == 1:
        return np.zeros(1, np.int64)
    return job.run(Pass("Counting rows", _count, sum)).starts


def label(job: Job, centres: Centres, folder: Publication | None, starts: Array | None) -> Labelled:
    return job.run(Pass("Labelling", partial(_label, centres, folder, starts), _combine)).value


def _count(reading: Reading) -> int:
    reading.rows = reading.piece.count(reading.payload)
    return reading.rows


def _trial_costs(centres: Centres, reading: Reading) -> Array | int:
    return sum(
        centres.trial_costs(block.rows, block.row_weights, centres.nearest(block.rows)[0])
        for block in reading
    )


def _label(centres: Centres, folder: Publication | None, starts: Array | None, reading: Reading) -> Labelled:
    cost, sizes, parts = 0.0, np.zeros(len(centres.values)), []
    for block in reading:
        (labels, costs), weights = centres.nearest(block.rows), block.row_weights
        cost += float(weights @ costs)
        sizes += np.bincount(labels, weights, len(sizes))
        parts.append((block.positions, labels, block.kept))
    if folder is not None and starts is not None:
        files = write_part(
            folder, reading.number, [(starts[reading.number] + at, *rest) for at, *rest in parts]
        )
        return Labelled(cost, sizes, reading.rows, reading.dropped, [], files)
    every = np.full(reading.rows + reading.dropped, -1, np.int32)
    for positions, labels, _ in parts:
        every[positions] = labels
    return Labelled(cost, sizes, reading.rows, reading.dropped, [every], [])


def _combine(parts: list[Labelled]) -> Labelled:
    cost, sizes, rows, dropped, labels, files = zip(*parts, strict=True)
    return Labelled(
        sum(cost),
        np.sum(sizes, axis=0),
        sum(rows),
        sum(dropped),
        [x for some in labels for x in some],
        [x for some in files for x in some],
    )
