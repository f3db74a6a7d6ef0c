"""The suggested k and what shows it, from data to words and pictures."""

import json
import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_breast_cancer, load_iris, load_wine

import lpclust_dask as lp
from lpclust_dask.cli.tables import print_curve
from lpclust_dask.display import plot, wording


def blobs(rng, centres, n):
    centres = np.array(centres, float)
    return centres[np.arange(n) % len(centres)] + rng.normal(size=(n, centres.shape[1]))


@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_blobs_that_touch_are_named_and_their_silhouette_is_that_of_all_rows(rng, p):
    rows = blobs(rng, [[0, 0], [4.2, 0]], 20_000)
    curve = lp.elbow(rows, range(1, 5), p=p)
    result = curve.to_dict()
    assert (result["suggested_k"], result["evidence"]["rule"]) == (2, "valleys")
    assert "the density dips" in repr(curve).lower()
    assert result["curve"][0]["silhouette"] is None
    for point in result["curve"][1:]:
        distances = np.sort(cdist(rows, curve.centres(point["k"]), "minkowski", p=p), axis=1)
        assert point["silhouette"] == pytest.approx(1 - np.mean(distances[:, 0] / distances[:, 1]), abs=0.015)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("load", "levels"), [(load_wine, [3]), (load_iris, [2, 3])])
def test_public_tables_get_their_classes(load, levels, seed):
    result = lp.elbow(load().data, range(1, 11), standardize=True, seed=seed).to_dict()
    assert [result["suggested_k"], *result["runners_up"]][: len(levels)] == levels
    assert all(result["curve"][k - 1]["stability"] > 0.8 for k in levels)


def test_classes_with_no_dip_between_them_are_the_best_candidate():
    result = lp.elbow(load_breast_cancer().data, range(1, 11), standardize=True).to_dict()
    assert (result["suggested_k"], result["candidates"][0]) == (None, 2)
    assert "stable segments at k=2" in wording.verdict(result)


def test_stable_clusters_of_few_rows_are_named_though_one_pair_touches(rng):
    curve = lp.elbow(blobs(rng, [[0, 0], [3.5, 0], [0, 7], [7, 7], [14, 3]], 100), range(1, 11))
    assert curve.suggested_k == 5
    stability = curve.to_pandas()["stability"]
    assert stability[4] > 0.8 and np.isnan(stability[0])
    assert f"  {stability[4]:.2f}  " in repr(curve).splitlines()[5]


def test_a_uniform_square_has_stable_segments_but_no_k(rng):
    result = lp.elbow(rng.random((2000, 2)), range(1, 11)).to_dict()
    assert (result["suggested_k"], result["candidates"][0]) == (None, 4)
    assert re.search(
        r"stable segments at k=4\b.*, which removes? 7[456]%.* of cost\(1\)", wording.verdict(result)
    )


def test_noise_has_no_stable_segments(rng):
    result = lp.elbow(rng.normal(size=(500, 6)), range(1, 16)).to_dict()
    assert all(result["curve"][k - 1]["stability"] < 0.8 for k in result["candidates"])
    assert "None of the ks that were tested gives stable segments." in wording.verdict(result)


def test_weights_shape_the_clusters(rng):
    rows = rng.uniform([-5, -3], [5, 3], (4000, 2))
    weights = np.exp(-((np.abs(rows[:, 0]) - 2.2) ** 2 + rows[:, 1] ** 2) / 2)
    assert lp.elbow(rows, range(1, 5)).suggested_k is None
    assert lp.elbow(rows, range(1, 5), weights=weights).suggested_k == 2


def test_topics_are_named_from_sparse_counts_whose_columns_are_sketched(rng):
    topics = rng.choice(3, 600, p=[0.6, 0.3, 0.1])
    words = np.c_[
        rng.integers(20_000, size=(600, 40)), 30 * topics[:, None] + rng.integers(30, size=(600, 40))
    ]
    rows = sparse.csr_array((np.ones(words.size), (np.arange(600).repeat(80), words.ravel())), (600, 20_000))
    assert lp.elbow(rows, range(1, 6), width=512).suggested_k == 3


@pytest.mark.parametrize("kind", ["counts", "one long axis", "few rows"])
def test_data_without_clusters_gets_weak_candidates_and_no_call_for_a_longer_range(rng, kind):
    rows, last = {
        "counts": (rng.poisson(5, (400, 1)), 20),
        "one long axis": (np.c_[20 * rng.random(1000), rng.normal(size=(1000, 200))], 5),
        "few rows": (rng.normal(size=(40, 10)), 10),
    }[kind]
    result = lp.elbow(rows, range(1, last + 1)).to_dict()
    assert (result["suggested_k"], result["range_too_short"], result["look_next"]) == (None, False, None)
    assert "No clear k. Weak candidate" in wording.verdict(result)


def test_nested_clusters_show_both_levels(rng):
    centres = np.repeat(40 * np.eye(12)[:3], 3, axis=0) + 12 * np.eye(12)[3:]
    result = lp.elbow(blobs(rng, centres, 900), range(1, 12)).to_dict()
    assert {result["suggested_k"], *result["runners_up"]} >= {3, 9}  # parting one group is a level too


def test_a_short_range_and_a_coarse_grid_say_where_to_look(rng):
    rows = blobs(rng, 12 * np.eye(12), 1200)
    short = lp.elbow(rows, range(1, 7))
    assert (short.suggested_k, short.to_dict()["range_too_short"]) == (None, True)
    assert "past k=6" in repr(short)
    coarse = lp.elbow(rows, [4, 8, 16])
    low, high = coarse.to_dict()["look_next"]
    assert coarse.suggested_k is None and low < 12 < high
    assert f"`k=range({low}, {high + 1})`" in repr(coarse)


@pytest.mark.parametrize("d", [1, 2, 5])
def test_the_figure_shows_the_curve_the_silhouettes_and_the_clusters(rng, d):
    curve = lp.elbow(blobs(rng, 20 * np.arange(3)[:, None] * np.ones(d), 300), range(1, 6))
    costs, silhouettes, stabilities, rows = curve.figure().axes
    assert list(costs.lines[0].get_ydata()) == list(curve.costs.values())
    assert list(silhouettes.lines[0].get_ydata()[1:]) == [
        x["silhouette"] for x in curve.to_dict()["curve"][1:]
    ]
    assert stabilities.lines[0].get_ydata()[2] == 1
    colours = rows.collections[0].get_facecolors() if d > 1 else [bar.get_facecolor() for bar in rows.patches]
    assert len(np.unique(colours, axis=0)) == 3
    assert len(curve.plot(Figure().subplots()).figure.axes) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("error", "ignore::DeprecationWarning:(matplotlib|pyparsing)")
@pytest.mark.parametrize("d", [1, 2, 5])
@pytest.mark.parametrize(
    ("dtype", "unit", "constant"),
    [
        (np.float64, 1e138, None),
        (np.float64, 1e-100, None),
        (np.float64, 1, 1e140 / 3),
        (np.float32, 1e36, None),
        (np.float32, 1e-30, None),
        (np.float32, 1, 1e37 / 3),
    ],
)
def test_the_figure_shows_the_clusters_at_any_scale(rng, d, dtype, unit, constant):
    rows = unit * blobs(rng, 20 * np.arange(3)[:, None] * np.ones(d), 300)
    if constant:
        rows = np.c_[rows, np.full(300, constant)]
    figure = lp.elbow(rows.astype(dtype), range(1, 5)).figure()
    assert plot.rendered(figure, "svg")
    ax = figure.axes[3]
    if rows.shape[1] == 1:
        places = np.array([bar.get_x() for bar in ax.patches if bar.get_height()])
    else:
        points = np.asarray(ax.collections[0].get_offsets())
        assert np.isfinite(points).all()
        places = points[:, 0]
    gaps = np.diff(np.sort(places))
    assert (gaps > 0.2 * np.ptp(places)).sum() == 2


def test_one_column_may_have_more_clusters_than_there_are_colours(rng):
    bars = lp.elbow(rng.normal(size=(300, 1)), 25).figure().axes[3].patches
    assert len({bar.get_facecolor() for bar in bars}) > 10


@pytest.mark.parametrize("rows", [np.ones((1, 3)), np.ones((9, 2)), np.eye(2)], ids=["one", "equal", "two"])
def test_the_least_data_still_shows_itself(rows):
    curve = lp.elbow(rows, range(1, 4))
    assert json.loads(json.dumps(curve.to_dict(), allow_nan=False))["suggested_k"] is None
    assert "No clear k" in curve._repr_html_()


def long_result(ks, best):
    rest = {"exact": False, "sizes": [9], "silhouette": 0.1, "stability": None}
    points = [{"k": k, "cost": k**-0.2, "low": k**-0.21, "high": k**-0.19} | rest for k in ks]
    evidence = {"rule": "bend", "bend": 7.0, "valley_depth": None}
    return lp.elbow(np.eye(3), 1).to_dict() | {
        "curve": points,
        "cost_of_one": 1,
        "suggested_k": best,
        "evidence": evidence,
    }


def test_without_a_clear_k_the_verdict_says_where_the_cost_reaches_given_shares():
    said = wording.verdict(long_result(range(1, 41), None))
    assert said.endswith("reaches 90% at k=2, 75% at k=5, 50% at k=32.")  # k ** -0.2


def test_a_long_table_is_abridged_around_the_suggestion(capsys):
    result = long_result(range(1, 1001), 437)
    ks = [int(row[0]) for row in wording.table(result)[1:]]
    assert len(ks) < 40 and {1, 2, 436, 437, 438, 1000} <= set(ks)
    print_curve(result, 1)
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[1] for line in lines if line.startswith("*")] == ["437"]
    assert any(f"shows {len(ks)} of the 1,000 ks" in line for line in lines)


@pytest.mark.parametrize(
    ("ks", "scale"),
    [
        (range(1, 21), "linear"),
        (range(10, 201, 10), "linear"),
        (range(1, 1001), "log"),
        ([10, 30, 100, 300, 1000], "log"),
    ],
)
def test_many_or_far_apart_ks_get_a_log_axis(ks, scale):
    assert plot.draw(long_result(ks, 10), Figure().subplots()).get_xscale() == scale


@pytest.mark.slow
@pytest.mark.parametrize("last", [53, 90])
def test_the_suggestion_does_not_follow_the_runs_of_the_search(rng, last):
    sizes = 1 / np.arange(1, 36)
    topics = 0.3**0.5 * rng.normal(size=(35, 384))[rng.choice(35, 20_000, p=sizes / sizes.sum())]
    rows = (topics + 0.7**0.5 * rng.normal(size=topics.shape)).astype("f4")
    assert lp.elbow(rows, range(1, last + 1)).suggested_k == 35
