"""Labels as Parquet files: one for each piece, or a folder for each cluster."""

from __future__ import annotations

from functools import partial

import numpy as np
import pyarrow as pa

from lpclust_dask.arrays import Array
from lpclust_dask.executors.executor import Held
from lpclust_dask.executors.thread_pool import ThreadPool
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.labels import OWN_COLUMNS, Labels, kept_names
from lpclust_dask.model.model import Model
from lpclust_dask.passes.job import Job
from lpclust_dask.passes.label_rows import Labelled, label_with, tally_piece
from lpclust_dask.passes.shuffle import Pile, dealing, settled, stacked
from lpclust_dask.schema.buffers import number_column
from lpclust_dask.schema.schema import Schema
from lpclust_dask.sources.piece_reader import PieceReader
from lpclust_dask.store.parquet import parquet_file, write_table
from lpclust_dask.store.publishing import Publication
from lpclust_dask.store.results import labels_name


def label_to_files(job: Job, model: Held[Model], folder: Publication, partition: bool) -> Labelled:
    """Label every row. The result has the names of the files in the draft."""
    starts = job.count_rows().starts if len(job.source.pieces) > 1 else np.zeros(1, np.int64)
    done = label_with(partial(_label_to_piles if partition else _label_to_file, folder, starts), job, model)
    files = _write_by_cluster(job, folder, stacked(done.labels)) if partition else done.labels
    return done._replace(labels=files or [_write_empty(folder, job.schema, partition)])


def _label_to_file(
    folder: Publication, starts: Array, centres: Centres, pool: ThreadPool, reader: PieceReader
) -> Labelled:
    name = labels_name(reader.number)
    start = starts[reader.number]
    with parquet_file(folder, name) as add:
        done = tally_piece(lambda labels: add(_as_table(labels.moved(start))), centres, pool, reader)
    return done._replace(labels=[name] if done.rows else [])


def _label_to_piles(
    folder: Publication, starts: Array, centres: Centres, pool: ThreadPool, reader: PieceReader
) -> Labelled:
    start = starts[reader.number]
    with dealing(folder, reader.number, range(centres.k)) as (add, piles):
        done = tally_piece(lambda labels: add(_as_table(labels.moved(start))), centres, pool, reader)
    return done._replace(labels=[piles])


def _as_table(labels: Labels) -> pa.Table:
    *own, kept = labels
    names = [] if kept is None else kept.column_names
    columns = [] if kept is None else kept.columns
    return pa.table([*map(number_column, own), *columns], [*OWN_COLUMNS, *kept_names(names)])


def _write_empty(folder: Publication, schema: Schema, partition: bool) -> str:
    """Write a file of no rows, so that whatever reads the labels finds its columns."""
    table = _as_table(Labels.empty()._replace(kept=pa.schema(schema.kept).empty_table()))
    if partition:
        return write_table(folder, labels_name(0, cluster=0), table.drop_columns("cluster"))
    return write_table(folder, labels_name(0), table)


def _write_by_cluster(job: Job, folder: Publication, piles: list[Pile]) -> list[str]:
    """A cluster gets one file, or several if it is too large for a task."""
    parts = [numbered for pile in settled(job, folder, piles) for numbered in enumerate(pile.parts())]
    return sorted(name for names in job.each("Writing", _write_part, parts, folder) for name in names)


def _write_part(numbered: tuple[int, Pile], folder: Publication) -> list[str]:
    """The folder's name stands for the column `cluster`, as Hive has it."""
    number, pile = numbered
    return [
        write_table(folder, labels_name(number, cluster), table.drop_columns("cluster"))
        for cluster, table in pile.by_cluster(folder)
    ]
