from itertools import permutations, product

import numpy as np
import pytest
from exact import allowed_misses, cluster_cost, column_cost, misses
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

from lpclust_dask.geometry.centres import column_costs
from lpclust_dask.sketch import hashing
from lpclust_dask.sketch.fold import Fold, Forest, deal, plant
from lpclust_dask.sketch.row_fold import RowFolder


def estimate(fold, rows):
    return fold.partition_costs(fold.apply(rows), np.ones(len(rows)))(np.zeros((1, len(rows)), np.int32))[0]


@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_the_estimate_averages_to_the_exact_cost_over_every_order_and_sign(rng, p):
    rows = rng.lognormal(size=(7, 4))
    weights = rng.random(7)
    tree = Forest(trees=1, depth=2)
    estimates = []
    for order, signs in product(permutations(range(4)), product([-1, 1], repeat=4)):
        leaves = (rows[:, order] * signs).T
        coordinates = np.column_stack([leaves[1] + leaves[3], leaves[2], leaves[0]])
        terms = np.empty((7, tree.terms))
        tree.expand(coordinates, terms)
        estimates.append(tree.combine(column_costs(terms, weights, np.zeros((1, 7), np.int32), p))[0])
    assert np.mean(estimates) == pytest.approx(cluster_cost(rows, p, weights), rel=1e-7)


@given(st.integers(1, 5000), st.integers(0, 2**63))
def test_dealing_is_a_permutation(count, seed):
    dealt = deal(hashing.key(seed, "test"), np.arange(count, dtype=np.uint32), count)
    assert_array_equal(np.sort(dealt), np.arange(count))


@given(st.integers(128, 5000), st.integers(1, 2**30 - 5000))
def test_trees_fit_the_width_and_leave_few_leaves_empty(width, excess):
    d = width + excess
    forests = plant(width + excess, width)
    assert sum(forest.width for forest in forests) <= width
    assert d <= sum(forest.trees << forest.depth for forest in forests) <= 1.3 * d


@pytest.mark.parametrize("p", [1, 2])
def test_dense_and_sparse_rows_fold_like_a_matrix_product(rng, p):
    rows = rng.normal(size=(20, 3000)) * (rng.random((20, 3000)) < 0.1)
    fold = Fold(3000, p, 256, seed=1)
    coordinates, signs = fold.places(np.arange(3000))
    matrix = np.zeros((3000, fold.width))
    matrix[np.arange(3000), coordinates] = signs
    assert_allclose(fold.apply(rows), rows @ matrix, atol=1e-12)
    assert_array_equal(fold.apply(csr_array(rows)), fold.apply(rows))
    assert fold.apply(rows.astype("f4")).dtype == "f4"


@pytest.mark.slow
@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("columns", ["equal", "power law", "three loud", "few live"])
def test_the_cost_of_one_cluster_is_estimated_within_eps_and_its_error_is_honest(rng, p, columns):
    d = 8000
    scales = {
        "equal": np.ones(d),
        "power law": 1 / np.arange(1, d + 1),
        "three loud": np.r_[[1e4] * 3, np.ones(d - 3)],
        "few live": np.arange(d) < 300,
    }[columns]
    rows = rng.exponential(size=(30, d)) * scales
    truth = cluster_cost(rows, p)
    costs, errors = np.transpose([estimate(Fold(d, p, 640, seed), rows) for seed in range(60)])
    assert misses(costs, truth, eps=0.1) <= allowed_misses(60, 0.1)
    assert abs(costs.mean() - truth) <= 4 * costs.std() / np.sqrt(60) + 2e-3 * truth
    assert np.count_nonzero(np.abs(costs - truth) > 1.645 * errors + 2e-3 * truth) <= allowed_misses(60, 0.1)


@pytest.mark.slow
def test_the_error_allows_for_loud_columns_that_seldom_collide(rng):
    """30 equal columns in 640 coordinates collide in half of the runs, which moves the cost by 1/15."""
    rows = rng.normal(size=(30, 8000))
    rows[:, :30] = 100 * rows[:, :1]
    truth = cluster_cost(rows, 2)
    costs, errors = np.transpose([estimate(Fold(8000, 2, 640, seed), rows) for seed in range(200)])
    assert np.count_nonzero(np.abs(costs - truth) > 1.645 * errors) <= allowed_misses(200, 0.1)
    assert np.median(errors) < 2 * costs.std()


def test_columns_that_fit_are_kept_and_their_cost_is_exact(rng):
    rows = rng.normal(size=(50, 128))
    assert estimate(Fold(128, 1, 128, 0), rows) == (pytest.approx(sum(column_cost(x, 1) for x in rows.T)), 0)


def test_folded_rows_are_linear_and_keep_exact_totals(rng):
    rows = rng.normal(size=(500, 5))
    weights = rng.random(500)
    ids = np.arange(500, dtype=np.uint64)

    def folded(part):
        folder = RowFolder(5, 16, 1.5, seed=3)
        folder.add(rows[part], weights[part], ids[part])
        return folder.snapshot()

    whole = folded(slice(None))
    joined = folded(slice(200)).plus(folded(slice(200, None)))
    assert_allclose(joined.table, whole.table, atol=1e-12)
    assert_allclose(whole.totals, [*(weights @ rows), weights.sum()])
    assert_allclose(
        np.abs(folded(slice(1)).table.sum(axis=(0, 1))), weights[0] ** (1 / 1.5) * np.abs([*rows[0], 1])
    )


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_hashes_are_the_same_for_few_values_and_for_many(rng, dtype):
    rows = np.round(rng.normal(size=(3000, 50))).astype(dtype)  # with both 0 and -0
    in_small_parts = np.concatenate([hashing.row_hashes(part) for part in np.split(rows, 30)])
    assert_array_equal(hashing.row_hashes(rows), in_small_parts)
    assert_array_equal(hashing.row_hashes(rows + 0.0), in_small_parts)

    key = hashing.key(0, "test")
    items = rng.integers(2**64, size=3000, dtype=np.uint64)
    assert_array_equal(hashing.hashes(key, items, 50)[:10], hashing.hashes(key, items[:10], 50))
