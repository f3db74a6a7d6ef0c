"""A pass as a Spark query: executors read the partitions and combine the results, and the driver gets one."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import groupby

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame

from lpclust_dask.executors.blas import one_blas_thread
from lpclust_dask.executors.executor import Executor, Held, OnProgress, unheld
from lpclust_dask.executors.map_combine import Outcome, Pass, T, combined, tree
from lpclust_dask.executors.spark import limits
from lpclust_dask.executors.spark.shipping import (
    COLUMNS,
    Fragment,
    packed,
    partition_number,
    sealed,
    unpacked,
)
from lpclust_dask.sources.objects import spark_frames
from lpclust_dask.sources.source import Piece, Source
from lpclust_dask.spec import FAN_IN

# One stage reduces each subtree of 64 partitions, and the next reduces all of those. Spark's own
# treeReduce would merge in the order of arrival, and so give other bits on every run.
_SPAN = FAN_IN**3


class SparkExecutor(Executor):
    """Only passes run on Spark. Other tasks run on the driver's threads."""

    def __init__(self, frame: DataFrame, threads: int, on_progress: OnProgress) -> None:
        super().__init__(threads, on_progress)
        self.frame = frame

    def check_centres_fit(self, nbytes: int) -> None:
        limits.check_centres_fit(self.frame, nbytes)

    def start(
        self, work: Pass[T], source: Source, *given: object, span: int | None = None
    ) -> list[Held[Outcome[T]]]:
        work = work.given(*unheld(given, lambda value: value))
        (piece,) = source.pieces
        features = spark_frames.select(self.frame, spark_frames.partition(piece).schema.needed)
        part_bytes, parts_a_query = limits.delivery(self.frame)
        parts = features.mapInArrow(sealed(partial(_read, work, piece, part_bytes)), COLUMNS)
        combine = sealed(partial(_combine, work.combine, part_bytes))
        subtrees = parts.selectExpr("*", f"number div {_SPAN} AS subtree").repartition("subtree")
        parts = subtrees.sortWithinPartitions("number", "part").mapInArrow(combine, COLUMNS)
        whole = parts.selectExpr("*", "0L AS subtree").repartition(1)
        parts = whole.sortWithinPartitions("number", "part").mapInArrow(combine, COLUMNS)

        self.on_progress(work.stage, 0, 1, 0)  # Spark tells the number of partitions only by running them
        outcomes = list(unpacked(_collected(parts, parts_a_query)))
        if outcomes:
            (outcome,) = outcomes
        else:  # a frame can have no partition
            outcome = work.leaf(spark_frames.reader_of(piece, 0, []))
        self.on_progress(work.stage, len(outcome.stored), len(outcome.stored), int(outcome.stored.sum()))
        return [Held(outcome)]


def _read(
    work: Pass[T], piece: Piece, part_bytes: int, tables: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    number = partition_number()
    with one_blas_thread():
        yield from packed(
            number, partial(work.leaf, spark_frames.reader_of(piece, number, tables)), part_bytes
        )


def _combine(
    combine: Callable[[list[T]], T], part_bytes: int, tables: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    rows = (row for table in tables for row in table.to_pylist())
    with one_blas_thread():
        for subtree, parts in groupby(rows, lambda row: row["subtree"]):
            reduce_subtree = partial(tree, unpacked(parts), partial(combined, combine))
            yield from packed(subtree, reduce_subtree, part_bytes)


def _collected(parts: DataFrame, parts_a_query: int) -> list[Fragment]:
    """Fetch the parts of one outcome, a few in each query. They wait on an executor's disk meanwhile."""
    try:
        parts.persist(StorageLevel.DISK_ONLY)
    except PySparkException:  # a serverless Spark keeps nothing, and each query would read the data again
        return _rows(parts)
    try:
        rows = _rows(parts.where(f"part < {parts_a_query}"))
        total = rows[0]["parts"] if rows else 0
        for start in range(parts_a_query, total, parts_a_query):
            rows += _rows(parts.where(f"part >= {start} AND part < {start + parts_a_query}"))
        return rows
    finally:
        parts.unpersist()


def _rows(parts: DataFrame) -> list[Fragment]:
    rows = [
        Fragment(number=row.number, part=row.part, parts=row.parts, fault=row.fault, content=row.content)
        for row in parts.collect()
    ]
    return sorted(rows, key=lambda row: row["part"])
