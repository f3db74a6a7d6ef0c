"""The stability of partitions that are given."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lpclust_dask.advice.stability import stability
from lpclust_dask.executors.thread_pool import ALONE, ThreadPool
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.search.problem import Problem


def measured(points, labels, weights=None, copies=None, p=2, pool=ALONE):
    ones = np.ones(len(points))
    weights, copies = (ones if known is None else np.array(known, float) for known in (weights, copies))
    problem = Problem(np.array(points, float), weights, Objective(p), pool)
    return stability(problem, copies, np.array(labels, np.int32), 0)


@pytest.mark.parametrize("p", [1, 1.5, 2])
@pytest.mark.parametrize("k", [2, 40])
def test_clusters_that_lie_apart_are_wholly_stable(rng, k, p):
    labels = np.arange(30 * k) % k
    assert measured(rng.normal(size=(30 * k, 2)) + 50 * labels[:, None], labels, p=p) == 1


def test_a_cluster_that_is_really_two_has_the_index_of_its_heavier_part():
    points = np.repeat([0, 0.001, 100], 300)[:, None]
    labels = np.repeat([0, 1, 1], 300)  # the best two clusters join the first two groups instead
    weights = np.repeat([3, 1, 1], 300)
    assert measured(points, labels, weights) == pytest.approx(1 / 2, abs=0.03)


def test_a_cut_through_a_ball_is_unstable(rng):
    points = rng.normal(size=(400, 5))
    assert measured(points, points[:, 0] > 0) < 0.7


def test_a_cluster_of_one_row_is_as_stable_as_it_is_often_drawn():
    points, labels = [[0], [1], [2], [100]], [0, 0, 0, 1]
    assert measured(points, labels) == pytest.approx(1 - 0.75**4, abs=0.25)
    assert measured(points, labels, [50] * 4, copies=[50] * 4) == 1


def test_a_small_cluster_keeps_its_rows_beside_a_large_one(rng):
    labels = np.arange(100_000) < 30
    assert measured(rng.normal(size=(100_000, 2)) + 500 * labels[:, None], labels) == 1


def test_threads_change_nothing(rng):
    points = rng.normal(size=(300, 3))
    with ThreadPool(3) as pool:
        assert measured(points, points[:, 0] > 0, pool=pool) == measured(points, points[:, 0] > 0)


@given(st.lists(st.tuples(st.integers(-3, 3), st.integers(0, 3)), min_size=1, max_size=12))
def test_any_partition_gets_a_share(rows):
    values, labels = np.array(rows).T
    assert 0 <= measured(values[:, None], np.unique(labels, return_inverse=True)[1]) <= 1
