"""`deduplicate`, against a search of all pairs."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import lpclust_dask as lp
from lpclust_dask.model import duplicates
from lpclust_dask.passes import shuffle


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def found_in(data, tmp_path, similarity=None, **options):
    said = lp.deduplicate(data, similarity, tmp_path / "out", overwrite=True, **options)
    found = pd.read_parquet(tmp_path / "out")
    assert said["duplicates"] == len(found) and list(found) == ["row", "id", "duplicate_of", "similarity"]
    return found


def twinned(rows, similarity):
    cosines = unit(rows) @ unit(rows).T - 2 * np.eye(len(rows))
    return np.count_nonzero(cosines.max(axis=1) >= similarity + 1e-6)


def assert_twins_stay(rows, found, similarity):
    assert found["row"].is_unique and not set(found["row"]) & set(found["duplicate_of"])
    cosines = (unit(rows)[found["row"]] * unit(rows)[found["duplicate_of"]]).sum(axis=1)
    assert_allclose(found["similarity"], cosines, atol=1e-6)
    assert (found["similarity"] >= similarity).all()


@pytest.fixture
def rows(rng):
    """Rows of any length, whose last hundred are near copies of the first."""
    rows = 2 * rng.normal(size=(3, 32))[rng.integers(3, size=3000)] + rng.normal(size=(3000, 32))
    rows[-100:] = rows[:100] + 0.01 * rng.normal(size=(100, 32))
    return rows * rng.lognormal(size=(3000, 1))


def test_one_cluster_keeps_each_row_that_is_like_no_earlier_one_that_stays(rows, tmp_path):
    cosines = unit(rows) @ unit(rows).T
    stays = np.ones(len(rows), bool)
    for row in range(len(rows)):
        stays[row] = not (cosines[row, :row][stays[:row]] >= 0.93).any()
    found = found_in(rows, tmp_path, 0.93)
    assert found["row"].tolist() == np.flatnonzero(~stays).tolist() and len(found) > 100  # the planted ones
    assert_twins_stay(rows, found, 0.93)


@pytest.mark.parametrize(("d", "similarity"), [(3, 0.999), (8, 0.95), (64, 0.9)])
def test_pairs_across_borders_are_found(rng, tmp_path, monkeypatch, d, similarity):
    monkeypatch.setattr(shuffle, "PILE_BYTES", 20_000)
    rows = rng.normal(size=(2000, d))
    rows = np.r_[rows, rows + 0.3 * rng.normal(size=rows.shape)]
    found = found_in(rows, tmp_path, similarity, k=60, piece_bytes=30_000)
    assert_twins_stay(rows, found, similarity)
    assert twinned(np.delete(rows, found["row"], axis=0), similarity) < 0.02 * twinned(rows, similarity)


@given(st.integers(0, 2**32), st.integers(1, 8))
def test_no_twins_are_left_on_a_circle(tmp_path_factory, seed, k):
    turns = np.random.default_rng(seed).uniform(0, 2 * np.pi, 150)
    rows = np.c_[np.cos(turns), np.sin(turns)]
    found = found_in(rows, tmp_path_factory.mktemp("circle"), 0.99, k=k)
    assert_twins_stay(rows, found, 0.99)
    assert not twinned(np.delete(rows, found["row"], axis=0), 0.99)


def test_k_is_chosen_and_copies_are_found_among_near_ones_and_in_a_giant_group(rng, tmp_path):
    near = rng.normal(size=(100, 32)).repeat(6, axis=0) * (1 + 2e-4 * rng.normal(size=(600, 32)))
    rows = np.r_[near, 3 * near, near[:1].repeat(100_000, axis=0)]
    assert duplicates.clusters_for(len(rows)) > 600
    assert found_in(rows, tmp_path, 1)["row"].tolist() == list(range(600, len(rows)))


@pytest.mark.parametrize("form", ["npy", "csv", "svm", "sparse", "dask", "frame"])
def test_any_source_will_do(rows, tmp_path, form):
    from sklearn.datasets import dump_svmlight_file

    data = tmp_path / f"rows.{form}"
    if form == "npy":
        np.save(data, rows)
    elif form == "csv":
        pd.DataFrame(rows).add_prefix("f").to_csv(data, index=False)
    elif form == "svm":
        dump_svmlight_file(rows, np.zeros(len(rows)), str(data))
    elif form == "sparse":
        data = sparse.csr_array(rows) @ sparse.eye_array(32, 10**6, k=500_000, format="csr")
    else:
        data = da.from_array(rows, (700, 32)) if form == "dask" else pd.DataFrame({"v": list(rows)})
    found = found_in(data, tmp_path, 0.999, k=10, piece_bytes=200_000)
    assert found["row"].tolist() == list(range(2900, 3000))
    assert found["duplicate_of"].tolist() == list(range(100))


def test_ids_name_the_rows_and_dropped_rows_keep_their_positions(tmp_path):
    table = pd.DataFrame({"distance": list("abcad"), "v": [[3.0, 4], [0, 0], [1, 0], [6, 8], [2, 0]]})
    with pytest.raises(lp.InputError, match="no direction for cosine"):
        found_in(table, tmp_path, 1)
    assert not (tmp_path / "out").exists()
    assert found_in(table, tmp_path, 1, id="distance", missing="drop").values.tolist() == [
        [3, "a", "a", 1],
        [4, "d", "c", 1],
    ]
    assert found_in(table[:1], tmp_path, 1, id="distance").empty


def test_a_fraction_picks_the_threshold(rows, tmp_path):
    found = found_in(rows, tmp_path, fraction=100 / 3000, k=5)
    assert found["row"].tolist() == list(range(2900, 3000))
    assert len(found_in(rows, tmp_path, fraction=0.2, k=5)) in range(600, 606)
    said = lp.deduplicate(np.eye(4), None, tmp_path / "few", fraction=0.5)
    assert not said["duplicates"] and "Too few rows are alike" in said["warnings"][0]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ({"similarity": None}, "give either"),
        ({"fraction": 0.1}, "give either"),
        ({"similarity": 95}, "above 0 and at most 1"),
        ({"output": None}, "give `output`"),
        ({"id": "name"}, "`id` needs named columns"),
        ({"standardize": True}, "does not apply"),
        ({"data": "day.lpc"}, "needs the data itself"),
        ({"data": pd.DataFrame({"x": [1.0], "name": "a"}), "id": "nmae"}, "`id`: .* did you mean 'name'"),
    ],
)
def test_a_bad_call_writes_nothing(tmp_path, call, cause):
    with pytest.raises(lp.InputError, match=cause):
        lp.deduplicate(**{"data": np.eye(3), "similarity": 0.9, "output": tmp_path / "out"} | call)
    assert not list(tmp_path.iterdir())
