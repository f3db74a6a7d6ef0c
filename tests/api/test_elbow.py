import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from exact import (
    PAIRS,
    PAIRS_COSTS,
    allowed_misses,
    centre_costs,
    cluster_cost,
    misses,
    optimum,
    partition_cost,
    planted,
)
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse import csr_array

import lpclust_dask as lp

every_p = pytest.mark.parametrize("p", [1, 1.5, 2])


def costs(data, k, **options):
    return list(lp.elbow(data, k, **options).costs.values())


def points(curve):
    return curve.to_dict()["curve"]


def spread_out(rows, d):
    """The same rows in the first and last of d sparse columns."""
    return csr_array(
        (rows.ravel(), np.tile([0, d - 1], len(rows)), np.arange(len(rows) + 1) * 2), (len(rows), d)
    )


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        pd.DataFrame,
        csr_array,
        lambda rows: rows.astype("i1"),
        lambda rows: (rows + 3e5).astype("f4"),
        lambda rows: rows + 1e12,
        lambda rows: spread_out(rows, 2**30),
        lambda rows: da.from_array(rows, chunks=((1, 0, 3), 1)),
    ],
)
def test_every_form_of_four_rows_gives_the_exact_curve(form, p):
    assert costs(form(PAIRS), range(1, 7), p=p) == pytest.approx([*PAIRS_COSTS[p], 0, 0])


@every_p
def test_tiny_inputs_are_enumerated_and_marked_exact(rng, p):
    rows, weights = rng.lognormal(size=(7, 3)), rng.lognormal(size=7)
    found = points(lp.elbow(rows, range(1, 5), p, weights=weights))
    assert_allclose(
        [x["cost"] for x in found], [optimum(rows, k, p, weights) for k in range(1, 5)], rtol=1e-6
    )
    assert all(x["exact"] and x["low"] == x["cost"] == x["high"] for x in found)


def test_repeated_rows_stay_exact_across_pieces():
    curve = lp.elbow(np.tile(PAIRS, (20_000, 1)), range(1, 6), piece_bytes=100_000)
    assert list(curve.costs.values()) == pytest.approx([20_000 * cost for cost in (*PAIRS_COSTS[2], 0)])
    assert all(point["exact"] for point in points(curve))
    assert curve.suggested_k == 4


def test_searched_sampled_or_sketched_costs_are_not_marked_exact(rng):
    assert [x["exact"] for x in points(lp.elbow(rng.normal(size=(40, 2)), [1, 2, 40]))] == [True, False, True]
    assert not points(lp.elbow(rng.normal(size=(9000, 2)), 1))[0]["exact"]
    assert not points(lp.elbow(rng.normal(size=(5, 4100)), 2))[0]["exact"]


@every_p
@given(
    arrays(
        float,
        st.tuples(st.integers(1, 40), st.integers(1, 3)),
        elements=st.integers(-3, 3),
        fill=st.nothing(),
    )
)
def test_the_curve_never_rises_and_is_zero_from_the_number_of_distinct_rows(p, rows):
    found, distinct = points(lp.elbow(rows, range(1, 11), p)), len(np.unique(rows, axis=0))
    assert (np.diff([x["cost"] for x in found]) <= 0).all()
    assert [x["cost"] == 0 for x in found] == [k >= distinct for k in range(1, 11)]
    assert found[0]["cost"] == pytest.approx(cluster_cost(rows, p), rel=1e-5)
    assert all(x["low"] <= x["cost"] <= x["high"] and sum(x["sizes"]) == len(rows) for x in found)


@every_p
@pytest.mark.parametrize(("n", "d"), [(30_000, 6), (120, 4100)])
def test_planted_clusters_are_estimated_and_suggested(rng, p, n, d):
    rows, labels = planted(rng, n, d, 3)
    curve = lp.elbow(rows, range(1, 7), p)
    assert curve.costs[1] == pytest.approx(cluster_cost(rows, p), rel=0.05)
    assert curve.costs[3] == pytest.approx(partition_cost(rows, labels, p), rel=0.05)
    assert curve.suggested_k == 3
    assert_allclose(points(curve)[2]["sizes"], n / 3, rtol=0.02)


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize(("n", "d"), [(20_000, 6), (60, 4100)])
@pytest.mark.slow
def test_costs_meet_eps_and_intervals_cover_nine_times_in_ten(rng, p, n, d):
    rows, labels = planted(rng, n, d, 3)
    truth = partition_cost(rows, labels, p)
    found = [points(lp.elbow(rows, 3, p, 0.1, seed))[0] for seed in range(30)]
    assert misses([x["cost"] for x in found], truth, eps=0.1) <= allowed_misses(30, 0.1)
    assert sum(not x["low"] <= truth <= x["high"] for x in found) <= allowed_misses(30, 0.1)
    assert np.median([x["high"] - x["low"] for x in found]) < 0.2 * truth


def test_the_estimate_removes_the_optimism_of_a_small_sample(rng):
    """200 rows for 10 centres fit about 5% too well."""
    rows, labels = planted(rng, 20_000, 40, 10)
    errors = [
        costs(rows, 10, seed=seed, coreset_size=200)[0] / partition_cost(rows, labels, 2) - 1
        for seed in range(12)
    ]
    assert abs(np.mean(errors)) < 0.015


@pytest.mark.slow
def test_the_interval_covers_the_cost_where_many_partitions_are_nearly_as_good(rng):
    rows = rng.normal(size=(8000, 30))
    truth = lp.elbow(rows, 4, coreset_size=8000).costs[4]
    found = [points(lp.elbow(rows, 4, eps=0.1, seed=seed))[0] for seed in range(20)]
    assert sum(not x["low"] <= truth <= x["high"] for x in found) <= allowed_misses(20, 0.1)


@pytest.mark.parametrize("p", [1.8, 2])
@pytest.mark.slow
def test_the_interval_covers_what_the_search_gains_from_the_noise_of_the_sketch(rng, p):
    rows = rng.normal(size=(300, 1500)).astype("f4")
    truth = lp.elbow(rows, 8, p).costs[8]
    found = [points(lp.elbow(rows, 8, p, seed=seed, width=256))[0] for seed in range(12)]
    assert np.mean([x["cost"] for x in found]) < truth
    assert sum(not x["low"] <= truth <= x["high"] for x in found) <= allowed_misses(12, 0.1)


def test_a_few_far_rows_are_found_and_shown_as_a_tiny_cluster(rng):
    rows, labels = planted(rng, 100_000, 4, 3)
    rows[500:504], labels[500:504] = rows[500:504] + 1e6, 3
    curve = lp.elbow(rows, range(1, 8), piece_bytes=200_000)
    assert curve.costs[4] == pytest.approx(partition_cost(rows, labels, 2), rel=0.05)
    assert points(curve)[3]["sizes"][-1] == pytest.approx(4, rel=0.3)


@every_p
@pytest.mark.parametrize("scale", [1e-100, 4, 1e100])
def test_costs_scale_with_the_pth_power(rng, p, scale):
    rows = planted(rng, 300, 2, 2)[0]
    assert_allclose(
        costs(rows * scale, [1, 2], p=p), np.multiply(costs(rows, [1, 2], p=p), scale**p), rtol=1e-4
    )


def test_weights_act_like_repeated_rows_and_inputs_are_untouched(rng):
    rows, counts = planted(rng, 60, 3, 3)[0], rng.integers(4, size=60)
    before = rows.copy()
    assert_allclose(
        costs(rows, [1, 3], p=1, weights=counts), costs(np.repeat(rows, counts, axis=0), [1, 3], p=1)
    )
    assert_array_equal(rows, before)


def test_noise_has_no_clear_k(rng):
    assert lp.elbow(rng.normal(size=(10_000, 10)), range(1, 11)).suggested_k is None


def test_the_seed_decides_the_curve(rng):
    rows = rng.normal(size=(10_000, 3))
    assert costs(rows, [2, 3], seed=1) == costs(rows, [2, 3], seed=1) != costs(rows, [2, 3], seed=2)


@pytest.mark.slow
@every_p
def test_the_paper_construction_runs_through_the_same_job(rng, p):
    rows, labels = planted(rng, 1500, 30, 3)
    found = [costs(rows, 3, p=p, eps=0.2, sketch="paper", seed=seed)[0] for seed in range(24)]
    assert misses(found, partition_cost(rows, labels, p), eps=0.2) <= allowed_misses(24, 0.1)
    assert np.mean(found) == pytest.approx(partition_cost(rows, labels, p), rel=0.08)


def test_the_exhaustive_solver_is_exact_up_to_its_limit_and_refuses_beyond(rng):
    rows, labels = planted(rng, 16, 3, 3)
    (point,) = points(lp.elbow(rows, 3, solver="exhaustive"))
    assert point["exact"]
    assert point["cost"] == pytest.approx(partition_cost(rows, labels, 2))
    with pytest.raises(lp.InputError, match="at most 16 distinct rows"):
        lp.elbow(rng.normal(size=(17, 3)), 3, solver="exhaustive")


def test_a_small_coreset_can_be_enumerated_as_in_the_paper(rng):
    rows = planted(rng, 3000, 2, 2)[0]
    one, two = points(lp.elbow(rows, [1, 2], solver="exhaustive", coreset_size=12))
    assert one["cost"] == pytest.approx(cluster_cost(rows, 2), rel=0.3)
    assert two["low"] < two["cost"] < two["high"] < one["cost"] / 20


@every_p
def test_centres_have_the_reported_cost(rng, p):
    rows = planted(rng, 20_000, 4, 4)[0]
    curve = lp.elbow(rows, [2, 4], p)
    assert centre_costs(rows, curve.centres(4), p).min(axis=1).sum() == pytest.approx(
        curve.costs[4], rel=0.02
    )
    with pytest.raises(lp.InputError, match="no k=3"):
        curve.centres(3)


def test_sketched_columns_point_to_assign_for_centres(rng):
    with pytest.raises(lp.InputError, match="assign"):
        lp.elbow(rng.normal(size=(20, 4100)), 2).centres(2)


def test_calinski_harabasz_is_reported_at_p_2_only():
    assert [x["calinski_harabasz"] for x in points(lp.elbow(PAIRS, [1, 2, 4]))] == [
        None,
        pytest.approx(50),
        None,
    ]
    assert points(lp.elbow(PAIRS, 2, p=1))[0]["calinski_harabasz"] is None


@pytest.mark.parametrize("form", [np.asarray, csr_array])
def test_scaling_matches_scaled_data_and_centres_keep_their_units(rng, form):
    rows = planted(rng, 200, 2, 2)[0] * [1, 1000]
    curve = lp.elbow(form(rows), [1, 2], standardize=True, piece_bytes=400)
    assert_allclose(list(curve.costs.values()), costs(rows / rows.std(axis=0), [1, 2]))
    assert_allclose(curve.centres(1)[0], rows.mean(axis=0))
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    assert_allclose(costs(form(rows), 1, normalize=True), cluster_cost(unit, 2))


def test_wide_intervals_name_the_setting_that_narrows_them(rng):
    assert (
        "`coreset_size`" in lp.elbow(rng.normal(size=(5000, 8)), 10, coreset_size=64).to_dict()["warnings"][0]
    )
    assert "`width`" in lp.elbow(planted(rng, 20, 4000, 2)[0], 1, width=128).to_dict()["warnings"][0]


def test_a_curve_shows_itself_as_json_a_frame_text_html_and_a_plot():
    from matplotlib.figure import Figure

    curve = lp.elbow(np.tile(PAIRS, (9, 1)), range(1, 6))
    assert json.loads(json.dumps(curve.to_dict(), allow_nan=False)) == curve.to_dict()
    assert curve.to_pandas().set_index("k")["cost"].to_dict() == curve.costs
    assert "Suggested k: 4" in repr(curve)
    assert "<svg" in curve._repr_html_()
    ax = curve.plot(Figure().subplots())
    assert list(ax.lines[0].get_ydata()) == list(curve.costs.values())
    assert ax.get_yscale() == "symlog"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p": 0.5}, "`p` must be between 1"),
        ({"p": float("nan")}, "`p` must be between 1"),
        ({"p": "2"}, "`p` must be a number"),
        ({"k": 0}, "`k` must be a whole number"),
        ({"k": 2.5}, "`k` must be a whole number"),
        ({"k": range(10**12)}, "`k` must be a whole number"),
        ({"k": []}, "`k` is empty"),
        ({"eps": 0}, "`eps` must be between"),
        ({"seed": -1}, "`seed` must be"),
        ({"sketch": "other"}, "fold, paper"),
        ({"solver": "other"}, "auto, exhaustive"),
        ({"coreset_size": 4}, "`coreset_size` must be"),
        ({"eps": 0.005, "sketch": "paper"}, "the limit is 8 GiB"),
        ({"normalize": True, "standardize": True}, "not both"),
        ({"weights": [0, 0, 0, 0]}, "no rows with a weight above 0"),
        ({"checkpoint": "folder"}, "needs data in files"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(lp.InputError, match=message):
        lp.elbow(PAIRS, **options)


def test_an_unknown_keyword_suggests_the_nearest():
    with pytest.raises(TypeError, match="did you mean 'columns'"):
        lp.elbow(PAIRS, colums=["x"])


def test_data_that_is_all_missing_is_refused():
    with pytest.raises(lp.InputError, match="no rows are left: 2 had missing"):
        lp.elbow([[1, np.nan], [np.inf, 2]], missing="drop")


def test_rows_that_are_all_kept_have_an_interval_unless_their_cost_is_exact(rng):
    rows = sparse.random(300, 20_000, 2e-3, "csr", random_state=rng)
    curves = [lp.elbow(rows, [1, 3, 6], seed=seed) for seed in range(10)]
    assert "exact" in repr(curves[0])
    best = {k: min(curve.costs[k] for curve in curves) for k in (1, 3, 6)}
    points = [point for curve in curves for point in curve.to_dict()["curve"]]
    assert all((point["low"] == point["high"]) == point["exact"] == (point["k"] == 1) for point in points)
    searched = [point for point in points if point["k"] > 1]
    assert np.mean([point["low"] <= best[point["k"]] <= point["high"] for point in searched]) >= 0.9


@pytest.mark.parametrize(("p", "far", "is_alone"), [(1.4, 400, True), (1.5, 100, False)])
def test_a_far_row_is_weighed_at_the_true_p(rng, p, far, is_alone):
    """At the nearer of p = 1 and p = 2, the best two clusters are other ones."""
    sides = np.arange(201) % 2
    rows = (10.0 * sides + rng.normal(0, 0.1, 201))[:, None]
    rows[-1] = far
    labels = (rows[:, 0] == far).astype(int) if is_alone else (rows[:, 0] > 5).astype(int)
    found = lp.elbow(rows, 2, p, na_values=[]).costs[2]
    assert found == pytest.approx(partition_cost(rows, labels, p), rel=1e-4)
