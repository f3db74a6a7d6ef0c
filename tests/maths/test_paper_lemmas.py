"""Each of the paper's statements against exact values, allowing the misses that its probability allows."""

import numpy as np
import pytest
from exact import allowed_misses, cluster_cost, column_cost, misses
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy import stats
from scipy.sparse import csr_array

import lpclust_dask as lp
from lpclust_dask.sketch import hashing
from lpclust_dask.sketch.count_min import BUCKETS, CountMin
from lpclust_dask.sketch.line_search import minimise
from lpclust_dask.sketch.paper import PaperSketch
from lpclust_dask.sketch.paper_linear import PaperScheme
from lpclust_dask.sketch.stable import NormEstimator

every_p = pytest.mark.parametrize("p", [1, 1.5, 2])
SEEDS = 40


def stables(seed, n, count, p):
    return hashing.stables(hashing.key(seed, "test"), np.arange(n, dtype=np.uint64), count, p)


def about_mean(rows, p):
    return (np.abs(rows - rows.mean(axis=0)) ** p).mean(axis=0)


@every_p
def test_stable_numbers_have_their_characteristic_function(p):
    numbers = stables(0, 1000, 200, p)
    for t in 0.3, 1, 2:
        assert np.cos(t * numbers).mean() == pytest.approx(np.exp(-(t**p)), abs=0.008)


@given(
    arrays(float, st.integers(2, 20), elements=st.integers(-99, 99), unique=True),
    st.sampled_from([1, 1.4, 2]),
)
def test_the_mean_is_within_a_factor_2_to_the_p_of_the_best_centre(column, p):
    assert 2**-p <= column_cost(column, p) / (len(column) * about_mean(column, p)) <= 1 + 1e-9


@every_p
def test_a_stable_sketch_estimates_the_cost_of_any_one_centre_despite_added_noise(rng, p):
    x = rng.lognormal(size=100)
    weights = rng.dirichlet(np.ones(100))
    centre = 0.7
    noise = 0.5
    estimates = []
    for seed in range(SEEDS):
        numbers = stables(seed, 101, 800, p)
        matrix = weights[:, None] ** (1 / p) * numbers[:100]
        estimates.append(
            NormEstimator(p, 800)(x @ matrix + noise * numbers[100] - centre * matrix.sum(axis=0))
        )
    truth = weights @ np.abs(x - centre) ** p + noise**p
    assert misses(np.array(estimates) ** (1 / p), truth ** (1 / p), eps=0.1) <= allowed_misses(SEEDS, 0.1)
    assert np.mean(estimates) == pytest.approx(truth, rel=0.04)


@pytest.mark.parametrize("p", [1, 1.5])
def test_a_single_coordinate_is_minimised_from_its_sketch(rng, p):
    x = rng.lognormal(0, 1.5, 200)
    scheme = PaperScheme(1, p, 128, 400, seed=0)
    ratios = []
    for seed in range(SEEDS):
        matrix = stables(seed, 200, 1200, p) / 200 ** (1 / p)
        ratios.append(scheme.ratios(((x - x.mean()) @ matrix)[None], matrix.sum(axis=0))[0])
    assert misses(ratios, column_cost(x, p) / 200 / about_mean(x, p), eps=0.1) <= allowed_misses(SEEDS, 0.1)


def test_the_line_search_finds_a_kink(rng):
    kinks = rng.uniform(-1, 1, 50)
    assert_allclose(minimise(lambda z: np.abs(z - kinks), np.ones(50)), kinks, atol=0.002)


def test_count_min_leaves_every_column_mostly_in_quiet_buckets(rng):
    """With 10 / eps^p buckets, at least half of a column's tables add at most eps times the norm."""
    costs = rng.pareto(1.2, 2000)
    failures = 0
    for seed in range(SEEDS):
        coordinates = CountMin(1, 1, 15, seed, "test").places(np.arange(2000, dtype=np.uint64))[0][:, 0]
        loads = np.bincount(coordinates.ravel(), np.repeat(costs, 15))
        quiet = loads[coordinates] - costs[:, None] <= 10 / BUCKETS * costs.sum()
        failures += (quiet.mean(axis=1) < 0.5).any()
    assert failures <= allowed_misses(SEEDS, 0.01)


@every_p
def test_exponential_scaling_draws_a_column_by_its_cost(p):
    costs = np.array([8.0, 4, 2, 1, 1])
    scales = CountMin(p, 4000, 1, 0, "test").scales(np.arange(5, dtype=np.uint64))
    drawn = np.bincount((costs[:, None] * scales**p).argmax(axis=0))
    assert stats.chisquare(drawn, 4000 * costs / costs.sum()).pvalue > 1e-3


@pytest.mark.slow
@every_p
def test_the_main_lemma_draws_columns_by_cost_with_their_alpha_and_beta(rng, p):
    rows = rng.lognormal(size=(150, 200)) * np.r_[[30, 20, 10, 5], np.full(196, 0.1)] + 100
    alphas = about_mean(rows, p) ** (1 / p)
    betas = np.array([column_cost(column, p) / 150 for column in rows.T]) ** (1 / p)
    sketches = [lp.median_sketch(rows, p, 0.2, seed, "paper") for seed in range(SEEDS)]
    columns, got_alphas, got_betas = np.transpose([draw for sketch in sketches for draw in sketch.draws()])
    columns = columns.astype(int)
    assert len(columns) == 8 * SEEDS

    shares = np.bincount(np.minimum(np.arange(200), 3), alphas**p)  # the quiet columns count as one
    drawn = np.bincount(np.minimum(columns, 3), minlength=4)
    assert stats.chisquare(drawn, len(columns) * shares / shares.sum()).pvalue > 1e-3
    assert misses(got_alphas, alphas[columns], eps=0.2) <= allowed_misses(len(columns), 0.1)
    assert misses(got_betas, betas[columns], eps=0.2) <= allowed_misses(len(columns), 0.1)


@pytest.mark.slow
@every_p
def test_a_cost_is_estimated_from_sketched_rows_with_weights_known_only_later(rng, p):
    rows = rng.exponential(size=(40, 150)) / np.arange(1, 151) ** 0.5
    weights = rng.random(40)
    costs = []
    for seed in range(SEEDS):
        sketch = PaperSketch(150, p, 2048, seed)
        costs.append(sketch.partition_costs(sketch.apply(rows), weights)(np.zeros((1, 40), np.int32))[0].cost)
    assert misses(costs, cluster_cost(rows, p, weights), eps=0.1) <= allowed_misses(SEEDS, 0.1)


def test_the_paper_sketch_is_linear_and_sketches_even_two_columns(rng):
    sketch = PaperSketch(2, 1.2, 256, 0)
    a, b = rng.normal(size=(2, 6, 2))
    assert sketch.apply(a).shape == (6, 256)
    assert_allclose(sketch.apply(a + 2 * b), sketch.apply(a) + 2 * sketch.apply(csr_array(b)), atol=1e-8)
