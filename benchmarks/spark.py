"""Our sweep beside Spark ML's KMeans loop in one session. This needs the `spark` extra and Java."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import lpclust_dask as lp
from benchmarks import data
from benchmarks.measure import Table, cluster, timed, warm
from benchmarks.peers import Centres, kmeans_cost

KS, FILES, PLANTED = range(2, 21), 4, 12


def spark(scratch: Path, rows: int = 2**19, ks: range = KS) -> Table:
    """524,288 x 128 float32 in Parquet, 12 planted clusters, k = 2..20, on two cores."""
    data.write_parquet(folder := scratch / "data", FILES, rows // FILES)

    def sweep(source: Any) -> Centres:
        curve = lp.elbow(source, ks)
        return {k: curve.centres(k) for k in ks}

    with _session(scratch) as session:
        frame = session.read.parquet(str(folder))
        runs = {"lpclust on Spark, first call": timed(lambda: sweep(frame))}
        runs["lpclust on Spark"] = timed(lambda: sweep(frame), 3)
        runs["Spark ML's KMeans, once per k"] = loop, _ = timed(lambda: _kmeans_loop(frame, ks))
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


def _kmeans_loop(frame: Any, ks: range) -> Centres:
    """At default settings, on vectors that are cached once. Each fit reports its cost."""
    from pyspark.ml.clustering import KMeans
    from pyspark.ml.functions import array_to_vector

    vectors = frame.select(array_to_vector(frame["embedding"]).alias("features")).cache()
    return {k: np.array(KMeans(k=k, seed=0).fit(vectors).clusterCenters()) for k in ks}


@contextmanager
def _session(scratch: Path) -> Iterator[Any]:
    from pyspark.sql import SparkSession

    os.environ.update(
        SPARK_LOCAL_IP="127.0.0.1", SPARK_LOCAL_HOSTNAME="localhost", PYSPARK_PYTHON=sys.executable
    )
    settings: dict[str, Any] = {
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
