"""Valleys, steps, silhouettes and projections, on partitions that are given."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.cluster.vq import kmeans2
from scipy.stats import norm

from lpclust_dask.advice.lattice import column_steps, is_a_scale
from lpclust_dask.advice.projection import project
from lpclust_dask.advice.silhouette import silhouette
from lpclust_dask.advice.valleys import ValleyTest
from lpclust_dask.geometry.objective import K_MEANS, K_MEDIANS, Objective


def valleys(points, labels, weights=None, copies=None, p=2):
    ones = np.ones(len(points))
    weights, copies = (ones if given is None else given for given in (weights, copies))
    return ValleyTest(np.array(points, float), weights, copies, Objective(p), 0)(np.array(labels, np.int32))


def fitted(points, k, rng):
    return kmeans2(points, k, iter=20, minit="++", seed=rng)[1]


@pytest.mark.parametrize("p", [1, 2])
def test_the_depth_between_two_gaussians_is_that_of_their_density(rng, p):
    labels = np.arange(4000) % 2
    found = valleys(rng.normal(size=(4000, 3)) + [5, 0, 0] * labels[:, None], labels, p=p)
    peak, dip = norm.cdf(1) - norm.cdf(-1), 2 * (norm.cdf(3.5) - norm.cdf(1.5))  # windows of 0.2 x 5
    assert found.z[0] > 10
    assert found.depths[0] == pytest.approx(1 - dip / peak, abs=0.06)


def test_pairs_show_together_what_none_has_the_rows_for(rng):
    labels = np.arange(360) % 24
    found = valleys(rng.normal(size=(360, 2)) + [4.5, 0] * labels[:, None], labels)
    assert np.median(found.z) < 2.5 and found.pooled_z > 5


@pytest.mark.parametrize("draw", ["uniform", "normal", "exponential", "lognormal"])
def test_a_density_with_one_mode_has_no_valleys_on_the_whole(rng, draw):
    points = getattr(rng, draw)(size=(4000, 1))
    assert valleys(points, fitted(points, 6, rng)).pooled_z < 3


def test_cells_that_narrow_towards_their_borders_are_no_valleys(rng):
    points = rng.random((4000, 5))
    assert np.median(valleys(points, fitted(points, 10, rng)).z) < 1.5


@pytest.mark.slow
def test_a_gap_that_the_fit_dug_is_no_valley(rng):
    points = rng.normal(size=(200, 1000))
    labels = np.linalg.svd(points, False)[0][:, 0] > 0
    along = points @ (points[labels].mean(axis=0) - points[~labels].mean(axis=0))
    assert along[labels].min() > along[~labels].max()
    assert valleys(points, labels).z[0] < 1


def test_the_gaps_between_whole_numbers_are_no_valleys(rng):
    points = np.c_[0.3 * rng.poisson(2, 4000), 0.01 * rng.normal(size=4000)]
    assert valleys(points, points[:, 0] > 0.7).z[0] < 2.5


def test_merged_rows_of_whole_numbers_count_as_often_as_they_occur(rng):
    values, counts = np.unique(np.rint(rng.normal(np.arange(2000) % 2 * 8, 2)), return_counts=True)
    points, counts = values[:, None], counts.astype(float)
    assert valleys(points, values > 4, counts).z[0] < 2.5 < valleys(points, values > 4, counts, counts).z[0]


def test_weights_make_and_fill_valleys(rng):
    x = rng.uniform(-4, 4, 4000)
    assert valleys(x[:, None], x > 0, norm.pdf(np.abs(x), 2)).z[0] > 5
    x = rng.normal(np.arange(4000) % 2 * 4 - 2)
    assert valleys(x[:, None], x > 0, 1 / (norm.pdf(x, 2) + norm.pdf(x, -2)) * (np.abs(x) < 4)).z[0] < 2.5


def test_a_small_cluster_keeps_its_rows_beside_a_large_one(rng):
    labels = np.arange(200_000) < 60
    assert valleys(rng.normal(size=(200_000, 2)) + 12 * labels[:, None], labels).z[0] > 5


def test_of_many_clusters_a_sample_is_tested(rng):
    labels = np.arange(12_000) % 400
    planted = valleys(10 * rng.normal(size=(400, 20))[labels] + rng.normal(size=(12_000, 20)), labels)
    assert len(planted.z) <= 48
    assert planted.z.min() > 3
    points = rng.random((12_000, 4))
    assert np.median(valleys(points, kmeans2(points, points[:200])[1]).z) < 1


@given(st.integers(1, 30), st.integers(1, 4), st.integers(1, 12), st.integers(0, 99))
def test_any_partition_of_a_few_rows_gets_finite_figures(n, d, k, seed):
    rng = np.random.default_rng(seed)
    found = valleys(rng.integers(3, size=(n, d)), rng.integers(k, size=n), 10 ** rng.uniform(-150, 150, n))
    assert np.isfinite(found.z).all()
    assert (np.abs(found.depths) <= 1).all()


def test_steps_are_found_in_any_unit_and_only_where_there_are_some(rng):
    counts = rng.poisson(5, 3000)
    points = np.c_[counts, counts / 7 - 3, rng.normal(size=3000), np.ones(3000), counts > 5]
    assert_allclose(column_steps(points.astype(np.float32)), [1, 1 / 7, 0, 0, 1], rtol=1e-4)


def test_a_run_of_values_is_a_scale_and_scattered_ones_are_not():
    assert is_a_scale(np.r_[0:12, 14.0][:, None])
    assert not is_a_scale(np.array([0.0, 1, 20, 45, 70, 100, 130, 170])[:, None])


def test_the_silhouette_is_a_weighted_mean_of_ratios_of_distances():
    own, other, weights = np.array([1.0, 16, 0]), np.array([4.0, 1, 0]), np.array([2.0, 1, 1])
    assert silhouette(own, other, weights, K_MEANS) == pytest.approx((2 * 0.5 + 0.75 + 0) / 4)
    assert silhouette(own, other, weights, K_MEDIANS) == pytest.approx((2 * 0.75 + 15 / 16 + 0) / 4)


def test_the_projection_finds_the_two_main_directions_and_follows_the_weights(rng):
    points = rng.normal(size=(1000, 50)) * np.r_[1, 1, 9, 1, 5, np.ones(45)]
    weights = np.where(np.arange(1000) < 500, 1, 1e-9)
    shown = project(points, weights, np.arange(1000).take, 1000, rng)
    assert sorted(shown.labels) == list(range(500))
    variances = np.linalg.eigvalsh(np.cov(points[:500].T))[::-1]
    unit = np.abs(points[:500] - points[:500].mean(axis=0)).max()
    assert_allclose((unit * shown.places).var(axis=0, ddof=1), variances[:2], rtol=1e-3)
    assert shown.share == pytest.approx(variances[:2].sum() / variances.sum(), rel=1e-3)
