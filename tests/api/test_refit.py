"""`init`: a fit that starts from earlier centres, and keeps their numbers."""

import json

import numpy as np
import pandas as pd
import pytest
import shards
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import lpclust_dask as lp
from lpclust_dask.model import numbering
from lpclust_dask.search.schedule import Search

LINE = [[0], [2], [10], [12], [20], [22]]


def planted(rng, k, n=3000, d=8):
    labels = rng.integers(k, size=n)
    return 20 * rng.normal(size=(k, d))[labels] + rng.normal(size=(n, d)), labels


def test_the_numbers_and_the_movements_on_a_line():
    result = lp.assign(LINE, init=[[19], [0], [14]])
    assert result.centres.tolist() == [[21], [1], [11]]
    assert result.moved == (2, 1, 3)
    assert [cluster["moved"] for cluster in result.to_dict()["clusters"]] == [2, 1, 3]
    assert "moved" in repr(result)
    assert "moved" not in repr(lp.assign(LINE, 3))


def test_a_larger_k_adds_the_next_numbers():
    result = lp.assign(LINE, 3, init=[[21], [1]])
    assert (result.centres.tolist(), result.moved) == ([[21], [1], [11]], (0, 0, None))
    assert "new" in repr(result)


def test_a_cluster_without_rows_keeps_its_number_and_centre(caplog):
    result = lp.assign(LINE, 4, init=[[1], [500], [21]], refine=1)
    assert result.centres.tolist() == [[1], [500], [21], [11]]
    assert result.sizes == (2, 0, 2, 2)
    assert "no rows here, and keep their numbers and centres: 1." in caplog.text


@given(
    st.integers(0, 2**32), st.integers(1, 20), st.integers(1, 6), st.integers(0, 3), st.sampled_from([1, 2])
)
def test_any_start_keeps_its_clusters_and_costs_no_more(seed, n, k, added, p):
    rng = np.random.default_rng(seed)
    rows = rng.integers(4, size=(n, 2))
    start = rng.integers(6, size=(k, 2))
    result = lp.assign(rows, k + added, init=start, p=p)
    assert k <= result.k <= k + added
    assert result.cost <= lp.assign(rows, centres=start, p=p).cost + 1e-9
    assert_allclose(result.moved[:k], np.linalg.norm(result.centres[:k] - start, p, axis=1))


@pytest.mark.parametrize("settings", [{"p": 1}, {"p": 1.5}, {"metric": "cosine"}, {"standardize": True}])
@pytest.mark.parametrize("kind", ["dense", "sketched", "sparse"])
def test_drifted_data_with_one_more_cluster(rng, kind, settings):
    rows, labels = planted(rng, 6, n=1200, d=200 if kind == "sketched" else 8)
    drifted = rows + 0.3
    if kind == "sparse":
        rows, drifted = (
            sparse.hstack([one, sparse.csr_array((1200, 9000))], "csr") for one in (rows, drifted)
        )
    before = lp.assign(rows[labels < 5], 5, width=128, **settings)
    after = lp.assign(drifted, 6, init=before, width=128)
    assert_array_equal(after.labels[labels < 5], before.labels)
    assert (after.labels[labels == 5] == 5).all()
    assert (after.p, after.metric, after.model.scaling) == (before.p, before.metric, before.model.scaling)


@pytest.mark.slow
def test_most_labels_last_where_there_are_no_clusters(rng):
    old, new, probe = rng.normal(size=(3, 20_000, 16))
    before = lp.assign(old, 20)
    after = lp.assign(new, init=before)
    assert np.mean(before.model.predict(probe) == after.model.predict(probe)) > 0.7
    assert after.cost < 1.01 * lp.assign(new, 20).cost


def test_a_folder_brings_its_columns_scaling_and_weights_and_may_be_replaced(rng, tmp_path):
    rows, _ = planted(rng, 3, d=2)
    frame = pd.DataFrame({"a": rows[:, 0], "b": 1000 * rows[:, 1], "w": 2.0})
    before = lp.assign(frame, 3, tmp_path / "m", standardize=True, weights="w")
    factors = json.loads((tmp_path / "m/clusters.json").read_text())["factors"]
    new = frame.assign(a=frame["a"] + 1, other=5.0)[["other", "w", "b", "a"]]
    after = lp.assign(new, output=tmp_path / "m", init=tmp_path / "m", overwrite=True)
    record = json.loads((tmp_path / "m/clusters.json").read_text())
    assert (record["factors"], after.sizes) == (factors, before.sizes)
    assert_allclose(after.centres, before.centres + np.array([1, 0]))
    assert_allclose([cluster["moved"] for cluster in record["clusters"]], factors[0])


def test_from_a_summary(rng):
    rows, _ = planted(rng, 4)
    before = lp.assign(rows[:500], 4, p=1)
    after = lp.assign(rows, init=before, summary=lp.summarize(rows, p=1))
    assert_array_equal(after.labels[:500], before.labels)
    with pytest.raises(lp.InputError, match="p=1"):
        lp.assign(rows, init=before, summary=lp.summarize(rows))
    with pytest.raises(lp.InputError, match=r"`summary` does not match `init`.*scaling"):
        lp.assign(rows, init=before, summary=lp.summarize(rows, p=1, normalize=True))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 2}, "`init` has 3 clusters"),
        ({"k": "auto"}, "`init` has 3 clusters"),
        ({"p": 1}, "fitted with p=2"),
        ({"metric": "cosine"}, "fitted with the metric 'lp'"),
        ({"normalize": True}, "scaling differs"),
        ({"centres": [[1]]}, "not both"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(lp.InputError, match=message):
        lp.assign(LINE, init=lp.assign(LINE, 3), **options)


@pytest.mark.parametrize("metric", ["lp", "cosine"])
def test_in_shards(rng, small_tasks, monkeypatch, metric):
    rows, labels = shards.planted(rng, 300)
    is_old = labels < 280
    before = lp.assign(rows[is_old], 280, metric=metric)
    monkeypatch.setattr(Search, "refit", lambda *_: pytest.fail("in one task"))
    is_there = labels != 0
    after = lp.assign(rows[is_there] + 0.1, 300, init=before)
    gone = before.labels[labels[is_old] == 0][0]
    assert np.mean(after.labels[is_old[is_there]] == before.labels[is_there[is_old]]) > 0.98
    assert np.mean(after.labels[~is_old[is_there]] >= 280) > 0.85
    assert after.k == 300
    assert after.sizes[gone] == after.moved[gone] == 0 or after.moved[gone] > 10 * np.median(
        after.moved[:280]
    )


@pytest.mark.parametrize("most_pairs", [10, 10**6])
def test_the_matching_undoes_a_shuffle(rng, monkeypatch, most_pairs):
    monkeypatch.setattr(numbering, "MOST_PAIRS", most_pairs)
    earlier = 10 * rng.normal(size=(50, 6))
    new = np.vstack([earlier + 0.1, np.full((1, 6), 99)])
    assert_array_equal(
        numbering.renumbered(lp.Model(rng.permutation(new)), lp.Model(earlier), ()).centres, new
    )


def test_one_centre_that_jumps_does_not_shift_the_others():
    renumbered = numbering.renumbered(lp.Model([[1], [2], [3], [4]]), lp.Model([[0], [1], [2], [3]]), ())
    assert renumbered.centres.tolist() == [[4], [1], [2], [3]]


@pytest.mark.parametrize("settings", [{}, {"p": 1}, {"metric": "cosine"}, {"standardize": True}])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_start_that_was_fitted_to_all_rows_is_not_given_up_for_a_sample(rng, settings, is_sparse):
    rows = rng.normal(size=(4000, 12))
    if is_sparse:
        rows = sparse.hstack([rows, sparse.random(4000, 3000, 1e-3, random_state=0)], "csr")
    first = lp.assign(rows, 10, refine=4, coreset_size=256, **settings)
    again = lp.assign(rows, init=first, coreset_size=256)
    assert_array_equal(again.labels, first.labels)
    assert (again.cost, set(again.moved)) == (first.cost, {0})
    larger = lp.assign(rows, 11, init=first, coreset_size=256)
    assert larger.k == 11 and larger.cost <= first.cost
    refined = lp.assign(rows, init=first, refine=1, coreset_size=256)
    assert refined.cost <= first.cost and np.mean(refined.labels == first.labels) > 0.9
