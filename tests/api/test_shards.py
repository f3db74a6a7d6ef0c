"""The two-level search, on a coreset that stays in shards."""

import pickle
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from exact import partition_cost
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import feather
from scipy.sparse import csr_array
from shards import USUAL, planted, set_numbers_a_task

import lpclust_dask as lp
from lpclust_dask.executors.dask.choice import Threads
from lpclust_dask.geometry.nearest import nearest
from lpclust_dask.spec import in_fine_steps, summary_spec

PIECES = {"piece_bytes": 50_000}


def true_cost(rows, centres, weights=1):
    return float((weights * nearest(rows, centres, 2)[1]).sum())


def point(curve, k):
    return next(one for one in curve.to_dict()["curve"] if one["k"] == k)


def test_a_cluster_that_a_border_cuts_is_put_together_again(rng, small_tasks):
    rows, labels = planted(rng, 600)
    curve = lp.elbow(rows, [20, 300, 599, 600, 601, 1200], **PIECES)
    assert small_tasks == [[300, 599, 600, 601, 1200]]
    assert sorted(point(curve, 600)["sizes"]) == sorted(np.bincount(labels))
    assert curve.costs[600] == pytest.approx(partition_cost(rows, labels, 2), rel=1e-4)
    assert curve.suggested_k == 600
    for k, cost in curve.costs.items():
        sizes = point(curve, k)["sizes"]
        assert len(curve.centres(k)) == k and sizes == sorted(sizes, reverse=True)
        assert sum(sizes) == pytest.approx(len(rows))
        assert true_cost(rows, curve.centres(k)) == pytest.approx(cost, rel=0.03)


@pytest.mark.parametrize("shape", ["normal", "lognormal"])
@pytest.mark.slow
def test_it_comes_close_to_the_search_in_one_task(rng, small_tasks, shape):
    rows = getattr(rng, shape)(size=(30_000, 12)).astype("f4")
    sharded = lp.elbow(rows, [400, 3000], **PIECES)
    set_numbers_a_task(USUAL)
    whole = lp.elbow(rows, [400, 3000], **PIECES)
    assert len(small_tasks) == 1
    assert sharded.suggested_k is None
    for k in 400, 3000:
        assert true_cost(rows, sharded.centres(k)) < 1.03 * true_cost(rows, whole.centres(k))


@pytest.mark.slow
def test_the_cost_is_that_of_the_nearest_centres_though_rows_saw_only_some(rng, small_tasks):
    rows = rng.normal(size=(12_000, 256)).astype("f4")
    curve = lp.elbow(rows, 4000)
    found = point(curve, 4000)
    assert small_tasks and found["low"] < found["high"]
    assert found["cost"] == pytest.approx(true_cost(rows, curve.centres(4000)), rel=0.003)


@pytest.mark.slow
def test_the_interval_of_a_sampled_coreset_reaches_its_centres_cost(rng, small_tasks, monkeypatch):
    monkeypatch.setattr("lpclust_dask.spec.FREE_NUMBERS", 0)  # or each shard would keep all of its rows
    rows = rng.normal(size=(200_000, 12)).astype("f4")
    curve = lp.elbow(rows, 500, coreset_size=20_000, **PIECES)
    found, own = point(curve, 500), true_cost(rows, curve.centres(500))
    assert small_tasks and found["cost"] < 0.99 * own
    assert found["high"] == pytest.approx(own, rel=0.025)
    assert sum(found["sizes"]) == pytest.approx(len(rows))
    assert 18_000 * 72 < curve.to_dict()["summary_bytes"] < 30_000 * 72


@pytest.mark.parametrize("write", [pq.write_table, partial(feather.write_feather, chunksize=10**6)])
def test_a_row_group_that_spans_many_pieces_keeps_its_share(rng, small_tasks, tmp_path, monkeypatch, write):
    monkeypatch.setattr("lpclust_dask.spec.FREE_NUMBERS", 0)
    for name in "ab":
        write(
            pa.table(dict(zip("abcdefghijkl", rng.normal(size=(12, 30_000)), strict=True))), tmp_path / name
        )
    summary = lp.summarize(tmp_path, 300, piece_bytes=200_000).to_dict()
    assert summary["coreset_rows"] > 0.9 * summary["coreset_size"]


@pytest.mark.slow
def test_threads_change_no_bit(rng, small_tasks):
    rows = rng.normal(size=(40_000, 12)).astype("f4")
    one, three = (lp.elbow(rows, [5, 200], scheduler=Threads(count), **PIECES) for count in (1, 3))
    assert len(small_tasks) == 2 and one.to_dict() == three.to_dict()
    assert_array_equal(one.centres(200), three.centres(200))


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows.astype(float) + 1e12,
        lambda rows: rows.astype(float) * 1e-100,
        lambda rows: np.vstack([rows, np.full((3, 12), 1e30, "f4")]),
        lambda rows: np.c_[rows, np.full(len(rows), 7e9, "f4")],
    ],
    ids=["far from 0", "tiny", "fill values", "a constant column"],
)
def test_awkward_values_hide_no_cluster(rng, small_tasks, change):
    rows, labels = planted(rng, 300)
    rows = change(rows)
    labels = np.append(labels, np.full(len(rows) - len(labels), 300))
    k = labels.max() + 1
    curve = lp.elbow(rows, k, na_values=[], **PIECES)
    assert small_tasks and sorted(point(curve, k)["sizes"]) == sorted(np.bincount(labels))
    assert curve.costs[k] == pytest.approx(true_cost(rows, curve.centres(k)), rel=1e-3)


def test_weights_count(rng, small_tasks):
    rows, labels = planted(rng, 300)
    weights = rng.lognormal(size=len(rows))
    curve = lp.elbow(rows, 300, weights=weights)
    assert small_tasks
    assert_allclose(sorted(point(curve, 300)["sizes"]), sorted(np.bincount(labels, weights)))
    assert curve.costs[300] == pytest.approx(true_cost(rows, curve.centres(300), weights), rel=1e-4)


def test_fewer_distinct_rows_than_k_cost_nothing(rng, small_tasks):
    distinct = rng.normal(size=(1500, 12)).astype("f4")
    curve = lp.elbow(np.tile(distinct, (30, 1)), 2000, piece_bytes=distinct.nbytes // 2)
    assert small_tasks and curve.costs == {2000: 0}
    assert len(curve.centres(2000)) == 1500


@pytest.mark.slow
def test_no_cluster_is_empty_when_k_is_near_the_number_of_rows(rng, small_tasks):
    rows = rng.normal(size=(14_000, 12)).astype("f4")
    curve = lp.elbow(rows, [13_000, 14_000, 15_000])
    assert small_tasks and [len(curve.centres(k)) for k in curve.costs] == [13_000, 14_000, 14_000]
    assert curve.costs[13_000] > 0 == curve.costs[14_000]


def test_a_long_run_of_ks_is_solved_in_one_task(rng, small_tasks):
    rows, _ = planted(rng, 200)
    assert lp.elbow(rows, range(150, 250), **PIECES).suggested_k == 200
    assert not small_tasks


def test_a_saved_summary_is_cut_into_shards(rng, small_tasks, tmp_path):
    rows, labels = planted(rng, 300)
    lp.summarize(rows, 300, **PIECES).save(tmp_path / "all.lpc")
    curve = lp.elbow(tmp_path / "all.lpc", 300)
    assert small_tasks and curve.costs[300] == pytest.approx(partition_cost(rows, labels, 2), rel=1e-4)


@pytest.mark.parametrize(
    ("form", "options"), [(np.asarray, {"standardize": True}), (csr_array, {"refine": 1})]
)
def test_assign_labels_by_centres_from_shards(rng, small_tasks, form, options):
    rows, labels = planted(rng, 300)
    result = lp.assign(form(rows), 300, **options, **PIECES)
    assert small_tasks and len(set(zip(result.labels, labels, strict=True))) == 300
    assert result.cost == pytest.approx(result.estimate, rel=1e-4)
    assert_allclose(result.centres, result.curve.centres(300), atol=1e-3)


def test_the_curve_draws_and_pickles(rng, small_tasks):
    curve = lp.elbow(planted(rng, 300)[0], 300)
    assert small_tasks and any("k = 300" in ax.get_title() for ax in curve.figure().axes)
    assert_array_equal(pickle.loads(pickle.dumps(curve)).centres(300), curve.centres(300))


def test_k_goes_to_100_000_for_means_alone(rng):
    rows = rng.normal(size=(50, 2))
    assert lp.elbow(rows, 100_000).costs == {100_000: 0}
    with pytest.raises(lp.InputError, match="from 1 to 100,000"):
        lp.elbow(rows, 100_001)
    with pytest.raises(lp.InputError, match="below p=2, k is at most 20,000"):
        lp.elbow(rows, 20_001, p=1.5)
    with pytest.raises(lp.InputError, match="With `width=5000` the columns are kept"):
        lp.elbow(np.ones((2, 5000)), 50_000)
    assert lp.elbow(np.ones((2, 4096)), 50_000).costs == {50_000: 0}


def test_a_job_that_cannot_fit_this_machine_is_refused_before_reading(small_tasks, monkeypatch):
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 10**8)
    unread = np.broadcast_to(np.float32("nan"), (4_000_000, 64))
    with pytest.raises(
        lp.InputError, match=r"3,200,000 rows of 64 numbers, and needs at least 1\.6 GB.* has 0\.1 GB"
    ):
        lp.elbow(unread, 100_000)


@given(st.lists(st.floats(1e-6, 1), min_size=1, max_size=40))
def test_the_pieces_of_a_large_coreset_fill_it_without_a_second_sampling(sizes):
    spec = summary_spec(k_max=100_000)
    kept = [spec.for_share(in_fine_steps(size / sum(sizes)), 768).coreset_size for size in sizes]
    assert 0.95 * spec.coreset_size < sum(kept) <= spec.coreset_size + 512 * len(sizes)


@pytest.mark.parametrize(("shift", "dtype"), [(3e3, "f4"), (1e5, "f4"), (1e12, "f8")])
@pytest.mark.parametrize("is_sharded", [True, False])
def test_groups_that_lie_far_apart_keep_their_clusters(rng, small_tasks, shift, dtype, is_sharded):
    labels = rng.integers(200, size=20_000)
    centres = 2 * rng.normal(size=(200, 64)) + shift * (np.arange(200) % 2)[:, None]
    rows = (centres[labels] + rng.normal(size=(20_000, 64))).astype(dtype)
    if not is_sharded:
        set_numbers_a_task(USUAL)
    planted_cost = partition_cost(rows, labels, 2)
    found = lp.assign(rows, 200)
    assert bool(small_tasks) == is_sharded
    assert found.cost < 1.02 * planted_cost and min(found.sizes) > 0
    assert found.low < found.cost < found.high
    assert lp.assign(rows, init=centres + 0.5).cost < 1.001 * planted_cost
