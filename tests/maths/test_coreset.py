import numpy as np
import pytest
from exact import centre_costs, planted
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

from lpclust_dask.schema.schema import Schema
from lpclust_dask.sketch.fold import Fold
from lpclust_dask.spec import summary_spec
from lpclust_dask.summary import builder
from lpclust_dask.summary.coreset import Coreset, merge_and_reduce
from lpclust_dask.summary.moments import Moments
from lpclust_dask.summary.sampling import sample
from lpclust_dask.summary.state import merge

AWKWARD = {
    "heavy tails": lambda rng: rng.lognormal(0, 2, (60_000, 3)),
    "sorted": lambda rng: np.sort(rng.normal(size=(60_000, 2)), axis=0),
    "few values": lambda rng: rng.integers(5, size=(60_000, 3)).astype(float),
    "mostly one row": lambda rng: rng.normal(size=(60_000, 3)) * (rng.random((60_000, 1)) < 0.01),
    "a tiny far cluster": lambda rng: rng.normal(size=(60_000, 4)) + 1e6 * (np.arange(60_000) < 5)[:, None],
    "a large offset": lambda rng: planted(rng, 60_000, 4, 3)[0] + 1e10,
    "tiny values": lambda rng: planted(rng, 60_000, 4, 3)[0] * 1e-60,
}


def summary_of(rows, spec, first_id=0):
    built = builder.Builder(spec, Schema(rows.shape[1]))
    built.add(rows, None, np.arange(first_id, first_id + len(rows), dtype=np.uint64), first_id)
    return built.summary()


def sampled(rows, weights, size, seed):
    metric = Fold(rows.shape[1], 1, 128, 0)
    rng = np.random.default_rng(seed)
    options = {"size": size, "anchors": size // 5, "metric": metric, "merge_equal": True, "rng": rng}
    return sample(np.array_split(rows, 3), weights.copy(), np.zeros(len(rows)), **options)


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("case", AWKWARD)
def test_a_merged_coreset_estimates_the_cost_of_any_centres_within_eps(rng, case, p):
    rows = AWKWARD[case](rng)
    spec = summary_spec(p=p, k_max=8)
    coreset = merge([summary_of(rows[at : at + 15_000], spec, at) for at in range(0, 60_000, 15_000)]).coreset
    assert len(coreset) <= spec.coreset_size + 1
    assert_array_equal(coreset.points, rows[coreset.ids])
    for k in 1, 3, 8:
        centres = [rows[0], *rows[rng.choice(len(rows), k - 1)]]
        estimate = coreset.weights @ centre_costs(coreset.points, centres, p).min(axis=1)
        assert estimate == pytest.approx(
            centre_costs(rows, centres, p).min(axis=1).sum(), rel=spec.eps, abs=0
        )


@given(st.integers(0, 10**6), st.integers(10, 60), st.integers(1, 400), st.integers(1, 9))
def test_a_sample_keeps_the_total_weight_and_its_size(seed, size, n, values):
    rng = np.random.default_rng(seed)
    rows = rng.integers(values, size=(n, 3)) ** 4.0
    weights = rng.lognormal(0, 3, n)
    found = sampled(rows, weights, size, seed)
    assert len(found.rows) <= size
    assert (np.diff(found.rows) > 0).all()
    assert (found.weights > 0).all()
    assert found.weights.sum() == pytest.approx(weights.sum())


def test_sampling_is_unbiased(rng):
    rows = rng.lognormal(size=(2000, 2))
    weights = rng.random(2000)
    values = np.sin(3 * rows[:, 0]) + rows[:, 1]
    samples = [sampled(rows, weights, 100, seed) for seed in range(200)]
    totals = [found.weights @ values[found.rows] for found in samples]
    assert abs(np.mean(totals) - weights @ values) < 4 * np.std(totals) / np.sqrt(200)


def test_a_few_distinct_rows_are_kept_without_loss(rng):
    distinct = rng.normal(size=(12, 3))
    picks = np.r_[rng.integers(10, size=50_000), 10, 11]
    coreset = summary_of(distinct[picks], summary_spec(k_max=1)).coreset
    assert_array_equal(coreset.weights, np.bincount(picks)[picks[coreset.ids]])
    assert len(coreset) == 12
    assert not coreset.variances.any()


@given(st.integers(0, 2**32), st.integers(1, 40), st.sampled_from([0.02, 0.5]))
def test_exactly_the_equal_rows_are_merged_wherever_the_others_differ(seed, width, density):
    rows = (np.random.default_rng(seed).random((60, width)) < density).astype(np.float32)
    merged = Coreset(rows.copy(), np.ones(60), np.zeros(60), np.arange(60, dtype=np.uint64)).distinct()
    assert len(merged) == len(np.unique(rows, axis=0))
    assert_array_equal(merged.points, rows[merged.ids])
    assert_array_equal(merged.weights, (merged.points[:, None] == rows).all(axis=2).sum(axis=1))


def test_many_batches_reduce_through_few_levels(rng, monkeypatch):
    monkeypatch.setattr(builder, "BUFFER_BYTES", 1)
    rows = planted(rng, 35_000, 3, 3)[0]
    built = builder.Builder(summary_spec(eps=0.2, k_max=3), Schema(3))
    merged = []
    monkeypatch.setattr(
        builder,
        "merge_and_reduce",
        lambda parts, *rest: merged.append(len(parts)) or merge_and_reduce(parts, *rest),
    )
    for ids in np.split(np.arange(35_000, dtype=np.uint64), 70):
        built.add(rows[ids], None, ids)
    coreset = built.summary().coreset
    assert merged == [4] * (17 + 4 + 1) + [5]  # 70 is 1012 in base 4, and the buffer is the fifth part
    assert_allclose(coreset.weights @ coreset.points, rows.sum(axis=0), rtol=0.03)


@pytest.mark.parametrize("form", [np.asarray, csr_array])
def test_moments_merge_to_the_weighted_variance(rng, form):
    rows = np.column_stack([rng.normal(1e8, 2, 90), rng.random(90) < 0.2, np.full(90, 0.1), np.zeros(90)])
    weights = rng.random(90)
    moments = (
        Moments.empty(4)
        .plus(Moments.of(form(rows[:50]), weights[:50]))
        .plus(Moments.of(form(rows[50:]), weights[50:]))
    )
    deviations = np.sqrt(np.cov(rows[:, :2].T, aweights=weights, ddof=0).diagonal())
    assert_allclose(moments.unit_factors(), [*(1 / deviations), 1, 1], rtol=1e-6)


def test_a_long_chain_of_merges_does_not_drift(rng):
    spec = summary_spec(eps=0.1, k_max=4)
    days = rng.standard_t(2.5, (300, 1200, 3))
    total = summary_of(days[0], spec)
    for number, day in enumerate(days[1:], start=1):
        total = merge([total, summary_of(day, spec, number * len(day))])
    coreset = total.coreset
    assert coreset.weights.sum() == pytest.approx(300 * 1200)
    assert coreset.weights @ (coreset.points**2).sum(axis=1) == pytest.approx((days**2).sum(), rel=spec.eps)


def test_a_rare_cluster_among_many_tight_ones_is_kept(rng):
    means = 100 * rng.normal(size=(301, 24))
    labels = np.r_[rng.integers(300, size=100_000), [300] * 3]
    spec = summary_spec(k_max=400, coreset_size=4000)
    coreset = summary_of(means[labels] + rng.normal(size=(len(labels), 24)), spec).coreset
    assert set(labels[coreset.ids]) == set(range(301))


def test_a_small_part_of_a_job_keeps_few_rows_and_all_its_far_ones(rng):
    rows = rng.normal(size=(6000, 380)).astype("f4")
    spec = summary_spec()
    rows[:5] *= 1000
    built = builder.Builder(spec, Schema(380), share=1 / 100)
    built.add(rows, None, np.arange(6000, dtype=np.uint64))
    coreset = built.summary().coreset
    assert len(coreset) < spec.coreset_size / 5
    assert coreset.weights[coreset.ids < 5].tolist() == [1] * 5
