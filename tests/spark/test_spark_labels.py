"""Labels come back as a lazy DataFrame, and agree with NumPy."""

import numpy as np
import pytest
from pyspark.ml.linalg import Vectors

import lpclust_dask as lp

CENTRES = np.array([[0.0, 0.0], [10.0, 1.0]])


def test_fitted_labels_beside_the_frames_own_columns(spark):
    frame = spark.range(0, 600, 1, 3).selectExpr(
        "id",
        "timestamp_seconds(id) AS `seen.at`",
        "map('a', id / 2.5) AS extra",
        "array(100 * (id % 3) + sin(id), cos(id)) AS v",
    )
    result = lp.assign(frame, 3, p=1, keep=["id", "seen.at"], refine=1)
    assert result.labels.columns == [*frame.columns, "cluster", "distance"]
    rows = result.labels.collect()
    assert [row[:-2] for row in rows] == [tuple(row) for row in frame.collect()]
    distances = np.abs(np.array([row.v for row in rows])[:, None] - result.centres).sum(axis=2)
    assert [row.cluster for row in rows] == distances.argmin(axis=1).tolist()
    assert [row.distance for row in rows] == pytest.approx(distances.min(axis=1))
    assert (result.sizes, result.cost) == ((200, 200, 200), pytest.approx(distances.min(axis=1).sum()))
    assert all(one["row"] == one["id"] for cluster in result.clusters for one in cluster["exemplars"])


def test_given_centres_on_connect_with_a_dropped_row(connect):
    vectors = [Vectors.dense(3, 4), None, Vectors.sparse(2, [0], [10])]
    frame = connect.createDataFrame([(v, "far") for v in vectors], ["features", "Distance"])
    result = lp.assign(frame, centres=CENTRES, missing="drop")
    assert (result.n, result.dropped, result.cost) == (2, 1, pytest.approx(26))
    assert result.labels.columns == ["features", "Distance_kept", "cluster", "distance"]
    found = [tuple(row) for row in result.labels.collect()]
    assert found == [
        (v, "far", *label) for v, label in zip(vectors, [(0, 5), (-1, None), (1, 1)], strict=True)
    ]


def test_labels_are_computed_only_when_asked_for(spark, tmp_path):
    def noting(tables):
        with (tmp_path / "reads").open("a") as log:
            log.write("x")
        yield from tables

    frame = spark.range(0, 4, 1, 1).selectExpr("id AS x", "id AS y")
    labels = lp.assign(frame.mapInArrow(noting, frame.schema), centres=CENTRES).labels
    assert (tmp_path / "reads").read_text() == "xx"  # for the first rows, and for the pass
    assert len(labels.collect()) == 4 and (tmp_path / "reads").read_text() == "xxx"


def test_what_stands_in_the_labels_way(spark, tmp_path):
    with pytest.raises(lp.InputError, match="`output` does not apply"):
        lp.assign(spark.range(5), 2, tmp_path / "out")
    assert not (tmp_path / "out").exists()
    labels = lp.assign(spark.range(5).toDF("Cluster"), 2).labels
    assert labels.columns == ["Cluster_kept", "cluster", "distance"]


def test_a_batch_of_no_rows(spark):
    frame = spark.range(4).selectExpr("array(double(id), 0D) AS v")
    found = lp.assign(frame.where("false"), centres=lp.assign(frame, 2))
    assert (found.n, found.labels.columns, found.labels.count()) == (0, ["v", "cluster", "distance"], 0)


def test_cosine_and_a_refit(spark):
    vectors = [Vectors.dense(4, 3), Vectors.dense(0, 0), Vectors.sparse(2, [0], [10]), Vectors.dense(-2, 0)]
    frame = spark.createDataFrame([(v,) for v in vectors], ["features"])
    cost = 2 - np.hypot(1.8, 0.6)
    assert lp.elbow(frame, 2, metric="cosine", missing="drop").costs == {2: pytest.approx(cost)}
    result = lp.assign(frame, init=lp.Model([[-1, 1], [1, 0]], metric="cosine"), missing="drop")
    found = [(row.cluster, row.distance) for row in result.labels.collect()]
    half = pytest.approx(cost / 2)
    assert found == [(1, half), (-1, None), (1, half), (0, 0)]


def test_categories_gaps_and_amounts(spark, tmp_path, caplog):
    entries = [("free", 1.0, "$1,000.00"), ("free", None, "$1,002.00"), ("pro", 3.0, "($500.00)")] * 2
    frame = spark.createDataFrame(entries, "plan string, visits double, spend string").repartition(3).cache()
    result = lp.assign(frame, 2, columns=["visits", "spend"], categorical=["plan"], missing="mean")
    assert result.model.columns == ("visits", "spend", "plan=free", "plan=pro")
    assert result.centres == pytest.approx(np.array([[1.5, 1001, 1, 0], [3, -500, 0, 1]]))
    assert (result.sizes, result.cost) == ((4, 2), pytest.approx(4 * (0.5**2 + 1)))
    assert "'visits'" in caplog.text
    assert {(row.plan, row.cluster) for row in result.labels.collect()} == {("free", 0), ("pro", 1)}

    new = spark.createDataFrame([("gold", None, "-$500")], frame.schema)
    (row,) = lp.assign(new, centres=result).labels.collect()
    assert (row.cluster, row.distance) == (1, pytest.approx(np.sqrt(1 + 0.5)))
    assert "never saw, such as 'gold'" in caplog.text


def test_a_category_of_too_many_values_is_refused(spark):
    frame = spark.range(0, 1200, 1, 3).selectExpr("string(id) AS who", "sin(id) AS x")
    with pytest.raises(lp.InputError, match="'who' has more than 1,000 values"):
        lp.elbow(frame, categorical="who")


def test_clusters_are_described_kept_even_and_partitioned(spark, tmp_path):
    frame = spark.range(0, 900, 1, 3).selectExpr(
        "if(id % 3 = 0, 'The violin and the cello', 'The steam and the valve ') || ' of it all' AS text",
        "if(id % 3 = 0, 'music', 'engines') AS topic",
        "id / 2 AS price",
        "array(100 * int(id % 3 = 0) + sin(id), cos(id / 7)) AS v",
    )
    result = lp.assign(frame, 2, describe=["text", "topic", "price"], keep="*")
    music = min(result.clusters, key=lambda cluster: cluster["size"])["about"]
    assert set(music["text"]["words"]) == {"violin", "cello"}
    assert (music["topic"], music["price"]) == ({"shares": {"music": 1}}, {"mean": pytest.approx(224.25)})

    even = lp.assign(frame, 2, columns="v", max_size=1.1, partition=True)
    even.labels.write.partitionBy("cluster").parquet(str(tmp_path / "even"))
    assert len(list(tmp_path.glob("even/cluster=*/*.parquet"))) == 2
    written = spark.read.parquet(str(tmp_path / "even")).groupBy("cluster").count().orderBy("cluster")
    assert tuple(row["count"] for row in written.collect()) == even.sizes and max(even.sizes) <= 495
    assert lp.assign(frame.where("topic = 'music'"), centres=result).shift == pytest.approx(2 / 3)


def test_spark_reads_a_folder_for_each_cluster(spark, tmp_path):
    lp.assign(np.array([[0.0, 0], [10, 1], [9, 1]]), centres=CENTRES, output=tmp_path, partition=True)
    rows = spark.read.parquet(str(tmp_path / "labels")).orderBy("row").collect()
    assert [row.cluster for row in rows] == [0, 1, 1]
    with pytest.raises(lp.InputError, match="runs on Dask"):
        lp.deduplicate(spark.range(3), 0.9, tmp_path / "twins")
