import numpy as np
import pytest
from exact import PAIRS, centre_costs
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

import lpclust_dask as lp
from lpclust_dask.model.medoid import CostTables


@pytest.mark.parametrize("p", [1, 1.5, 2])
@pytest.mark.parametrize(
    ("n", "d", "options"), [(1500, 4, {"coreset_size": 500}), (150, 600, {"width": 256})]
)
def test_the_row_found_is_nearly_the_best_and_its_cost_is_right(rng, p, n, d, options):
    rows, weights = rng.lognormal(size=(n, d)), rng.random(n)
    totals = weights @ centre_costs(rows, rows, p)
    found = lp.medoid(rows, p, weights=weights, piece_bytes=rows.size, **options)
    assert_array_equal(found.point, rows[found.row])
    assert totals[found.row] <= 1.02 * totals.min()
    assert found.cost == pytest.approx(totals[found.row], rel=0.05)


@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_cost_tables_price_points_inside_and_far_outside_the_data(rng, p):
    rows = np.column_stack([rng.lognormal(size=500), rng.random(500) < 0.1, np.ones(500)])
    points = np.vstack([rows[:50], rng.normal(size=(50, 3)) * 100])
    tables = CostTables(lp.summarize(rows, p=p).state)
    assert_allclose(tables.costs(points), centre_costs(rows, points, p).sum(axis=0), rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("alice_has_it", [True, False])
def test_two_passes_tell_apart_the_cases_that_one_pass_cannot(alice_has_it, seed):
    """The paper's lower bound: Alice holds some e_j, and Bob holds e_0 + e_j for many other j."""
    n, alice = 2000, np.arange(200) + (0 if alice_has_it else 1)
    bob = np.column_stack([np.zeros(n - 200, int), np.arange(300, 300 + n - 200)])
    starts = np.r_[np.arange(200), 200 + 2 * np.arange(n - 200 + 1)]
    found = lp.medoid(
        csr_array((np.ones(starts[-1]), np.r_[alice, bob.ravel()], starts), (n, 2 * n)), 1, seed=seed
    )
    # A few rows share a sketch and are counted as one, so the costs are close and not exact.
    if alice_has_it:
        assert (found.row, found.cost) == (0, pytest.approx(2 * 199 + 1800, rel=0.01))
        assert found.to_dict()["point"] == {"indices": [0], "values": [1]}
    else:
        assert found.cost == pytest.approx(2 * 1799 + 3 * 200, rel=0.01)


def test_the_position_counts_dropped_rows_and_weightless_rows_are_not_chosen():
    rows = np.array([[np.nan], [0], [5], [np.nan], [4], [10]])
    found = lp.medoid(rows, missing="drop", weights=[1, 1, 0, 1, 1, 1], piece_bytes=8)
    assert (found.row, found.cost) == (4, 52)


@pytest.mark.parametrize("make", [lambda: lp.summarize(PAIRS), lp.Stream, lambda: "day.lpc"])
def test_one_pass_is_refused_with_the_reason(make):
    with pytest.raises(lp.InputError, match="factor of 2"):
        lp.medoid(make())
