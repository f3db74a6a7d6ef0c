"""`select`, against sorting all the labels."""

import json

import numpy as np
import pandas as pd
import pytest
from corpus import by_day, documents
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import lpclust_dask as lp
from lpclust_dask.model import selection


@pytest.fixture
def labels(rng, tmp_path):
    by_day(documents(rng)[0], tmp_path / "data")
    lp.assign(tmp_path / "data", 3, tmp_path / "out", keep="id", piece_bytes=1000)
    return pd.read_parquet(tmp_path / "out/labels")


def selected(tmp_path, rows, result="out", **options):
    said = lp.select(tmp_path / result, rows, tmp_path / "subset", overwrite=True, **options)
    found = pd.read_parquet(tmp_path / "subset").sort_values("row", ignore_index=True)
    assert said["sizes"] == np.bincount(found["cluster"], minlength=len(said["sizes"])).tolist()
    return found


@given(st.lists(st.integers(0, 50), min_size=1).filter(any), st.floats(0, 1))
def test_quotas_are_exact_and_fair(counts, share):
    counts = np.array(counts)
    total = round(share * counts.sum())
    even = selection.quotas(counts, total, "even", 0)
    central = selection.quotas(counts, total, "central", 0)
    assert even.sum() == central.sum() == total
    assert (even <= counts).all() and (even[even < counts] >= even.max() - 1).all()
    assert np.abs(central - counts * total / counts.sum()).max() < 1


def test_even_takes_a_small_cluster_whole_and_follows_the_seed(labels, tmp_path):
    found = selected(tmp_path, 701)
    small, *others = sorted(found["cluster"].value_counts())
    assert (len(found), small) == (701, labels["cluster"].value_counts().min()) and np.ptp(others) <= 1
    assert_frame_equal(found, labels[labels["row"].isin(found["row"])].reset_index(drop=True))
    assert_frame_equal(selected(tmp_path, 701, scheduler="synchronous"), found)
    assert not selected(tmp_path, 701, seed=1).equals(found)
    assert 0.4 < found["row"].mean() / len(labels) < 0.6


@pytest.mark.parametrize("by", ["central", "outlying"])
@pytest.mark.parametrize("rows", [1, 333, 19_999, 20_000])
@pytest.mark.parametrize("deviations", [3, 0])  # with none, most guesses miss
def test_the_ends_are_exact_from_small_samples_and_among_ties(
    rng, tmp_path, monkeypatch, by, rows, deviations
):
    monkeypatch.setattr(selection, "SAMPLED_KEYS", 1)
    monkeypatch.setattr(selection, "DEVIATIONS", deviations)
    data = rng.integers(9, size=(20_000, 2))
    lp.assign(data, centres=[[2, 2], [7, 7], [99, 99]], output=tmp_path / "out", piece_bytes=50_000)
    found = selected(tmp_path, rows, by=by)
    labels = pd.read_parquet(tmp_path / "out/labels")
    ranks = labels.groupby("cluster")["distance"].rank("first", ascending=by == "central")
    expected = labels[ranks <= np.bincount(found["cluster"], minlength=3)[labels["cluster"]]]
    assert len(found) == rows and found["row"].tolist() == expected["row"].tolist()


def test_a_partitioned_result_gives_the_same_rows(labels, tmp_path):
    lp.assign(tmp_path / "data", 3, tmp_path / "by", keep="id", partition=True, piece_bytes=1000)
    assert_frame_equal(selected(tmp_path, 500, "by"), selected(tmp_path, 500))


def test_a_result_of_release_0_3_goes_by_its_own_distance(labels, tmp_path):
    for part in (tmp_path / "out/labels").iterdir():
        pd.read_parquet(part).rename(columns={"distance": "centre_distance"}).assign(
            distance="far"
        ).to_parquet(part)
    record = tmp_path / "out/clusters.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"version": 3}))
    assert selected(tmp_path, 3, by="central")["centre_distance"].max() < labels["distance"].median()


def test_duplicates_are_left_out(rng, tmp_path):
    rows = rng.normal(size=(100, 16))
    data = np.r_[rows, rows[:40]]
    lp.assign(data, 4, tmp_path / "out")
    lp.deduplicate(data, 0.99, tmp_path / "twins")
    assert selected(tmp_path, None, without=tmp_path / "twins")["row"].tolist() == list(range(100))
    assert selected(tmp_path, 90, without=tmp_path / "twins")["row"].max() < 100
    with pytest.raises(lp.InputError, match="only 100 rows"):
        selected(tmp_path, 101, without=tmp_path / "twins")
    with pytest.raises(lp.InputError, match="would overwrite the data"):
        lp.select(tmp_path / "out", 5, tmp_path / "twins", without=tmp_path / "twins", overwrite=True)
    lp.deduplicate(rows, 0.99, tmp_path / "none")
    with pytest.raises(lp.InputError, match="give the same data"):
        selected(tmp_path, 5, without=tmp_path / "none")
    pd.DataFrame({"row": [1]}).to_parquet(tmp_path / "twins/mine.parquet")
    with pytest.raises(lp.InputError, match="has changed"):
        selected(tmp_path, 5, without=tmp_path / "twins")
    lp.assign(rows, 4, tmp_path / "unique")
    assert len(selected(tmp_path, None, "unique", without=tmp_path / "none")) == 100


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"rows": 1501}, "only 1,500 rows"),
        ({"rows": 0}, "`rows` must be"),
        ({"rows": None}, "how many `rows`"),
        ({"by": "best"}, "`by` must be one of"),
        ({"result": "data"}, "not the output folder of `lp.assign`"),
        ({"without": "out"}, "not the output folder of `lp.deduplicate`"),
        ({"output": "data", "overwrite": True}, "not part of an earlier result"),
        ({"output": "out", "overwrite": True}, "not part of an earlier result"),
        ({"columns": "id"}, "`columns` does not apply"),
    ],
)
def test_a_bad_call_writes_nothing(labels, tmp_path, monkeypatch, change, cause):
    monkeypatch.chdir(tmp_path)
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(lp.InputError, match=cause):
        lp.select(**{"result": "out", "rows": 10, "output": "subset"} | change)
    assert sorted(tmp_path.rglob("*")) == before


def test_labels_that_lack_a_file_are_refused(labels, tmp_path):
    next((tmp_path / "out/labels").iterdir()).unlink()
    with pytest.raises(lp.InputError, match="not those that"):
        selected(tmp_path, 10)


def test_a_selection_is_data_by_itself_and_not_among_other_data(rng, tmp_path):
    by_day(documents(rng)[0], tmp_path)
    lp.assign(tmp_path, 3, tmp_path / "out", keep="*")
    lp.select(tmp_path / "out", 100, tmp_path / "subset")
    assert lp.summarize(tmp_path).to_dict()["n"] == 1500
    with pytest.raises(lp.InputError, match="already holds a result"):
        lp.select(tmp_path / "out", 100, tmp_path / "subset")
    (tmp_path / "subset/README.md").write_text("Chosen evenly.")
    assert lp.summarize(tmp_path / "subset").to_dict()["n"] == 100
