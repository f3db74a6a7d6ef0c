import numpy as np
import pytest
from exact import all_partitions, centre_costs, optimum, partition_cost, planted
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lpclust_dask.curve.partitions import PartitionChain
from lpclust_dask.curve.warnings import disagreement
from lpclust_dask.executors.thread_pool import ThreadPool
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.geometry.screening import NONE
from lpclust_dask.search import split_merge
from lpclust_dask.search.bisection import bisect
from lpclust_dask.search.candidates import CANDIDATES, nearest_centres
from lpclust_dask.search.clustering import Clustering
from lpclust_dask.search.exact import best_partitions
from lpclust_dask.search.local_search import refine
from lpclust_dask.search.mergers import best_mergers
from lpclust_dask.search.narrowing import is_worth_narrowing, narrowed
from lpclust_dask.search.problem import Problem
from lpclust_dask.search.samples import prepare
from lpclust_dask.search.schedule import Search
from lpclust_dask.search.swaps import has_idle_centre, make_sure_swaps
from lpclust_dask.sketch.interface import Estimate


def problem_of(rows, p, weights=None):
    return Problem(rows, np.ones(len(rows)) if weights is None else weights, Objective(p), ThreadPool())


def samples_of(rows, p, rng, weights=None, variance=0.0):
    weights = np.ones(len(rows)) if weights is None else weights
    return prepare(rows, weights, np.full(len(rows), variance), Objective(p), 32, 10, rng, ThreadPool())


def searched(samples, ks, start=None):
    """Return the labels at each k, in the order of the rows as they were given."""
    found = [one for run in Search(samples, ks, 0, start).runs() for one in run]
    places = np.argsort(samples.order)
    return [one.clustering.labels[places] for one in sorted(found, key=lambda one: one.k)]


def assert_consistent(clustering, p):
    """Costs are true, centres are the best, no cluster is empty, and no bound is above its distance."""
    problem = clustering.problem
    table = centre_costs(problem.points, clustering.centres, p)
    rows = np.arange(len(table))
    assert_allclose(clustering.costs, table[rows, clustering.labels], atol=1e-9)
    expected = partition_cost(problem.points, clustering.labels, p, problem.weights)
    assert clustering.cost == pytest.approx(expected, rel=1e-6, abs=1e-9)
    assert len(set(clustering.labels)) == clustering.k
    listed = clustering.candidates != NONE
    distances = table[rows[:, None], clustering.candidates] ** (1 / p)
    assert (clustering.bounds[listed] <= distances[listed] + 1e-6).all()
    assert np.isinf(clustering.bounds[~listed]).all()
    assert (clustering.candidates != clustering.labels[:, None]).all()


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


@given(st.sampled_from([1, 2]), st.booleans(), st.text("sdr", max_size=8), st.integers(0, 10**6))
def test_any_splits_drops_and_steps_leave_a_consistent_clustering(p, has_ties, operations, seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(3, size=(80, 4)).astype(float) if has_ties else rng.normal(size=(80, 4))
    clustering = Clustering.around(problem_of(rows, p, rng.lognormal(size=80)), rows[:12])
    for operation in operations:
        if operation == "s":
            clustering = split_merge.split(
                clustering, rng.permutation(clustering.k)[:3], bisect(clustering, 2, rng).sides
            )
        elif operation == "d" and clustering.k > 3:
            clustering = split_merge.drop(clustering, 2)
        else:
            before = clustering.cost
            assert refine(clustering).cost <= before * (1 + 1e-9)
    assert_consistent(clustering, p)


@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_refining_ends_with_each_row_at_its_nearest_centre(rng, p):
    rows = rng.normal(size=(400, 5))
    clustering = refine(Clustering.around(problem_of(rows, p, rng.random(400)), rows[:6]), 200, 0)
    table = centre_costs(rows, clustering.centres, p)
    assert_allclose(clustering.costs, table.min(axis=1), rtol=1e-3)
    table[np.arange(400), clustering.labels] = np.inf
    assert_allclose(clustering.runners_up().costs, table.min(axis=1), rtol=1e-6)


@pytest.mark.parametrize("k", [10, 33, 200])
def test_the_candidates_are_the_nearest_centres_whatever_their_numbers(rng, k):
    rows = rng.standard_normal((3000, 16), "f4")
    centres = rng.standard_normal((k, 16), "f4")
    centres[32:] = centres[np.arange(32, k) % 32] + 0.1 * centres[32:]  # neighbours share a lane
    found = nearest_centres(problem_of(rows, 2), rows, centres)
    nearest = np.sort(centre_costs(rows, centres, 2), axis=1)[:, : 1 + CANDIDATES]
    assert_allclose(np.c_[found.costs, found.bounds**2], nearest, rtol=1e-4)


def test_the_best_merger_is_the_best_partition_of_the_groups(rng):
    rows, labels = planted(rng, 120, 6, 6)
    groups = Clustering.around(problem_of(rows, 2), np.array([rows[labels == c][0] for c in range(6)]))
    for k, centres in best_mergers(groups).items():
        best = min(partition_cost(rows, np.array(joined)[labels], 2) for joined in all_partitions(6, k))
        assert centre_costs(rows, centres, 2).min(axis=1).sum() <= best * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_medians_are_merged_by_their_own_cost_and_not_by_the_sum_of_squares(seed):
    rng = np.random.default_rng(seed)
    places = rng.standard_normal((6, 16))
    labels = np.repeat(np.arange(6), rng.integers(8, 12, 6))
    rows = places[labels]
    for k, centres in best_mergers(Clustering.around(problem_of(rows, 1), places)).items():
        best = min(partition_cost(rows, np.array(joined)[labels], 1) for joined in all_partitions(6, k))
        assert centre_costs(rows, centres, 1).min(axis=1).sum() == pytest.approx(best)


def test_a_cut_among_ties_gives_two_medians_and_gains_what_it_says(rng):
    rows = (rng.random((500, 20)) < 0.1).astype(float)
    clustering = Clustering.around(problem_of(rows, 1), rows[:1])
    cuts = bisect(clustering, 2, rng)
    assert cuts.gains[0] >= rows.sum(axis=0).max()
    assert split_merge.split(clustering, np.array([0]), cuts.sides).cost <= clustering.cost - cuts.gains[0]


def test_a_centre_that_doubles_another_is_put_to_use(rng):
    rows = (rng.random((500, 20)) < 0.1).astype(float)
    one = Clustering.around(problem_of(rows, 1), rows[:1])
    doubled = split_merge.split(one, np.array([0]), np.arange(500) % 2 == 0)
    assert has_idle_centre(doubled)
    assert not has_idle_centre(make_sure_swaps(doubled, rng))


@pytest.mark.parametrize("p", [1, 2])
def test_the_search_matches_the_optimum_on_a_line(rng, p):
    values = rng.lognormal(size=(120, 1))
    found = [
        partition_cost(values, labels, p) for labels in searched(samples_of(values, p, rng), range(1, 11))
    ]
    assert_allclose(found, best_on_a_line(values[:, 0], 10, p), rtol=0.01)


@pytest.mark.parametrize("p", [1, 2])
def test_the_search_matches_brute_force(rng, p):
    rows, weights = rng.normal(size=(9, 2)), rng.lognormal(size=9)
    found = searched(samples_of(rows, p, rng, weights), [1, 2, 3])
    costs = [partition_cost(rows, labels, p, weights) for labels in found]
    assert_allclose(costs, [optimum(rows, k, p, weights) for k in (1, 2, 3)], rtol=0.01)


@pytest.mark.parametrize("p", [1, 2])
def test_splitting_finds_clusters_that_no_single_row_attracts(rng, p):
    rows, labels = planted(rng, 300, 1500, 4, gap=1.2)
    found = searched(samples_of(rows, p, rng), range(1, 6))[3]
    assert len(set(zip(found, labels, strict=True))) == 4


def test_a_start_at_the_optimum_keeps_its_numbers(rng):
    rows, labels = planted(rng, 300, 8, 5)
    samples = samples_of(rows, 2, rng)
    start = samples.whole.finder.centres(labels[samples.order].astype("i4"), 5)
    assert searched(samples, [5], start)[0].tolist() == labels.tolist()


def test_the_first_rows_are_an_unbiased_sample_and_none_of_them_is_held_out(rng):
    rows = rng.lognormal(size=(2000, 3))
    drawn = [samples_of(rows, 2, rng, variance=0.9) for _ in range(60)]
    assert all(100 < 2000 - samples.searchable < 200 for samples in drawn)
    means = [samples.first(300).weights @ rows[samples.order[:300], 0] / 2000 for samples in drawn]
    assert abs(np.mean(means) - rows[:, 0].mean()) < 4 * np.std(means) / 60**0.5


@given(st.lists(st.lists(st.integers(0, 300), min_size=9, max_size=9), min_size=1, max_size=6))
def test_a_chain_gives_back_every_labelling(labellings):
    chain = PartitionChain()
    stored = [chain.add(np.array(labels, "i4")) for labels in labellings]
    assert [partition.labels().tolist() for partition in stored] == labellings


def test_a_wide_gap_between_the_two_estimates_of_one_cluster_is_reported():
    assert "linear sketch" in disagreement(Estimate(100, 1), Estimate(250, 10))
    assert disagreement(Estimate(100, 1), Estimate(120, 10)) is None


def test_narrowing_stretches_no_distance_and_keeps_a_rare_cluster_apart(rng):
    labels = np.r_[rng.integers(8, size=2990), np.full(10, 8)]
    rows = (rng.standard_normal((3000, 256)) + 2 * rng.standard_normal((9, 256))[labels]).astype(np.float32)
    samples = samples_of(rows, 2, rng, variance=0.5)
    assert is_worth_narrowing(samples, 10)
    assert not is_worth_narrowing(samples_of(rows, 2, rng), 10)  # all rows are there, and the costs are exact
    assert not is_worth_narrowing(samples_of(rows, 1, rng, variance=0.5), 10)

    places = np.argsort(samples.order)
    wide, narrow = (one.whole.points[places] for one in (samples, narrowed(samples, rng)))
    assert narrow.shape[1] <= 64
    wide_gaps, narrow_gaps = (np.linalg.norm(points[:-1] - points[-1], axis=1) for points in (wide, narrow))
    assert (narrow_gaps <= wide_gaps * 1.001).all()
    assert (narrow_gaps > wide_gaps * 0.85)[:2990].all()
    assert len(set(zip(searched(samples, [9])[0], labels, strict=True))) == 9
