"""A Spark DataFrame as a source. Its one piece stands for every partition, whose number only Spark knows."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from operator import itemgetter
from typing import cast

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.pandas.types import to_arrow_type
from pyspark.sql.types import DataType, TimestampType

from lpclust_dask.arrays import Array, nbytes
from lpclust_dask.compat import collect_as_arrow
from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import BATCH_VALUES, Place, RawBatch
from lpclust_dask.schema.buffers import list_lengths
from lpclust_dask.schema.first_rows import SAMPLE_ROWS, Table
from lpclust_dask.schema.inspection import inspect
from lpclust_dask.schema.kinds import FIRST_VECTORS
from lpclust_dask.schema.options import ALL, ReadOptions
from lpclust_dask.schema.table import TableSchema
from lpclust_dask.sources.piece_reader import PieceReader
from lpclust_dask.sources.source import Piece, Source, assemble
from lpclust_dask.sources.source_ids import values_source_id

NAME = "the Spark DataFrame"
_CONNECT_FRAME = "pyspark.sql.connect.dataframe.DataFrame"


@dataclass
class SparkPartition:
    """A segment whose payload is the Arrow batches of one partition, with only the needed columns."""

    schema: TableSchema
    number: int = 0
    rows: int = 0  # so far, like the bytes
    nbytes: int = 0

    identity = None

    def read(self, payload: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, RawBatch]]:
        """Each batch has its own source id, so a later pass notices if Spark has changed the rows' order."""
        source_id = self.number
        for _, run in groupby(self._numbered(payload), itemgetter(0)):
            table = pa.Table.from_batches([part for _, part in run])
            batch = self.extract([column.combine_chunks() for column in table.columns])
            source_id = values_source_id(source_id, batch.rows.shape, batch.rows)
            yield source_id, batch

    def count(self, payload: Iterable[pa.RecordBatch]) -> int:
        return sum(table.num_rows for table in payload)

    def features_only(self) -> "SparkPartition":
        return replace(self, schema=self.schema.features_only())

    def extract(self, columns: list[pa.Array]) -> RawBatch:
        """Turn the next rows of the needed columns into a batch."""
        place = Place(f"partition {self.number} of {NAME}", self.rows)
        batch = self.schema.extract(pa.record_batch(columns, self.schema.needed), place)
        self.rows += batch.rows.shape[0]
        self.nbytes += nbytes(batch.rows)
        return batch

    def _numbered(self, payload: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, pa.RecordBatch]]:
        """Number the rows by batch. The rows alone decide that, so Spark's batch size changes no bit."""
        before = 0
        for table in payload:
            loads = self._loads(table)
            batch_of_row = (before + np.cumsum(loads) - loads) // BATCH_VALUES
            before += int(loads.sum())
            numbers, starts, lengths = np.unique(batch_of_row, return_index=True, return_counts=True)
            for number, start, length in zip(numbers, starts, lengths, strict=True):
                yield number, table.slice(start, length)

    def _loads(self, table: pa.RecordBatch) -> Array:
        """Return each row's part of a batch, rounded up so that the batch is not split again."""
        if self.schema.sparse:
            return 2 * list_lengths(table.column(0).field("values")) + 1
        rows_a_batch = max(BATCH_VALUES // self.schema.row_values, 1)
        return np.full(table.num_rows, math.ceil(BATCH_VALUES / rows_a_batch))


def checked(frame: object) -> DataFrame:
    # In pyspark 3.5 a Connect frame is no DataFrame, and its class cannot be imported without gRPC.
    is_connect = f"{type(frame).__module__}.{type(frame).__name__}" == _CONNECT_FRAME
    if not (is_connect or isinstance(frame, DataFrame)):
        raise InputError(
            f"cannot read a {type(frame).__name__} of {type(frame).__module__}; make it a "
            "pyspark.sql.DataFrame, as to_spark() and toDF() do"
        )
    dataframe = cast(DataFrame, frame)
    if dataframe.isStreaming:
        raise InputError(f"{NAME} is a stream, which has no end; summarize each batch in foreachBatch")
    return dataframe


def plan_spark_frame(data: object, options: ReadOptions, row_weights: object) -> Source:
    """Choose the features. Each look at the first rows is a small query."""
    if row_weights is not None:
        raise InputError("the weights of a Spark DataFrame must be one of its columns; give its name")
    frame = checked(data)
    options = replace(
        options, keep=tuple(name for name in options.keep if name != ALL)
    )  # labels have them all

    def heads(names: list[str]) -> list[pa.RecordBatch]:
        chosen = select(frame, names)
        present = chosen.where(" OR ".join(f"{name} IS NOT NULL" for name in chosen.columns))
        return _collected(present.limit(FIRST_VECTORS), names)

    def first_rows(names: list[str]) -> list[pa.RecordBatch]:
        return _collected(select(frame, names).limit(SAMPLE_ROWS), names)

    types = pa.schema([(field.name, _arrow_type(field.dataType)) for field in frame.schema])
    schema = inspect(Table(NAME, types, heads, first_rows), options)
    source = assemble([SparkPartition(schema)], schema, options, [frame])
    return source.read_as(replace(source.schema, piece_bytes=None))


def frame_of(source: Source) -> DataFrame:
    ((frame,),) = source.payloads
    return cast(DataFrame, frame)


def _collected(frame: DataFrame, names: list[str]) -> list[pa.RecordBatch]:
    return [pa.record_batch(table.columns, names) for table in collect_as_arrow(frame)]


def partition(piece: Piece, number: int = 0) -> SparkPartition:
    (template,) = piece.segments
    assert isinstance(template, SparkPartition)
    return replace(template, number=number)


def reader_of(piece: Piece, number: int, tables: Iterable[pa.RecordBatch]) -> PieceReader:
    return PieceReader(number, replace(piece, segments=(partition(piece, number),)), iter(tables))


def renamed(frame: DataFrame) -> DataFrame:
    """Name the columns by position. To Spark, dots and backticks are syntax, and `a` is `A`."""
    return frame.toDF(*(f"c{place}" for place in range(len(frame.columns))))


def places(frame: DataFrame, names: Sequence[str]) -> list[int]:
    found = {name: place for place, name in enumerate(frame.columns)}
    return [found[name] for name in names]


def select(frame: DataFrame, names: Sequence[str]) -> DataFrame:
    return renamed(frame).select(*(f"c{place}" for place in places(frame, names)))


def _arrow_type(kind: DataType) -> pa.DataType:
    if isinstance(kind, TimestampType):  # pyspark's versions differ in how they want to be told the zone
        return pa.timestamp("us", "UTC")
    try:
        return to_arrow_type(kind)
    except (AssertionError, TypeError):  # what Arrow cannot hold is no feature
        return pa.struct([])
