"""`keep="*"`, the keys of Hive folders, and `partition`."""

import json

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from corpus import by_day, documents
from pandas.testing import assert_frame_equal

import lpclust_dask as lp
from lpclust_dask.passes import shuffle


def labels_in(folder):
    found = ds.dataset(folder / "labels", partitioning="hive").to_table().to_pandas()
    return found.sort_values("row", ignore_index=True)


@pytest.mark.parametrize("partition", [False, True])
def test_the_whole_table_is_written_with_its_clusters(rng, tmp_path, partition):
    table = by_day(documents(rng)[0], tmp_path / "data")
    result = lp.assign(
        tmp_path / "data", 3, tmp_path / "out", keep="*", partition=partition, piece_bytes=1000
    )
    found = labels_in(tmp_path / "out")
    assert_frame_equal(found[table.columns], table, check_dtype=False)
    assert found["cluster"].tolist() == result.model.predict(table).tolist()
    assert list(result.clusters[0]["exemplars"][0]) == [
        "row",
        "distance",
        "id",
        "text",
        "site",
        "price",
        "day",
    ]


def test_keeping_all_changes_no_feature_and_keeps_features_as_numbers(rng, tmp_path):
    table = pd.DataFrame(
        {"id": range(3000), "x": np.r_[rng.integers(9, size=2999), 0.5], "y": rng.normal(size=3000)}
    )
    table.to_csv(tmp_path / "t.csv", index=False, sep=";", decimal=",")
    lines = [json.dumps({"id": int(i), "x": x if x % 1 else int(x), "y": y}) for i, x, y in table.values]
    (tmp_path / "t.jsonl").write_text("\n".join(lines))
    for name in "t.csv", "t.jsonl":
        result = lp.assign(tmp_path / name, 2, tmp_path / "out", keep="*", standardize=True, overwrite=True)
        assert result.model.columns == ("x", "y")
        assert_frame_equal(labels_in(tmp_path / "out")[["x", "y"]], table[["x", "y"]])
    assert lp.assign(table, 2, keep=["*", "x"]).model.columns == ("y",)


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_a_column_that_comes_late_is_not_lost(tmp_path, suffix):
    (data := tmp_path / "data").mkdir()
    for name, table in ("a", pd.DataFrame({"x": [1, 2]})), ("b", pd.DataFrame({"x": [3], "note": "late"})):
        if suffix == "csv":
            table.to_csv(data / f"{name}.csv", index=False)
        else:
            table.to_json(data / f"{name}.jsonl", orient="records", lines=True)
    with pytest.raises(lp.InputError, match=f"b.{suffix} has a column 'note'"):
        lp.assign(data, 1, tmp_path / "out", keep="*")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("writer", ["parquet", "csv", "arrow", "duckdb"])
def test_keys_are_those_that_the_writers_meant(tmp_path, writer):
    table = pa.table(
        {"x": [1.0, 2, 3, 4], "year": [2023, 2024, 2024, None], "city": ["a/b c", "007", "ü", None]}
    )
    data = tmp_path / "run=7" / "data"
    data.parent.mkdir()
    if writer == "duckdb":
        duckdb.from_arrow(table).write_parquet(str(data), partition_by=["year", "city"])
    else:
        ds.write_dataset(
            table, data, format=writer, partitioning=["year", "city"], partitioning_flavor="hive"
        )
    result = lp.assign(data, 1, tmp_path / "out", keep="*", describe="city")
    found = ds.dataset(tmp_path / "out/labels").to_table().drop_columns(["row", "cluster", "distance"])
    assert found.sort_by("x").equals(table)
    assert result.model.columns == ("x",)
    assert set(result.clusters[0]["about"]["city"]["shares"]) == {"a/b c", "007", "ü"}


def test_a_key_is_a_feature_only_if_it_is_named(tmp_path):
    by_day(pd.DataFrame({"x": [1.0, 2, 3, 4, 5, 6]}), tmp_path)
    files = sorted(tmp_path.glob("*/*"))
    assert lp.assign(files, 1, columns="*", exclude="day").model.columns == ("x",)
    assert lp.assign(files, 1, columns=["x", "day"]).centres[0] == pytest.approx([3.5, 1])
    assert lp.assign(files[2], 1, columns="day").centres.tolist() == [[2]]
    assert lp.assign(tmp_path, 1, categorical="day").model.columns == ("x", "day=0", "day=1", "day=2")


def test_a_files_own_column_takes_the_place_of_a_key(tmp_path):
    by_day(pd.DataFrame({"x": [1.0, 2, 3], "day": ["mon", "tue", "wed"]}), tmp_path / "data")
    lp.assign(tmp_path / "data", 1, tmp_path / "out", keep="*")
    assert labels_in(tmp_path / "out")["day"].tolist() == ["mon", "tue", "wed"]


def test_each_cluster_gets_one_file_however_many_pieces_there_are(rng, tmp_path):
    rows = rng.normal(size=(5000, 2))
    result = lp.assign(rows, 70, tmp_path, partition=True, piece_bytes=4000)
    files = sorted(str(path.relative_to(tmp_path / "labels")) for path in tmp_path.glob("labels/*/*"))
    assert files == sorted(f"cluster={cluster}/part-0000000.parquet" for cluster in range(70))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["centres.npy", "clusters.json", "labels"]
    query = f"SELECT cluster FROM '{tmp_path}/labels/*/*.parquet' ORDER BY row"
    assert duckdb.sql(query).fetchnumpy()["cluster"].tolist() == result.model.predict(rows).tolist()


def test_large_piles_are_dealt_again_and_a_large_cluster_gets_several_files(rng, tmp_path, monkeypatch):
    monkeypatch.setattr(shuffle, "PILES", 2)
    monkeypatch.setattr(shuffle, "PILE_BYTES", 20_000)
    rows = np.r_[np.zeros((5000, 2)), rng.normal(size=(5000, 2))]
    stages = set()
    result = lp.assign(
        rows, 21, tmp_path, partition=True, piece_bytes=8000, progress=lambda stage, *_: stages.add(stage)
    )
    assert "Regrouping" in stages
    assert labels_in(tmp_path)["cluster"].tolist() == result.model.predict(rows).tolist()
    largest = tmp_path / f"labels/cluster={np.argmax(result.sizes)}"
    assert len(list(largest.iterdir())) > 4 and pd.read_parquet(largest)["row"].is_monotonic_increasing


def test_overwriting_leaves_no_earlier_folder_and_takes_no_file_of_the_users(rng, tmp_path):
    rows = rng.normal(size=(100, 2))
    np.save(tmp_path / "rows.npy", rows)
    out = tmp_path / "out"
    for k, partition in (2, False), (5, True), (3, True), (2, False), (4, True):
        assert lp.assign(tmp_path, k, out, partition=partition, overwrite=True).n == 100
        assert len(list((out / "labels").iterdir())) == (k if partition else 1)
    (out / "labels/cluster=1/notes.txt").write_text("mine")
    with pytest.raises(lp.InputError, match=r"cluster=1/notes\.txt is not part of an earlier result"):
        lp.assign(rows, 2, out, overwrite=True)


def test_no_rows_still_give_the_columns(rng, tmp_path):
    table, _ = documents(rng, 30)
    lp.assign(table[:0], centres=lp.assign(table, 2), output=tmp_path, keep="id", partition=True)
    assert set(labels_in(tmp_path)) == {"row", "cluster", "distance", "id"}


def test_partition_needs_a_folder():
    with pytest.raises(lp.InputError, match="needs `output`"):
        lp.assign([[1], [2]], 1, partition=True)


@pytest.mark.parametrize("form", [pd.DataFrame, lambda frame: dd.from_pandas(frame, 2)])
def test_a_named_index_is_part_of_the_whole_table(tmp_path, form):
    frame = pd.DataFrame({"x": [1.0, 2, 9]}, pd.Index([5, 7, 8], name="customer"))
    assert lp.assign(form(frame), 2, tmp_path, keep="*").model.columns == ("x",)
    assert labels_in(tmp_path)["customer"].tolist() == [5, 7, 8]
