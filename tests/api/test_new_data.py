"""Labelling new data by an earlier fit: its columns, its empty batches, and the options beside it."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lpclust_dask as lp
from lpclust_dask.store import parquet

FRAME = pd.DataFrame(
    {"a": [0.0, 1, 10, 11], "b": [100.0, 100, 300, 302], "id": [7, 8, 9, 6], "w": [1.0, 3, 2, 2]}
)
FEATURES = FRAME[["a", "b"]]


@pytest.fixture(scope="module")
def fit():
    return lp.assign(FEATURES, 2)


@pytest.mark.parametrize("labels", [[0, 1], [1, 0], [2020, 2021], [0.5, 1.5], [("x", 1), ("x", 2)]], ids=str)
def test_columns_match_by_labels_of_any_type(fit, labels):
    frame = FEATURES.set_axis(labels, axis=1)
    turned, centres = frame.iloc[:, ::-1], pd.DataFrame(fit.centres, columns=frame.columns)
    assert lp.assign(turned, centres=centres).cost == pytest.approx(fit.cost)
    assert lp.assign(frame, centres=centres.iloc[:, ::-1]).cost == pytest.approx(fit.cost)
    assert lp.assign(turned, centres=lp.assign(frame, 2)).cost == pytest.approx(fit.cost)
    assert lp.Clusterer(2).fit(frame).score(turned) == pytest.approx(-fit.cost)


def test_other_labels_are_refused(fit):
    years = FEATURES.set_axis([2020, 2021], axis=1)
    later = years.set_axis([2021, 2022], axis=1)
    with pytest.raises(lp.InputError, match="2020"):
        lp.assign(later, centres=pd.DataFrame(fit.centres, columns=years.columns))
    with pytest.raises(lp.InputError, match="2020"):
        lp.Clusterer(2).fit(years).predict(later)


def test_centres_without_names_go_by_position(fit):
    for data in FEATURES, FEATURES.set_axis([2020, 2021], axis=1):
        assert lp.assign(data, centres=pd.DataFrame(fit.centres)).cost == pytest.approx(fit.cost)


def test_numbered_centres_and_a_file_with_those_numbers_in_another_order(fit, tmp_path):
    FEATURES.set_axis(["0", "1"], axis=1)[["1", "0"]].to_parquet(path := tmp_path / "t.parquet")
    with pytest.raises(lp.InputError, match="name the centres' columns"):
        lp.assign(path, centres=pd.DataFrame(fit.centres))
    assert lp.assign(path, centres=pd.DataFrame(fit.centres, columns=["0", "1"])).cost == fit.cost


@pytest.mark.parametrize(
    "nothing", [FEATURES[:0], pa.table(FEATURES)[:0], np.empty((0, 2)), [], pd.DataFrame()], ids=type
)
def test_a_batch_of_no_rows(fit, nothing):
    found = lp.assign(nothing, centres=fit)
    assert (found.n, found.cost, found.sizes, found.labels.tolist()) == (0, 0, (0, 0), [])
    assert "nan" not in repr(found)


def test_a_batch_whose_rows_are_all_dropped(fit):
    found = lp.assign(FEATURES * np.nan, centres=fit, missing="drop")
    assert (found.n, found.dropped, found.labels.tolist()) == (0, 4, [-1] * 4)


@pytest.mark.parametrize("content", ["a,b,id\n", "a,b,id\n1,,5\n", ""], ids=["header", "dropped", "blank"])
def test_the_labels_of_no_rows_can_be_read_and_reused(fit, tmp_path, content):
    (tmp_path / "day.csv").write_text(content)
    lp.assign(tmp_path / "day.csv", centres=fit, missing="drop", keep="id", output=tmp_path / "out")
    labels = pq.read_table(tmp_path / "out/labels")
    assert (labels.num_rows, labels.column_names) == (0, ["row", "cluster", "distance", "id"])
    assert lp.assign(FEATURES, centres=tmp_path / "out").cost == fit.cost


def test_the_estimator_labels_no_rows_and_fits_none():
    estimator = lp.Clusterer(2).fit(FEATURES)
    assert estimator.predict(FEATURES[:0]).shape == (0,)
    assert estimator.transform(FEATURES[:0]).shape == (0, 2)
    with pytest.raises(lp.InputError, match="no rows"):
        lp.assign(FEATURES[:0], 2)


def test_the_fits_own_exclude_may_be_repeated(fit):
    exclude = ["id", "w"]
    own = lp.assign(FRAME, 2, exclude=exclude)
    for data in FRAME, FRAME.iloc[:, ::-1], FEATURES, FRAME.assign(new=5):
        assert lp.assign(data, centres=own, exclude=exclude).cost == fit.cost
    with pytest.raises(lp.InputError):
        lp.assign(FRAME, centres=own, exclude="a")


@pytest.mark.parametrize(
    "options", [{"keep": "id"}, {"weights": "id"}, {"columns": ["a", "id"]}, {"exclude": "id"}], ids=str
)
def test_an_index_works_in_memory_as_from_a_file(tmp_path, options):
    frame = FRAME.set_index("id")
    frame.to_parquet(tmp_path / "t.parquet")
    expected = lp.assign(tmp_path / "t.parquet", 2, **options).to_dict()
    for data in frame, dd.from_pandas(frame, 1, sort=False):
        assert lp.assign(data, 2, **options).to_dict() == expected


@pytest.mark.parametrize("convert", [pd.DataFrame, pa.table, lambda frame: dd.from_pandas(frame, 2)])
def test_the_estimator_takes_a_column_of_weights(convert):
    data, expected = convert(FRAME[["a", "w", "b"]]), lp.assign(FEATURES, 2, weights=FRAME["w"].to_numpy())
    estimator = lp.Clusterer(2).fit(data, sample_weight="w")
    assert_allclose(estimator.cluster_centers_, expected.centres)
    assert estimator.feature_names_in_.tolist() == ["a", "b"]
    assert estimator.score(data, sample_weight="w") == pytest.approx(-expected.cost)
    for new in data, FEATURES:
        assert_array_equal(estimator.predict(new), expected.labels)


@pytest.mark.parametrize("option", [{"eps": -1}, {"k_max": 0}, {"seed": "x"}, {"coreset_size": 0}], ids=str)
def test_invalid_fitting_options_beside_centres_are_refused(fit, option):
    with pytest.raises(lp.InputError, match=next(iter(option)).partition("_")[0]):
        lp.assign(FEATURES, centres=fit, **option)


def test_valid_fitting_options_beside_centres_are_named(fit, caplog):
    assert lp.assign(FEATURES, centres=fit, eps=0.1, seed=3).cost == fit.cost
    assert "no effect: `eps`, `seed`" in caplog.text


def test_k_is_the_number_of_centres(caplog):
    found = lp.assign(np.repeat(np.eye(3), 5, axis=0), 5)
    assert found.k == len(found.centres) == len(found.sizes) == 3
    assert "only 3 distinct" in caplog.text
    assert lp.Clusterer(5).fit(np.repeat(np.eye(3), 5, axis=0)).n_clusters_ == 3


def test_labels_are_written_a_row_group_at_a_time(tmp_path, rng, monkeypatch):
    monkeypatch.setattr(parquet, "GROUP_BYTES", 100_000)
    frame = pd.DataFrame({"x": rng.normal(size=50_000), "text": [f"row {n}" for n in range(50_000)]})
    frame.to_parquet(tmp_path / "t.parquet")
    lp.assign(tmp_path / "t.parquet", centres=[[-1], [1]], keep="text", output=tmp_path / "out")
    (part,) = (tmp_path / "out/labels").iterdir()
    labels = pd.read_parquet(part)
    assert pq.read_metadata(part).num_row_groups > 2
    assert labels["text"].tolist() == frame["text"].tolist()
    assert labels["row"].tolist() == list(range(50_000))
    assert labels["cluster"].tolist() == (frame["x"] > 0).tolist()
