"""Labels as a lazy DataFrame: nothing is computed until Spark needs its rows."""

from collections.abc import Iterable, Iterator
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.types import DoubleType, IntegerType, StructField, StructType

from lpclust_dask.executors.blas import one_blas_thread
from lpclust_dask.executors.spark.shipping import partition_number, sealed
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.labels import NO_CLUSTER, Labels, kept_names, label_batch
from lpclust_dask.model.model import Model
from lpclust_dask.passes.job import Job
from lpclust_dask.schema.cleaning import clean
from lpclust_dask.sources.objects import spark_frames
from lpclust_dask.sources.source import Piece


def labelled(job: Job, model: Model, partition: bool) -> DataFrame:
    """Return the frame with `cluster` and `distance`, which are -1 and null where a row was dropped."""
    frame = spark_frames.frame_of(job.source)
    (piece,) = job.source.features_only().pieces
    centres = model.prepared(job.schema.sparse)
    columns = frame.columns
    names = [
        old if old.lower() == "row" else new for old, new in zip(columns, kept_names(columns), strict=True)
    ]
    added = StructField("cluster", IntegerType()), StructField("distance", DoubleType())
    schema = StructType([*frame.toDF(*names).schema, *added])
    needed = spark_frames.places(frame, spark_frames.partition(piece).schema.needed)
    step = sealed(partial(_label, centres, piece, needed, schema.names), yields_outcomes=False)
    labels = spark_frames.renamed(frame).mapInArrow(step, schema)
    return labels.repartition("cluster") if partition else labels


def _label(
    centres: Centres, piece: Piece, needed: list[int], names: list[str], tables: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    partition = spark_frames.partition(piece, partition_number())
    with one_blas_thread():
        for table in tables:
            batch = clean(partition.extract(table.select(needed).columns), piece.schema, piece.options)
            labels = label_batch(centres, batch)[0] if len(batch.ids) else Labels.empty()
            clusters, distances = labels.in_place(table.num_rows)
            added = pa.array(clusters), pa.array(distances, mask=clusters == NO_CLUSTER)
            yield pa.record_batch([*table.columns, *added], names)
