"""Centres in the data's own columns, dense and sparse: their steps on all rows, and their contrasts."""

import numpy as np
import pytest
from exact import centre_costs, partition_cost, planted
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

from lpclust_dask.geometry.nearest import nearest
from lpclust_dask.geometry.objective import K_MEANS, K_MEDIANS, Objective
from lpclust_dask.model import lloyd, probing
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.contrasts import contrasts
from lpclust_dask.model.fitting import Fit, fit_centres
from lpclust_dask.model.lloyd import ClusterSums, MeanStep, first_step
from lpclust_dask.model.probing import CentreCells, Prober


def refined(rows, labels, p, form, passes):
    """Fit to the first 30 rows, and return the exact cost before each pass and after the last."""
    weights = np.ones(len(rows))
    fit = fit_centres(
        form(rows[:30]), weights[:30], labels[:30].astype("i4"), Objective(p), form is csr_array
    )
    step = first_step(fit._replace(rows=30))
    costs = []
    for _ in range(passes + 1):
        centres = csr_array(step.centres.matrix(rows.shape[1])).toarray()
        costs.append(centre_costs(rows, centres, p).min(axis=1).sum())
        halves = [step.sums([(form(rows[at::2]), weights[at::2])]) for at in range(2)]
        step = step.taken(ClusterSums.combined(halves))
    return np.array(costs)


@pytest.mark.parametrize("p", [1, 1.5, 2])
@pytest.mark.parametrize("form", [np.asarray, csr_array])
@pytest.mark.parametrize("trials", [1, 2**22])
def test_no_pass_raises_the_cost_and_a_few_reach_the_best(rng, monkeypatch, p, form, trials):
    monkeypatch.setattr(lloyd, "TRIALS", trials)
    rows, labels = planted(rng, 300, 300, 3)
    rows *= (rows > 30) | (rng.random(rows.shape) < 0.8)
    gaps = refined(rows, labels, p, form, 6) / partition_cost(rows, labels, p) - 1
    assert (np.diff(gaps) < 1e-9).all()
    assert gaps[-1] < gaps[0] / 20


def test_large_centres_are_tried_at_two_steps(rng):
    centres = Centres(K_MEDIANS, rng.normal(size=(600, 2048)))
    step = first_step(Fit(centres, np.ones((600, 2048)), 10**5))
    found = step.sums([(centres.values[:5], np.ones(5))])
    assert found.sums.size == 2 * centres.values.size


def test_sparse_centres_store_no_more_than_their_sample(rng):
    columns = rng.choice(10**6, 4000, replace=False)
    rows = csr_array((np.ones(4000), (np.arange(4000) // 10, columns)), (400, 10**6))
    fitted, *_ = fit_centres(rows, np.ones(400), np.arange(400, dtype="i4") % 50, K_MEANS, sparse_data=True)
    assert (
        fitted.values.nnz == Centres.given(fitted.matrix(10**6), K_MEANS, sparse_data=True).values.nnz == 4000
    )


def test_sparse_centres_with_more_cells_than_32_bits_can_number():
    k = 50_000
    columns = np.arange(k).repeat(3)
    rows = csr_array((np.tile([1.0, 2, 4], k), (np.arange(3 * k), columns)))
    fit = fit_centres(rows, np.ones(3 * k), columns.astype("i4"), K_MEDIANS, sparse_data=True)
    assert_array_equal(fit.centres.matrix(k).diagonal(), np.full(k, 2))
    step = first_step(fit._replace(rows=3 * k))
    first, last = (step.sums([(some, np.ones(3))]).sums for some in (rows[:3], rows[-3:]))
    assert first.any()
    assert_allclose(last[..., -1], first[..., 0])


@given(seed=st.integers(0, 99), k=st.integers(2, 6), huge=st.sampled_from([1, 1e6]))
def test_sparse_contrasts_match_dense_ones(seed, k, huge):
    rng = np.random.default_rng(seed)
    values, sizes = rng.normal(size=(k, 60)) * (rng.random((k, 60)) < 0.3), rng.random(k)
    values[0] *= huge
    dense, sparse = (contrasts(Centres(K_MEANS, form(values)), sizes, 3) for form in (np.asarray, csr_array))
    assert_array_equal(sparse.columns, dense.columns)
    assert_allclose(sparse[1:], dense[1:], atol=1e-12)
    assert_allclose(dense.rest[0], np.average(values[1:], 0, sizes[1:])[dense.columns[0]], atol=1e-12)


def probed_step(rows, centres):
    step = MeanStep(Centres(K_MEANS, centres), CentreCells.of(centres))
    return step.taken(step.sums([(rows, np.ones(len(rows)))])).centres.values


def exact_step(rows, centres):
    labels, _ = nearest(rows, centres, 2)
    return np.array(
        [rows[labels == c].mean(axis=0) if c in labels else centre for c, centre in enumerate(centres)]
    )


@pytest.mark.parametrize(("d", "spread"), [(2, 1), (64, 5)])
def test_probing_the_near_cells_moves_the_centres_as_an_exact_pass_does(rng, monkeypatch, d, spread):
    monkeypatch.setattr(probing, "CENTRES_A_CELL", 10)
    centres = spread * rng.normal(size=(1000, d))
    rows = centres[rng.integers(1000, size=5000)] + rng.normal(size=(5000, d))
    prober = Prober(centres, CentreCells.of(centres))
    prober.labels(rows)
    assert prober.is_reliable
    assert_allclose(probed_step(rows, centres), exact_step(rows, centres), atol=1e-9)


def test_where_cells_are_no_guide_every_row_meets_every_centre(rng, monkeypatch):
    monkeypatch.setattr(probing, "CENTRES_A_CELL", 10)
    monkeypatch.setattr(probing, "PROBES", 2)
    rows, centres = rng.normal(size=(2, 2000, 50))
    prober = Prober(centres, CentreCells.of(centres))
    assert_array_equal(prober.labels(rows), nearest(rows, centres, 2)[0])
    assert not prober.is_reliable


def test_a_few_rows_that_miss_their_cluster_drag_no_other_mean(rng):
    centres = 100 * rng.normal(size=(2000, 20))
    cells = CentreCells.of(centres)
    cells.homes[:10] = centre_costs(centres[:10], cells.middles, 2).argmax(axis=1)
    rows = centres + rng.normal(size=centres.shape)
    prober = Prober(centres, cells)
    assert_array_equal(prober.labels(rows), np.arange(2000))
    assert prober.is_reliable


def test_equal_centres_share_a_cell_and_all_rows_find_the_first(rng):
    centres = np.ones((300, 3))
    assert not Prober(centres, CentreCells.of(centres)).labels(rng.normal(size=(50, 3))).any()
