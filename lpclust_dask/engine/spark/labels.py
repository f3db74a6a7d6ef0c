"""Labels as a lazy DataFrame: nothing is computed until Spark needs its rows."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.types import DoubleType, IntegerType, StructField, StructType

from lpclust_dask.engine.blas import one_blas_thread
from lpclust_dask.engine.label_tally import kept_names
from lpclust_dask.engine.passes import Job
from lpclust_dask.engine.spark import frames, limits
from lpclust_dask.engine.spark.job import SparkJob
from lpclust_dask.engine.spark.shipping import partition_number, sealed
from lpclust_dask.errors import InputError
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.model import Model
from lpclust_dask.sources import Piece


def refuse_output(output: object) -> None:
    if output is not None:
        raise InputError(
            f"`output` does not apply to {frames.NAME}: its labels are one too; use labels.write"
        )


def check_size(job: Job, nbytes: int) -> None:
    """Refuse, before they are fitted or used, centres that could not be sent to the executors."""
    assert isinstance(job, SparkJob)
    limits.check_centres_fit(job.frame, nbytes)


def labelled(job: Job, model: Model) -> DataFrame:
    """Return the frame with `cluster` and `distance`, which are -1 and null where a row was dropped."""
    assert isinstance(job, SparkJob)
    (piece,) = job.dataset.pieces
    centres = model._centres_for(job.dataset.sparse)
    columns = job.frame.columns
    names = [
        old if old.lower() == "row" else new for old, new in zip(columns, kept_names(columns), strict=True)
    ]
    added = StructField("cluster", IntegerType()), StructField("distance", DoubleType())
    schema = StructType([*job.frame.toDF(*names).schema, *added])
    needed = frames.places(job.frame, frames.partition(piece).needed)
    step = sealed(partial(_label, centres, piece, needed, schema.names), yields_outcomes=False)
    return frames.renamed(job.frame).mapInArrow(step, schema)


def _label(
    centres: Centres, piece: Piece, needed: list[int], names: list[str], tables: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    partition = frames.partition(piece, partition_number())
    with one_blas_thread():
        for table in tables:
            rows, _, positions, *_ = piece.cleaner.clean(partition.extract(table.select(needed).columns))
            clusters = np.full(table.num_rows, -1, np.int32)
            costs = np.zeros(table.num_rows)
            if len(positions):
                clusters[positions], costs[positions] = centres.nearest(rows)
            distances = pa.array(centres.objective.reported_distances(costs), mask=clusters < 0)
            yield pa.record_batch([*table.columns, pa.array(clusters), distances], names)
