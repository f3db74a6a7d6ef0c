import numpy as np
import pytest
from exact import all_partitions, centre_costs, optimum, partition_cost, planted
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lpclust_dask.sketch.interface import Estimate
from lpclust_dask.solve import moves
from lpclust_dask.solve.clustering import Clustering
from lpclust_dask.solve.enumerate import best_partitions, subsets
from lpclust_dask.solve.narrowing import is_worth_narrowing, narrowed
from lpclust_dask.solve.report import _disagreement
from lpclust_dask.solve.search import search
from lpclust_dask.solve.space import search_space


def space_of(rows, p, rng, weights=None):
    return search_space(rows, np.ones(len(rows)) if weights is None else weights, p, 8, 10, rng)


def best_on_a_line(values, k_top, p):
    """In one dimension clusters are intervals, so a dynamic programme over the cuts is exact."""
    x, centre = np.sort(values), np.median if p == 1 else np.mean
    run = {(i, j): (np.abs(x[i:j] - centre(x[i:j])) ** p).sum() for j in range(len(x) + 1) for i in range(j)}
    best, curve = [0] + [np.inf] * len(x), []
    for _ in range(k_top):
        best = [0] + [min(best[i] + run[i, j] for i in range(j)) for j in range(1, len(x) + 1)]
        curve.append(best[-1])
    return curve


@given(st.integers(1, 6), st.integers(0, 10**6))
def test_enumeration_finds_the_cheapest_partition_of_any_costs(count, seed):
    costs = np.r_[0, np.random.default_rng(seed).random(2**count - 1)]

    def total(labels):
        return sum(costs[np.equal(labels, c) @ 2 ** np.arange(count)] for c in set(labels))

    for k, labels in enumerate(best_partitions(costs, count), start=1):
        assert total(labels.tolist()) == pytest.approx(min(map(total, all_partitions(count, k))))


def test_joining_groups_adds_what_the_rows_say(rng):
    space, groups = space_of(rng.normal(size=(60, 3)), 2, rng), (np.arange(60) % 3).astype(np.int32)
    added = partition_cost(space.points, groups == 2, 2) - partition_cost(space.points, groups, 2)
    assert moves.group_costs(space, groups, subsets(3))[0b011] == pytest.approx(added, rel=1e-5)


@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_refining_ends_with_true_costs_and_each_row_at_its_nearest_centre(rng, p):
    space = space_of(rng.normal(size=(400, 5)), p, rng, rng.random(400)).with_p(p)
    clustering = Clustering(space, rng.integers(6, size=400), 6).refine(200, 0)
    table = centre_costs(space.points, clustering.centres, p)
    assert_allclose(clustering.costs, table.min(axis=1), rtol=1e-3)
    expected = partition_cost(space.points, clustering.labels, p, space.weights)
    assert clustering.cost == pytest.approx(expected, rel=1e-3)
    table[np.arange(400), clustering.labels] = np.inf
    assert_allclose(clustering.runners_up()[1], table.min(axis=1), rtol=1e-2)


@pytest.mark.parametrize("p", [1, 2])
def test_the_search_matches_the_optimum_on_a_line(rng, p):
    values = rng.lognormal(size=120)
    found = [
        partition_cost(values[:, None], best.labels, p)
        for best in search(space_of(values[:, None], p, rng), 10, 12, rng)
    ]
    assert_allclose(found, best_on_a_line(values, 10, p), rtol=0.01)


@pytest.mark.parametrize("p", [1, 2])
def test_the_search_matches_brute_force(rng, p):
    rows, weights = rng.normal(size=(9, 2)), rng.lognormal(size=9)
    found = [
        partition_cost(rows, best.labels, p, weights)
        for best in search(space_of(rows, p, rng, weights), 3, 12, rng)
    ]
    assert_allclose(found, [optimum(rows, k, p, weights) for k in (1, 2, 3)], rtol=0.01)


@pytest.mark.parametrize("p", [1, 2])
def test_splitting_finds_clusters_that_no_single_row_attracts(rng, p):
    rows, labels = planted(rng, 300, 1500, 4, gap=1.2)
    found = search(space_of(rows, p, rng), 5, 12, rng)[3].labels
    assert len(set(zip(found, labels, strict=True))) == 4


def test_a_wide_gap_between_the_two_estimates_of_one_cluster_is_reported():
    assert "linear sketch" in _disagreement(Estimate(100, 1), Estimate(250, 10))
    assert _disagreement(Estimate(100, 1), Estimate(120, 10)) is None


def test_narrowing_stretches_no_distance_and_keeps_a_rare_cluster_apart(rng):
    labels = np.r_[rng.integers(8, size=2990), np.full(10, 8)]
    rows = (rng.standard_normal((3000, 256)) + 2 * rng.standard_normal((9, 256))[labels]).astype(np.float32)
    space = search_space(rows, np.ones(3000), 2, 64, 10, rng)
    assert is_worth_narrowing(space, np.ones(3000), 10)
    assert not is_worth_narrowing(space, np.zeros(3000), 10)  # all rows are there, and the costs are exact
    assert not is_worth_narrowing(space.with_p(1), np.ones(3000), 10)

    narrow = narrowed(space, rng)
    assert narrow.points.shape[1] <= 64
    wide_gaps, narrow_gaps = (
        np.linalg.norm(one.points[:-1] - one.points[-1], axis=1) for one in (space, narrow)
    )
    assert (narrow_gaps <= wide_gaps * 1.001).all()
    assert (narrow_gaps > wide_gaps * 0.85)[:2990].all()
    assert len(set(zip(search(narrow, 9, 1, rng)[-1].labels, labels, strict=True))) == 9
