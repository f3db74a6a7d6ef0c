"""A pass as a Spark query: executors read the partitions and combine the results, and the driver gets one."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import pyarrow as pa
from pyspark.sql import DataFrame

from lpclust_dask.engine.blas import one_blas_thread
from lpclust_dask.engine.passes import OnProgress, Outcome, Pass, T, tree
from lpclust_dask.engine.spark import frames
from lpclust_dask.engine.spark.shipping import COLUMNS, packed, partition_number, sealed, unpacked
from lpclust_dask.sources import Dataset, Piece
from lpclust_dask.spec import FAN_IN

# One stage reduces each subtree of 64 partitions, and the next reduces all of those. Spark's own
# treeReduce would merge in the order of arrival, and so give other bits on every run.
_SPANS = FAN_IN**3, FAN_IN**16


@dataclass(frozen=True)
class SparkJob:
    dataset: Dataset
    frame: DataFrame
    on_progress: OnProgress

    def run(self, work: Pass[T]) -> Outcome[T]:
        (piece,) = self.dataset.pieces
        features = frames.select(self.frame, frames.partition(piece).needed)
        outcomes = features.mapInArrow(sealed(partial(_read, work, piece)), COLUMNS)
        for span in _SPANS:
            grouped = outcomes.selectExpr("*", f"number div {span} AS subtree").repartition("subtree")
            ordered = grouped.sortWithinPartitions("number")
            outcomes = ordered.mapInArrow(sealed(partial(_combine, work)), COLUMNS)

        self.on_progress(work.stage, 0, 1, 0)  # Spark tells the number of partitions only by running them
        rows = [unpacked(row.asDict()) for row in outcomes.collect()]
        (outcome,) = rows or [work.leaf(frames.reading(piece, 0, []))]  # a frame can have no partition
        self.on_progress(work.stage, len(outcome.stored), len(outcome.stored), int(outcome.stored.sum()))
        return outcome


def _read(work: Pass[T], piece: Piece, tables: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    number = partition_number()
    with one_blas_thread():
        yield packed(number, partial(work.leaf, frames.reading(piece, number, tables)))


def _combine(work: Pass[T], tables: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    rows = (row for table in tables for row in table.to_pylist())
    with one_blas_thread():
        for subtree, parts in groupby(rows, lambda row: row["subtree"]):
            yield packed(subtree, partial(tree, map(unpacked, parts), work.branch))
