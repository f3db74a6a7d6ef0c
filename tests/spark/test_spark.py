"""Spark frames give what the same rows give on Dask, and fail as plainly."""

import runpy
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from older import needs
from pyspark import TaskContext
from pyspark.errors import AnalysisException
from pyspark.ml.linalg import Vectors
from scipy import sparse
from servers import listening_hosts

import lpclust_dask as lp
from lpclust_dask import lpc
from lpclust_dask.api.jobs import open_job
from lpclust_dask.executors.map_combine import Pass, tree
from lpclust_dask.executors.spark import limits
from lpclust_dask.schema.first_rows import Table
from lpclust_dask.schema.inspection import inspect
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.settings import Settings
from lpclust_dask.sources.objects import spark_frames
from lpclust_dask.spec import summary_spec

ROOT = Path(__file__).parents[2]
N, CLUSTERS, KS = 12_000, 4, range(1, 8)
_rng = np.random.default_rng(0)
PLANTED = np.arange(N) % CLUSTERS
POINTS = _rng.normal(_rng.normal(scale=10, size=(CLUSTERS, 8))[PLANTED])
PLANTED_COST = sum(POINTS[j::CLUSTERS].var(axis=0).sum() for j in range(CLUSTERS)) * N / CLUSTERS

# So few rows that every cost is exact.
SMALL = pd.DataFrame(
    {
        "a.b": [0.0, 0.0, 10.0, 10.0, None, 4.0],
        "A.B": [0, 2, 0, 2, 1, 300],
        "`w": [1.0, 2.0, 3.0, 1.0, 1.0, 0.5],
        "id": range(6),
        "name": list("uvwxyz"),
        "when": pd.date_range("2025-01-01", periods=6, tz="UTC"),
    }
)
CHOSEN = {"exclude": "id", "weights": "`w", "missing": "drop"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("points")
    for number, ids in enumerate(np.split(np.arange(N), 2)):
        pq.write_table(pa.table({"id": ids, "v": POINTS[ids].tolist()}), folder / f"{number}.parquet")
    return str(folder)


@pytest.fixture(scope="module")
def frame(spark, folder):
    return spark.read.parquet(folder)


@pytest.fixture(scope="module")
def summary(frame):
    return lp.summarize(frame, max(KS), eps=0.1)


@pytest.fixture(scope="module")
def small(spark):
    table = pa.table(SMALL.astype({"when": "datetime64[us, UTC]"}))
    return spark.createDataFrame([tuple(row.values()) for row in table.to_pylist()]).toDF(*SMALL)


def bits(frame):
    return lpc.dumps(lp.summarize(frame, max(KS), eps=0.1).state)


def costs(data, ks=(1, 2, 3), **options):
    return [point["cost"] for point in lp.elbow(data, ks, **options).to_dict()["curve"]]


def refusal(call, *args, **options):
    with pytest.raises(lp.InputError) as caught:
        call(*args, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)


@contextmanager
def setting(session, name, value):
    session.conf.set(name, value)
    try:
        yield
    finally:
        session.conf.unset(name)


def test_an_array_column_gives_the_planted_clusters(summary):
    assert (summary.n, lp.elbow(summary).suggested_k) == (N, CLUSTERS)
    assert costs(summary, [CLUSTERS]) == pytest.approx([PLANTED_COST], rel=0.05)


def test_the_same_bits_on_connect_and_with_other_batches(connect, folder, summary):
    with setting(connect, "spark.sql.execution.arrow.maxRecordsPerBatch", 77):
        assert bits(connect.read.parquet(folder)) == lpc.dumps(summary.state)


def test_the_same_bits_after_a_task_fails_halfway(spark, frame, summary, tmp_path):
    def flaky(tables):
        for number, table in enumerate(tables):
            if (number, TaskContext.get().partitionId(), TaskContext.get().attemptNumber()) == (2, 1, 0):
                (tmp_path / "failed").touch()
                raise OSError("a passing fault")
            yield table

    with setting(spark, "spark.sql.execution.arrow.maxRecordsPerBatch", 1000):
        assert bits(frame.mapInArrow(flaky, frame.schema)) == lpc.dumps(summary.state)
    assert (tmp_path / "failed").exists()


@pytest.mark.parametrize("kind", ["array", "vector"])
@given(st.lists(st.integers(0, 60), max_size=8))
def test_blocks_do_not_depend_on_the_batches(spark, monkeypatch, kind, cuts):
    monkeypatch.setattr(spark_frames, "BATCH_VALUES", 50)
    rows = POINTS[:60].tolist()
    if kind == "vector":
        sizes = enumerate(np.arange(60) % 8)
        rows = [{"type": 0, "size": 8, "indices": [*range(n)], "values": rows[i][:n]} for i, n in sizes]
    table = pa.record_batch([rows], ["v"])
    schema = inspect(Table("", table.schema, lambda _: [table]), ReadOptions())

    def blocks(ends):
        parts = [
            table.slice(start, stop - start) for start, stop in zip([0, *ends], [*ends, 60], strict=True)
        ]
        return [
            (source_id, batch.rows.shape[0])
            for source_id, batch in spark_frames.SparkPartition(schema).read(parts)
        ]

    assert blocks(sorted(cuts)) == blocks([])
    assert len(blocks([])) > 5 and sum(length for _, length in blocks([])) == 60


def test_executors_follow_the_one_tree(spark):
    seen, partitions = [], 70
    numbers = Pass("Nesting", lambda reading: (reading.number, len([*reading])), tuple)
    settings = Settings.of({"progress": lambda *counts: seen.append(counts)})
    with open_job(spark.range(0, partitions, 1, partitions), settings, summary_spec()) as job:
        assert job.run(numbers).value == tree([(number, 1) for number in range(partitions)], tuple)
    assert seen[-1] == ("Nesting", partitions, partitions, partitions)


def test_equal_and_empty_partitions(frame):
    twice = lp.summarize(frame.union(frame).union(frame.where("id + rand(0) < -1")), max(KS))
    assert twice.n == 2 * N
    assert costs(twice, [CLUSTERS]) == pytest.approx([2 * PLANTED_COST], rel=0.05)


@pytest.mark.parametrize("kind", ["spark", "connect"])
def test_a_summary_beyond_the_drivers_limit_arrives_in_parts(request, spark, kind, tmp_path):
    points = np.random.default_rng(1).normal(size=(6000, 400))
    for number, part in enumerate(np.split(points, 2)):
        pq.write_table(pa.table({"v": part.tolist()}), tmp_path / f"{number}.parquet")
    frame = request.getfixturevalue(kind).read.parquet(str(tmp_path))
    summary = lp.summarize(frame, 100)
    assert summary.nbytes > 2 * (8 << 20)
    assert lp.elbow(summary, 1).costs[1] == pytest.approx(points.var(axis=0).sum() * len(points), rel=1e-3)
    assert spark._jsparkSession.sharedState().cacheManager().isEmpty()


def test_the_data_is_read_once_for_all_the_parts(spark, frame, summary, monkeypatch):
    monkeypatch.setattr(limits, "QUERY_BYTES", summary.nbytes // 3)
    seen = spark.sparkContext.accumulator(0)

    def counted(tables):
        for table in tables:
            seen.add(table.num_rows)
            yield table

    assert bits(frame.mapInArrow(counted, frame.schema)) == lpc.dumps(summary.state)
    assert N <= seen.value < 2 * N  # the first rows are read again, for the vector's width


def test_a_spark_that_cannot_persist(frame, summary, monkeypatch):
    def refuse(*_):
        raise AnalysisException("PERSIST TABLE is not supported on serverless compute")

    monkeypatch.setattr(limits, "QUERY_BYTES", summary.nbytes // 3)
    monkeypatch.setattr(type(frame), "persist", refuse)
    assert bits(frame) == lpc.dumps(summary.state)


@needs("pyspark", "4.0", "a Connect server")
def test_centres_too_large_for_connect_are_refused_before_reading(connect):
    frame = connect.range(3).selectExpr("array_repeat(double(id), 1000) AS v")
    options = {"progress": lambda *_: pytest.fail("a pass has started")}
    assert limits.MESSAGE_SIZE in refusal(lp.assign, frame, 1100, **options)
    assert limits.MESSAGE_SIZE in refusal(lp.assign, frame, centres=np.ones((1100, 1000)), **options)
    assert lp.assign(frame, centres=np.random.default_rng(0).normal(size=(900, 1000))).n == 3


def test_a_frame_without_rows(frame):
    assert "no rows" in refusal(lp.elbow, frame.where("false"))


def test_summaries_merge_with_dasks_and_not_with_themselves(summary, folder):
    both = summary + lp.summarize(folder, max(KS), eps=0.1, piece_bytes=100_000)
    assert both.n == 2 * N
    assert costs(both, [CLUSTERS]) == pytest.approx([2 * PLANTED_COST], rel=0.05)
    assert "counted twice" in refusal(lambda: both + summary)


@pytest.mark.parametrize("scaling", ["normalize", "standardize"])
def test_columns_are_chosen_and_scaled_as_in_pandas(small, scaling):
    options = CHOSEN | {scaling: True}
    assert costs(small, **options) == pytest.approx(costs(SMALL, **options), rel=1e-6)


def test_dense_sparse_and_null_ml_vectors(connect):
    rows = sparse.random_array((6, 3000), density=0.001, random_state=np.random.default_rng(0)).toarray()
    vectors = [Vectors.sparse(3000, row.nonzero()[0], row[row != 0]) for row in rows[1:]]
    frame = connect.createDataFrame([(v,) for v in (*vectors, None, Vectors.dense(rows[0]))], ["features"])
    expected = costs(sparse.csr_array(rows))
    assert costs(frame, missing="drop") == pytest.approx(expected, rel=1e-6)


def test_a_median_sketch_with_rows_deleted(frame):
    sketch = lp.median_sketch(frame.union(frame.selectExpr("id", "reverse(v) AS v")), minus=frame)
    assert sketch.n == N
    assert float(sketch.cost()) == pytest.approx(POINTS.var(axis=0).sum() * N, rel=0.1)


def test_bad_rows_give_one_line(spark, connect, capfd):
    ragged = spark.range(0, 30_000, 1, 1).selectExpr("if(id = 7, array(1), array(1, id)) AS v")
    assert "partition 0 of the Spark DataFrame, row 8, column 'v'" in refusal(lp.elbow, ragged)
    holed = connect.range(0, 10, 1, 2).selectExpr("if(id = 7, null, id) AS x")
    assert "partition 1 of the Spark DataFrame, row 3, column 'x'" in refusal(lp.elbow, holed)
    assert "Exception" not in capfd.readouterr().err


def test_an_executor_with_another_version(spark, monkeypatch):
    monkeypatch.setattr("lpclust_dask.executors.versions.__version__", "0.0.1")
    assert f"0.0.1, but an executor has version {lp.__version__}" in refusal(lp.elbow, spark.range(5))


def test_a_spark_that_is_too_old_is_named_before_its_modules_are_used():
    code = """if True:
        import lpclust_dask, pyspark.sql
        pyspark.__version__ = "3.3.2"
        del pyspark.errors.PySparkException
        lpclust_dask.elbow(type("DataFrame", (), {"__module__": "pyspark.sql"})())
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stderr.endswith("pyspark 3.3.2 is too old for lpclust-dask; install pyspark 3.5 or later\n")


def test_an_executor_without_the_package(spark, tmp_path, monkeypatch):
    (tmp_path / "lpclust_dask.py").write_text("raise ImportError")
    monkeypatch.setitem(spark.sparkContext.environment, "PYTHONPATH", str(tmp_path))
    assert "an executor does not have it" in refusal(lp.elbow, spark.range(0, 5, 1, 1))


@pytest.mark.parametrize(
    "option",
    [{"scheduler": "local"}, {"checkpoint": "kept"}, {"piece_bytes": 9}, {"header": True}, {"weights": [1]}],
    ids=lambda option: next(iter(option)),
)
def test_what_cannot_work_is_refused_by_name(small, option):
    assert next(iter(option)) in refusal(lp.elbow, small, **option)


def test_what_is_no_batch_frame(spark, small):
    assert "foreachBatch" in refusal(lp.elbow, spark.readStream.format("rate").load())
    assert "toDF()" in refusal(lp.elbow, spark.sparkContext.parallelize([1]))
    assert "did you mean 'name'" in refusal(lp.elbow, small, columns="nam")


def test_the_script_for_spark_submit(spark, folder, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", folder, "--k-max", "7", "--summary", str(tmp_path / "day.lpc")])
    runpy.run_path(str(ROOT / "jobs/spark_sweep.py"), run_name="__main__")
    assert f"Suggested k: {CLUSTERS}" in capsys.readouterr().out
    assert lp.load(tmp_path / "day.lpc").n == N


def test_spark_listens_on_loopback_only(connect):
    hosts = listening_hosts(psutil.Process())
    assert {host.removeprefix("::ffff:") for host in hosts} == {"127.0.0.1"}


def test_a_connect_frame_is_accepted_where_it_is_no_subclass_of_dataframe():
    """So it is in pyspark 3.5, which has no Connect server to test with."""
    kind = type("DataFrame", (), {"__module__": "pyspark.sql.connect.dataframe", "isStreaming": False})
    assert isinstance(spark_frames.checked(kind()), kind)


def test_a_table_is_judged_as_on_dask(spark):
    table = pd.DataFrame(POINTS[:600, :2] * [1, 1e4], columns=["age", "income"])
    table = table.assign(ref=range(600), age=table["age"].mask(table.index % 100 == 5, -9999).astype(str))
    frame = spark.createDataFrame(table)
    with pytest.raises(lp.InputError) as caught:
        lp.elbow(frame, 1)
    assert caught.value.options == {"na_values": [-9999], "missing": "mean", "standardize": True}
    assert lp.elbow(frame, 1, **caught.value.options).costs[1] == pytest.approx(2 * 600)
    with pytest.raises(lp.InputError) as caught:
        lp.elbow(frame, 1, na_values=[-9999], standardize=True)
    assert caught.value.options == {"missing": "mean"}
