"""Our sweep beside Spark ML's KMeans loop in one session. This needs the `spark` extra and Java.

PySpark is imported late, so that the other benchmarks run without it.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import lpclust_dask as lp
from benchmarks import data
from benchmarks.measure import Table, cluster, timed, warm
from benchmarks.peers import Centres, kmeans_cost

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

KS = range(2, 21)
FILES = 4
PLANTED = 12


def spark(scratch: Path, rows: int = 2**19, ks: range = KS) -> Table:
    """524,288 x 128 float32 in Parquet, 12 planted clusters, k = 2..20, on two cores."""
    folder = scratch / "data"
    data.write_parquet(folder, FILES, rows // FILES)

    def sweep(source: DataFrame | Path) -> Centres:
        curve = lp.elbow(source, ks)
        return {k: curve.centres(k) for k in ks}

    with _session(scratch) as session:
        frame = session.read.parquet(str(folder))
        runs = {"lpclust on Spark, first call": timed(lambda: sweep(frame))}
        runs["lpclust on Spark"] = timed(lambda: sweep(frame), 3)
        loop, their_centres = timed(lambda: _kmeans_loop(frame, ks))
        runs["Spark ML's KMeans, once per k"] = loop, their_centres
    with cluster(2):
        runs["lpclust on two Dask workers"] = warm(lambda: sweep(folder), 3)

    points = np.concatenate([data.blobs(rows // FILES, 128, PLANTED, 1, part) for part in range(FILES)])
    costs = {name: np.array([kmeans_cost(points, found[k]) for k in ks]) for name, (_, found) in runs.items()}
    best = np.min(list(costs.values()), axis=0)
    for name, (seconds, _) in runs.items():
        excess = costs[name] / best - 1
        yield {
            "Method": name,
            "Time": f"{seconds:.1f} s",
            "Faster than the loop": f"{loop / seconds:.1f}x",
            f"Cost at k={PLANTED}": f"{excess[ks.index(PLANTED)]:+.1%}",
            "Mean over k": f"{excess.mean():+.1%}",
            "Worst k": f"{excess.max():+.1%}",
        }


def _kmeans_loop(frame: DataFrame, ks: range) -> Centres:
    """At default settings, on vectors that are cached once. Each fit reports its cost."""
    from pyspark.ml.clustering import KMeans
    from pyspark.ml.functions import array_to_vector

    vectors = frame.select(array_to_vector(frame["embedding"]).alias("features")).cache()
    return {k: np.array(KMeans(k=k, seed=0).fit(vectors).clusterCenters()) for k in ks}


@contextmanager
def _session(scratch: Path) -> Iterator[SparkSession]:
    from pyspark.sql import SparkSession

    os.environ.update(
        SPARK_LOCAL_IP="127.0.0.1", SPARK_LOCAL_HOSTNAME="localhost", PYSPARK_PYTHON=sys.executable
    )
    settings: dict[str, str | float | None] = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": "6g",  # so that the loop's vectors stay in memory
        "spark.ui.enabled": False,
        "spark.ui.showConsoleProgress": False,
        "spark.sql.warehouse.dir": str(scratch / "warehouse"),
    }
    with SparkSession.builder.master("local[2]").config(map=settings).getOrCreate() as session:
        session.sparkContext.setLogLevel("ERROR")
        yield session
