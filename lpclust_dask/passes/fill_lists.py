"""The passes behind an inverted index: draw rows as centres, and give every row its list."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.executors.map_combine import Outcome, Pass, tree
from lpclust_dask.model.centres import Centres, as_dense
from lpclust_dask.passes.job import Job
from lpclust_dask.schema.cleaning import Batch
from lpclust_dask.sketch import hashing
from lpclust_dask.sources.piece_reader import PieceReader

NO_HIT = -1  # the id by which faiss says that it found nothing
_LARGEST_VALUE = 1e16  # whose squares float32 can add up


class Entries(NamedTuple):
    """Rows for the index."""

    vectors: Array
    ids: Array
    lists: Array


class Filled(NamedTuple):
    sizes: Array  # of the lists
    dropped: int
    entries: Iterator[Entries]  # which the executor lets go of as they are taken


class _Drawn(NamedTuple):
    vectors: Array
    priorities: Array


def draw_rows(job: Job, count: int, centres: Centres | None) -> Array:
    """Draw up to so many rows: evenly, or by their costs at the centres, as k-means++ does."""
    key = hashing.key(job.spec.seed, f"lists {centres.k if centres else 0}")
    work = Pass[_Drawn]("Drawing centres", partial(_draw, key, count), partial(_highest, count))
    drawn = job.run(work, centres).value
    return drawn.vectors[drawn.priorities > 0]


def fill_lists(job: Job, centres: Centres, starts: Array) -> Filled:
    """`starts` has each piece's first position, which is a row's id unless a column is kept."""
    executor = job.executor
    work = Pass[_Listed]("Labelling", partial(_list, starts), _joined)
    held = executor.start(work, job.source, centres, span=1)
    sizes, dropped = zip(*executor.gather(executor.map(_counts, held, centres.k)), strict=True)

    def entries() -> Iterator[Entries]:
        held.reverse()
        while held:
            yield from executor.fetch(held.pop()).value.entries

    return Filled(np.sum(sizes, axis=0), sum(dropped), entries())


class _Listed(NamedTuple):
    entries: list[Entries]
    dropped: int


def _draw(key: np.uint64, count: int, centres: Centres | None, reader: PieceReader) -> _Drawn:
    def of_batch(batch: Batch) -> _Drawn:
        _ids(batch, 0)  # refuses them before the fit
        vectors = _vectors(batch)
        costs = 1 if centres is None else centres.nearest(vectors)[1]
        return _Drawn(vectors, costs / hashing.exponentials(key, batch.ids, 1)[:, 0])

    nothing = _Drawn(np.empty((0, reader.piece.schema.d), np.float32), np.empty(0))
    return tree(chain([nothing], map(of_batch, reader)), partial(_highest, count))


def _highest(count: int, parts: list[_Drawn]) -> _Drawn:
    vectors, priorities = map(np.concatenate, zip(*parts, strict=True))
    highest = np.argsort(-priorities, kind="stable")[:count]
    return _Drawn(vectors[highest], priorities[highest])


def _list(starts: Array, centres: Centres, reader: PieceReader) -> _Listed:
    entries = []
    for batch in reader:
        vectors = _vectors(batch)
        entries.append(Entries(vectors, _ids(batch, starts[reader.number]), centres.nearest(vectors)[0]))
    return _Listed(entries, reader.dropped)


def _joined(parts: list[_Listed]) -> _Listed:
    return _Listed([one for part in parts for one in part.entries], sum(part.dropped for part in parts))


def _counts(outcome: Outcome[_Listed], k: int) -> tuple[Array, int]:
    sizes = np.zeros(k, np.int64)
    for entries in outcome.value.entries:
        sizes += np.bincount(entries.lists, minlength=k)
    return sizes, outcome.value.dropped


def _vectors(batch: Batch) -> Array:
    vectors = as_dense(batch.rows)
    if max(vectors.max(), -vectors.min()) > _LARGEST_VALUE:
        raise InputError(f"faiss works in float32, so rescale the data to below {_LARGEST_VALUE:g}")
    return vectors.astype(np.float32, copy=False)


def _ids(batch: Batch, start: int) -> Array:
    """Whole numbers may be stored as text, as those of a CSV file are."""
    if batch.kept is None:
        return batch.positions + start
    import pyarrow as pa  # an array needs none

    with suppress(pa.ArrowException):
        ids = batch.kept.column(0).cast(pa.int64()).fill_null(NO_HIT).to_numpy()
        if NO_HIT not in ids:
            return ids
    raise InputError(
        f"`id`: faiss needs a whole number of 64 bits, other than {NO_HIT}, in each row of "
        f"{batch.kept.column_names[0]!r}; without `id`, a hit gives the row's position"
    )
