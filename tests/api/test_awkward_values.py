"""Huge values beside ordinary ones, and sparse columns that a sketch would let cancel."""

import numpy as np
import pytest
from exact import centre_costs, cluster_cost, partition_cost, planted
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse import csr_array, random_array

import lpclust_dask as lp
from lpclust_dask.geometry.sparse_centres import SparseCentreFinder


@pytest.mark.slow
@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("n", [600, 20_000])
@pytest.mark.parametrize(("fill", "columns"), [(-3.4028235e38, 3), (1e20, 1), (1e139, 2)])
def test_fill_values_are_one_more_cluster_and_hide_nothing(rng, p, n, fill, columns):
    rows, labels = planted(rng, n, 3, 3)
    rows[:10, :columns], labels[:10] = fill, 3
    rows = rows.astype("f4") if abs(fill) < 1e39 else rows
    right = partition_cost(rows[10:], labels[10:], p) + cluster_cost(rows[:10, columns:], p)
    curve = lp.elbow(rows, range(1, 6), p, na_values=[])
    assert curve.costs[4] == pytest.approx(right, rel=0.03)
    assert lp.assign(rows, 4, p=p, refine=1, na_values=[]).cost == pytest.approx(right, rel=0.01)


def test_huge_values_of_several_sizes_hide_nothing_at_large_k(rng):
    rows = 1000 * rng.normal(size=(60, 8))[labels := np.arange(30_000) % 60] + rng.normal(size=(30_000, 8))
    right = partition_cost(rows[9:], labels[9:], 2)
    rows[:3], rows[3:6], rows[6:9] = 1e100, -3e38, 1e15
    assert lp.elbow(rows, [63, 200], na_values=[]).costs[63] == pytest.approx(right, rel=0.03)


def test_a_fill_value_in_wide_sparse_rows_is_labelled_exactly(rng):
    rows = planted(rng, 90, 400, 2)[0]
    rows[:3, 0] = 1e30
    found = lp.assign(csr_array(np.hstack([rows, np.zeros((90, 3000))])), 3, na_values=[])
    assert found.cost == pytest.approx(centre_costs(rows, found.centres[:, :400], 2).min(axis=1).sum())
    assert found.cost < 1e7


@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_few_live_columns_give_exact_costs_and_centres_at_every_seed(rng, p):
    dense, labels = planted(rng, 60, 40, 3)
    columns = np.sort(rng.choice(10**5, 40, replace=False))
    rows = csr_array((dense.ravel(), np.tile(columns, 60), np.arange(61) * 40), (60, 10**5))
    right = [cluster_cost(dense, p), partition_cost(dense, labels, p)]
    for seed in range(4):
        curve = lp.elbow(rows, [1, 3], p, seed=seed, width=128)
        assert_allclose(list(curve.costs.values()), right, rtol=1e-6)
    assert centre_costs(dense, curve.centres(3)[:, columns], p).min(axis=1).sum() == pytest.approx(right[1])
    sums = centre_costs(dense, dense, p).sum(axis=0)
    assert lp.medoid(rows, p, width=128).cost == pytest.approx(sums.min())


def test_repeated_sparse_rows_stay_exact_across_pieces():
    rows = csr_array(
        (np.tile([1.0, 1, 11, 11], 5000), np.tile([5, 12], 10_000), np.arange(10_001) * 2), (10_000, 10**6)
    )
    curve = lp.elbow(rows, [1, 2], piece_bytes=90_000)
    assert curve.costs == pytest.approx({1: 10_000 * 50, 2: 0})
    assert all(point["exact"] for point in curve.to_dict()["curve"])


def test_sparse_rows_are_sketched_only_when_that_is_smaller(rng):
    def summary(density):
        return lp.summarize(random_array((300, 2000), density=density, random_state=rng).tocsr(), width=128)

    few, many = summary(0.01), summary(0.2)
    assert [x.state.coreset.is_sparse for x in (few, many, few + many)] == [True, False, False]


@pytest.mark.parametrize("p", [1, 1.3, 2])
@given(st.integers(0, 10**6))
def test_sparse_partitions_are_priced_exactly(p, seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(-3, 4, (9, 4)) * (rng.random((9, 4)) < rng.random(4)) * 1.0
    labels, weights = rng.integers(-1, 3, 9).astype(np.int32), rng.integers(1, 4, 9) * 1.0
    right = partition_cost(rows[labels >= 0], labels[labels >= 0], p, weights[labels >= 0])
    assert SparseCentreFinder(csr_array(rows), weights, p).cost(labels) == pytest.approx(right, rel=1e-6)
