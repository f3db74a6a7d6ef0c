"""Each compiled loop against plain NumPy."""

import numpy as np
import pytest
from exact import centre_costs, cluster_cost, column_cost
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

from lpclust_dask.geometry import distances, sparse
from lpclust_dask.geometry.centres import CentreFinder, candidate_costs, column_costs
from lpclust_dask.geometry.seeding import draw, seed_centres
from lpclust_dask.geometry.sparse_distances import InvertedIndex

every_p = pytest.mark.parametrize("p", [1, 1.3, 2])


@given(st.just(0.0) | st.floats(1e-140, 1e140), st.floats(1.001, 1.999))
def test_the_vector_power_has_nine_digits(x, p):
    assert distances.costs_to(np.array([[-x]]), np.zeros(1), p)[0] == pytest.approx(x**p, rel=1e-9, abs=0)


@pytest.mark.parametrize("p", [1, 1.05, 1.5, 2])
@given(
    points=arrays(float, st.tuples(st.integers(1, 12), st.integers(1, 3)), elements=st.integers(-50, 50)),
    seed=st.integers(0, 99),
)
def test_column_costs_match_a_scalar_search(p, points, seed):
    weights = np.random.default_rng(seed).lognormal(0, 2, len(points))
    (costs,) = column_costs(points, weights, np.zeros((1, len(points)), np.int32), p)
    assert_allclose(costs, [column_cost(column, p, weights) for column in points.T], rtol=1e-6)


@every_p
@pytest.mark.parametrize("density", [0.05, 0.4, 1])
def test_column_costs_add_up_clusters_and_skip_unlabelled_rows(rng, p, density):
    points = (rng.lognormal(size=(301, 150)) * (rng.random((301, 150)) < density)).astype("f4")
    points[:, ::17] += 5  # a few dense columns among the sparse ones
    weights = rng.random(301)
    labels = rng.integers(-1, 3, 301).astype(np.int32)
    expected = [sum(column_cost(x[labels == c], p, weights[labels == c]) for c in range(3)) for x in points.T]
    assert_allclose(column_costs(points, weights, labels[None], p)[0], expected, rtol=1e-3)


@every_p
def test_an_update_touches_only_the_wanted_clusters_that_have_rows(rng, p):
    points = rng.normal(size=(90, 7)).astype("f4")
    labels = np.arange(90, dtype=np.int32) % 3
    finder = CentreFinder(points, np.ones(90), p)
    before = rng.normal(size=(4, 7))
    centres = before.copy()
    finder.update(centres, labels, np.array([False, True, False, True]))
    assert_array_equal(centres[[0, 2, 3]], before[[0, 2, 3]])
    best = pytest.approx(cluster_cost(points[1::3], p), rel=finder.tolerance)
    assert centre_costs(points[1::3], centres[1:2], p).sum() == best


@every_p
def test_equal_rows_have_that_row_as_their_centre(p):
    points = np.tile([0.1, 1e9 + 0.7, -3], (5, 1))
    assert_array_equal(
        CentreFinder(points, np.arange(1, 6) / 7, p).centres(np.zeros(5, np.int32), 1), points[:1]
    )


@every_p
def test_candidates_have_a_cost_by_cluster_and_column(rng, p):
    dense = rng.normal(size=(60, 30)) * (rng.random((60, 30)) < 0.2)
    trials = rng.normal(size=(3, 4, 30))
    weights = rng.random(60)
    labels = rng.integers(4, size=60, dtype="i4")
    expected = [
        [weights[labels == c] @ np.abs(dense[labels == c] - z[c]) ** p for c in range(4)] for z in trials
    ]
    assert_allclose(candidate_costs(dense, weights, labels, trials, p), expected, rtol=1e-8)


@every_p
@given(seed=st.integers(0, 99), offset=st.sampled_from([0, 1e9]), density=st.sampled_from([0, 0.1, 0.6]))
def test_sparse_costs_match_dense_ones(p, seed, offset, density):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(40, 30)) * (rng.random((40, 30)) < density)
    rows[::2, 7] += offset
    centres = np.vstack([rows[:3], rows[3:6] / 3, np.zeros(30)])
    index = InvertedIndex(csr_array(centres), p)
    table = centre_costs(rows, centres, p)
    assert_allclose(index.costs(csr_array(rows)), table, rtol=1e-6)
    assert_allclose(index.nearest(csr_array(rows))[1], table.min(axis=1), rtol=1e-6)


def test_splitting_sparse_columns_loses_no_cost(rng):
    dense = rng.normal(size=(20, 9)) * (rng.random((20, 9)) < 0.5)
    columns = np.array([1, 4, 5])
    inside, outside = sparse.split_columns(csr_array(dense), columns, 1)
    assert_array_equal(inside.toarray(), dense[:, columns])
    assert_allclose(outside, np.abs(np.delete(dense, columns, axis=1)).sum(axis=1))


def test_draws_follow_the_masses(rng):
    assert_allclose(np.bincount(draw(np.array([1.0, 0, 3]), 4000, rng)), [1000, 0, 3000], atol=1)


def test_seeding_stops_once_every_distinct_row_is_a_centre(rng):
    points = np.tile(np.eye(3), (10, 1))
    chosen, labels, costs = seed_centres(points, np.ones(30), 8, 1, rng)
    assert len(chosen) == 3
    assert_array_equal(points[chosen][labels], points)
    assert not costs.any()
