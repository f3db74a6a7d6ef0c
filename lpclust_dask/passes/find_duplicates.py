"""Deal each row to the clusters that it is offered to, and sift those until every row stays or goes."""

from __future__ import annotations

import math
from collections import defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lpclust_dask.arrays import Array, Rows, are_in
from lpclust_dask.executors.executor import Held
from lpclust_dask.executors.map_combine import Pass
from lpclust_dask.model.centres import Centres, as_csr
from lpclust_dask.model.duplicates import Sieve, Twins, offers
from lpclust_dask.passes.job import Job
from lpclust_dask.passes.shuffle import Pile, dealing, settled, stacked
from lpclust_dask.schema.batches import offsets
from lpclust_dask.schema.buffers import floats, integers, list_lengths, number_column
from lpclust_dask.sources.piece_reader import PieceReader
from lpclust_dask.store.parquet import write_table
from lpclust_dask.store.publishing import Publication
from lpclust_dask.store.results import part_name

_SEARCHES = 40  # for the threshold that removes a share of the rows
_FIRST_ANGLE = 0.2
_FINEST_STEP = 1e-6  # of the angle
_SURPLUS = 1e-3  # the share of rows too many at which that search ends


class Dealt(NamedTuple):
    piles: list[Pile]
    rows: int
    dropped: int


def deal(job: Job, centres: Held[Centres], threshold: float, starts: Array, folder: Publication) -> Dealt:
    """The piles serve this threshold, and any higher one. `starts` has each piece's first position."""
    work = Pass[Dealt]("Grouping", partial(_deal, folder, starts, threshold), _joined)
    dealt = job.for_fitting.run(work, centres).value
    return dealt._replace(piles=settled(job, folder, dealt.piles))


def sift(job: Job, piles: list[Pile], threshold: float, folder: Publication) -> Twins:
    """Return the duplicates, by position."""
    gone = Twins.joined([])
    doubtful = None
    while piles:
        found = job.each("Sifting", _sift, piles, folder, job.schema.d, threshold, gone.rows, doubtful)
        newly_gone, doubtful = Twins.joined(found).settled()
        gone = Twins.joined([gone, newly_gone]).likest()
        piles = [pile for pile, twins in zip(piles, found, strict=True) if are_in(twins.rows, doubtful).any()]
    return gone


def sift_out(job: Job, piles: list[Pile], count: int, folder: Publication) -> Twins:
    """Bisect for the highest threshold that removes so many rows. Angles tell near copies apart."""
    found = sift(job, piles, 1, folder)
    if len(found.rows) >= count:
        return found
    enough = None
    narrow = 0.0
    wide = math.pi / 2
    for _ in range(_SEARCHES):
        angle = min((narrow + wide) / 2, 2 * narrow + _FIRST_ANGLE)
        found = sift(job, piles, math.cos(angle), folder)
        if len(found.rows) < count:
            narrow = angle
        else:
            wide = angle
            enough = found
        if count <= len(found.rows) <= (1 + _SURPLUS) * count or wide - narrow < _FINEST_STEP * wide:
            break
    return enough or found


def write_duplicates(job: Job, gone: Twins, starts: Array, folder: Publication) -> list[str]:
    """Rows go by their positions, or by the kept column, which takes a pass to look up."""
    ids = number_column(gone.rows)
    twins = number_column(gone.twins)
    if job.schema.kept:
        wanted = np.union1d(gone.rows, gone.twins)
        names = job.run(Pass("Reading ids", partial(_ids, starts), pa.concat_tables), wanted).value.column(0)
        ids, twins = (names.take(number_column(np.searchsorted(wanted, rows))) for rows in gone[:2])
    columns = {"row": number_column(gone.rows), "id": ids, "duplicate_of": twins}
    table = pa.table(columns | {"similarity": number_column(gone.similarities)})
    return [write_table(folder, part_name(0), table)]


def _ids(starts: Array, wanted: Array, reader: PieceReader) -> pa.Table:
    found = [pa.schema(reader.piece.schema.kept).empty_table()]
    for batch in reader:
        assert batch.kept is not None
        places = np.flatnonzero(are_in(batch.positions + starts[reader.number], wanted))
        found.append(batch.kept.take(number_column(places)))
    return pa.concat_tables(found)


def _deal(
    folder: Publication, starts: Array, threshold: float, centres: Centres, reader: PieceReader
) -> Dealt:
    with dealing(folder, reader.number, range(centres.k)) as (add, piles):
        for batch in reader:
            vectors = as_csr(batch.rows) if reader.piece.schema.sparse else batch.rows
            places, clusters = offers(centres, batch.rows, threshold)
            rows = batch.positions[places] + starts[reader.number]
            own = {"cluster": number_column(clusters), "row": number_column(rows)}
            add(pa.table(own | _as_columns(vectors.astype(np.float32, copy=False)[places])))
    return Dealt(piles, reader.rows, reader.dropped)


def _joined(parts: list[Dealt]) -> Dealt:
    piles, rows, dropped = zip(*parts, strict=True)
    return Dealt(stacked(piles), sum(rows), sum(dropped))


def _sift(
    pile: Pile, folder: Publication, d: int, threshold: float, gone: Array, doubtful: Array | None
) -> Twins:
    """At first all rows are in doubt. Later, the others that have not gone stay for certain."""
    sieves: dict[int, Sieve] = defaultdict(partial(Sieve, threshold))
    found = []
    waiting = []
    for cluster, table in pile.by_cluster(folder):
        rows = integers(table["row"].combine_chunks(), null=0)
        vectors = _from_columns(table, d)
        if doubtful is None:
            found.append(sieves[cluster].sift(vectors, rows))
            continue
        is_doubtful = are_in(rows, doubtful)
        stays = ~is_doubtful & ~are_in(rows, gone)
        sieves[cluster].keep(vectors[stays], rows[stays])
        waiting.append((cluster, vectors[is_doubtful], rows[is_doubtful]))
    found += [sieves[cluster].sift(vectors, rows) for cluster, vectors, rows in waiting]
    return Twins.joined(found)


def _as_columns(vectors: Rows) -> dict[str, pa.Array]:
    if isinstance(vectors, np.ndarray):
        cells = [None, pa.py_buffer(vectors)]
        return {"values": pa.Array.from_buffers(pa.binary(vectors[0].nbytes), len(vectors), cells)}
    starts = number_column(vectors.indptr.astype(np.int64))
    entries = {"values": vectors.data, "columns": vectors.indices.astype(np.int32)}
    return {name: pa.LargeListArray.from_arrays(starts, number_column(one)) for name, one in entries.items()}


def _from_columns(table: pa.Table, d: int) -> Rows:
    values = table["values"].combine_chunks()
    if "columns" not in table.column_names:
        return np.ndarray(
            (len(values), d), np.float32, values.buffers()[1], values.offset * values.type.byte_width
        )
    columns = integers(table["columns"].combine_chunks().flatten(), null=0)
    return as_csr((floats(values.flatten()), columns, offsets(list_lengths(values))), (len(values), d))
