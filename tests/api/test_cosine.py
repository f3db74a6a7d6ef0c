"""metric="cosine": a row costs 1 - cos at a centre of length 1."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from exact import all_partitions
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import lpclust_dask as lp


def dense(rows):
    return rows.toarray() if sparse.issparse(rows) else np.asarray(rows, float)


def unit(rows):
    rows = dense(rows)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def partition_cost(rows, labels, weights=None):
    weights = np.ones(len(labels)) if weights is None else weights
    weighted = unit(rows) * weights[:, None]
    labels = np.asarray(labels)
    return weights.sum() - sum(np.linalg.norm(weighted[labels == c].sum(axis=0)) for c in set(labels))


def cost_at(rows, centres):
    return (1 - (unit(rows) @ dense(centres).T).max(axis=1)).sum()


def directions(rng, n, d, k, noise=0.4):
    """Return rows of very different lengths about k directions, and their labels."""
    labels = np.arange(n) % k
    rows = unit(rng.normal(size=(k, d)))[labels] + noise * rng.normal(size=(n, d)) / np.sqrt(d)
    return rows * rng.lognormal(0, 2, (n, 1)), labels


def test_two_pairs_at_right_angles():
    rows = [[3, 0], [0, 5], [-1, 0], [0, -2]]
    curve = lp.elbow(rows, [1, 2, 4], metric="cosine")
    assert curve.costs == pytest.approx({1: 4, 2: 4 - 2 * np.sqrt(2), 4: 0})
    assert_allclose(np.linalg.norm(curve.centres(1), axis=1), 1)  # though the rows cancel
    assert curve.to_dict()["metric"] == "cosine"


@given(st.integers(0, 2**32), st.integers(2, 7), st.booleans())
def test_few_rows_get_the_optimum(seed, n, is_sparse):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(n, 3))
    weights = rng.uniform(0.1, 5, n)
    data = sparse.hstack([sparse.csr_array(rows), sparse.csr_array((n, 5000))]).tocsr() if is_sparse else rows
    curve = lp.elbow(data, [1, 2, 3], metric="cosine", weights=weights)
    for point in curve.to_dict()["curve"]:
        best = min(partition_cost(rows, labels, weights) for labels in all_partitions(n, point["k"]))
        assert point["exact"]
        assert point["cost"] == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize(
    ("n", "d", "noise", "options"),
    [
        (300, 8, 0.3, {}),
        (30_000, 24, 0.5, {}),
        (30_000, 24, 1e-4, {}),
        (3000, 600, 1.0, {"width": 256, "eps": 0.2}),
        (3000, 600, 0.01, {"width": 256, "eps": 0.2}),
        (1000, 300, 0.5, {"sketch": "paper", "eps": 0.1}),
    ],
)
def test_the_curve_finds_planted_directions(rng, n, d, noise, options):
    rows, labels = directions(rng, n, d, 5, noise)
    curve = lp.elbow(rows, range(1, 9), metric="cosine", **options)
    tolerance = options.get("eps", 0.02)
    assert curve.suggested_k == 5
    assert curve.costs[5] == pytest.approx(partition_cost(rows, labels), rel=tolerance)
    assert curve.costs[1] == pytest.approx(partition_cost(rows, 0 * labels), rel=tolerance)
    assert curve.to_dict()["linear_estimate"]["cost"] == pytest.approx(curve.costs[1], rel=0.3)


def test_a_constant_column_is_part_of_the_direction(rng):
    angles = rng.uniform(0, 2 * np.pi, 500)
    rows = np.column_stack([np.cos(angles), np.sin(angles), np.ones(500)])
    curve = lp.elbow(rows, 4, metric="cosine")
    assert curve.costs[4] == pytest.approx(cost_at(rows, curve.centres(4)), rel=1e-3)


@pytest.mark.parametrize("refine", [0, 2])
@pytest.mark.parametrize("kind", ["dense", "sketched", "sparse"])
def test_labels_distances_and_cost_are_those_of_the_centres(rng, kind, refine):
    rows, labels = directions(rng, 600, 300 if kind == "sketched" else 10, 4)
    if kind == "sparse":
        sizes = np.abs(rows).mean(axis=1)[:, None]
        rare = sparse.random_array((600, 9000), density=5e-4, random_state=rng) * sizes
        rows = sparse.hstack([rows, rare], format="csr")
    result = lp.assign(rows, 4, metric="cosine", refine=refine, width=128)
    cosines = unit(rows) @ dense(result.centres).T
    assert_allclose(np.linalg.norm(dense(result.centres), axis=1), 1)
    assert_array_equal(result.labels, cosines.argmax(axis=1))
    assert_allclose(result.distances, 1 - cosines.max(axis=1), atol=1e-12)
    assert_allclose(result.model.transform(rows), 1 - cosines, atol=1e-12)
    assert result.cost == pytest.approx(partition_cost(rows, labels))


def test_it_is_not_k_means_on_normalized_rows(rng):
    """The wide cluster's mean is short, and so near rows that point more towards the tight one."""
    angles = np.concatenate([rng.normal(0, 0.01, 2000), rng.uniform(0.5, 3.5, 2000)])
    rows = np.column_stack([np.cos(angles), np.sin(angles)])
    means = lp.assign(rows, 2, normalize=True).centres
    assert lp.assign(rows, 2, metric="cosine").cost < 0.9999 * cost_at(rows, unit(means))


def test_in_shards(rng, small_tasks):
    rows, labels = directions(rng, 30_000, 12, 300, noise=0.05)
    result = lp.assign(rows.astype("f4"), 300, metric="cosine")
    assert small_tasks == [[300]]
    assert_allclose(np.linalg.norm(result.centres, axis=1), 1)
    assert_allclose(np.linalg.norm(result.curve.centres(300), axis=1), 1)
    assert result.cost == pytest.approx(partition_cost(rows, labels), rel=0.02)
    assert result.estimate == pytest.approx(result.cost, rel=0.02)


def test_a_normalized_summary_serves(rng):
    rows, _ = directions(rng, 20_000, 8, 4)
    summary = lp.summarize(rows, 6, normalize=True)
    assert lp.elbow(summary, metric="cosine").costs == lp.elbow(rows, range(1, 7), metric="cosine").costs
    result = lp.assign(rows, 4, summary=summary, metric="cosine")
    assert result.cost == pytest.approx(cost_at(rows, result.centres))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "cosine", "p": 1}, "p=1"),
        ({"metric": "cosine", "standardize": True}, "`standardize`"),
        ({"metric": "cosine", "normalize": False}, "`normalize=False`"),
        ({"metric": "euclidean"}, "`metric` must be lp or cosine"),
    ],
)
@pytest.mark.parametrize("function", [lp.elbow, lp.assign])
def test_settings_that_clash_are_named(function, options, message):
    with pytest.raises(lp.InputError, match=message):
        function(np.eye(3), 2, **options)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (np.eye(3), {}, "summarize the data with it too"),
        (np.eye(3), {"normalize": True, "p": 1}, "p=1"),
        (np.eye(4, 3), {"normalize": True}, "rows of zeros"),
    ],
)
def test_a_summary_that_cannot_serve_is_refused(rows, options, message):
    summary = lp.summarize(rows, **options)
    with pytest.raises(lp.InputError, match=message):
        lp.elbow(summary, metric="cosine")
    with pytest.raises(lp.InputError, match=message):
        lp.assign(rows, 2, summary=summary, metric="cosine")


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_row_of_zeros_is_missing(form):
    rows = form(np.array([[1.0, 0], [np.nan, 1], [0, 0], [0, 2]]))
    with pytest.raises(lp.InputError, match=r"row 2\b.*all zeros.*missing"):
        lp.elbow(rows[[0, 2, 3]], metric="cosine")
    result = lp.assign(rows, 2, metric="cosine", missing="drop", weights=[2, 1, 1, 1])
    assert (result.n, result.dropped, result.labels.tolist()) == (2, 2, [0, -1, -1, 1])
    assert result.model.predict(rows, missing="drop").tolist() == [0, -1, -1, 1]
    with pytest.raises(lp.InputError, match="all zeros"):
        result.model.predict([0, 0])


def test_given_centres_become_directions():
    model = lp.Model([[10, 0], [0, 0.1]], metric="cosine")
    assert model.centres.tolist() == [[1, 0], [0, 1]]
    assert model.predict([[0.2, 0.1], [50, 60]]).tolist() == [0, 1]
    assert lp.assign([[3, 4]], centres=[[10, 0]], metric="cosine").cost == pytest.approx(0.4)
    with pytest.raises(lp.InputError, match="centre 1 is all zeros"):
        lp.Model([[1, 0], [0, 0]], metric="cosine")
    with pytest.raises(lp.InputError, match="fitted with the metric 'cosine'"):
        lp.assign([[3, 4]], centres=model, metric="lp")


def test_a_saved_model_keeps_its_metric(rng, tmp_path):
    rows, _ = directions(rng, 100, 4, 2)
    result = lp.assign(rows, 2, tmp_path / "cosine", metric="cosine")
    for model in lp.load(tmp_path / "cosine"), pickle.loads(pickle.dumps(result.model)):
        assert lp.assign(rows, centres=model).cost == result.cost


def test_a_saved_model_of_version_2_opens():
    model = lp.load(Path(__file__).parents[1] / "saved/clusters-v2")
    assert (model.metric, model.columns) == ("cosine", ("x", "y"))
    assert_allclose(model.transform([[3, 4]]), [[0.4, 0.2]])


def test_the_estimator(rng):
    rows, labels = directions(rng, 400, 6, 3)
    fitted = pickle.loads(pickle.dumps(lp.Clusterer(3, metric="cosine").fit(rows)))
    assert fitted.inertia_ == pytest.approx(partition_cost(rows, labels))
    assert fitted.score(rows) == pytest.approx(-fitted.inertia_)
    assert_allclose(fitted.transform(rows), 1 - unit(rows) @ fitted.cluster_centers_.T, atol=1e-12)


def test_a_wide_sample_of_weak_clusters_finds_what_k_means_finds(rng):
    """Such rows are searched on a few directions, in which they no longer have length 1."""
    rows = (0.3 * rng.normal(size=(8, 256))[np.arange(9000) % 8] + rng.normal(size=(9000, 256))).astype("f4")
    by_means = lp.assign(rows, 8, normalize=True).centres
    expected = lp.assign(rows, centres=by_means, metric="cosine").cost
    assert lp.assign(rows, 8, metric="cosine").cost == pytest.approx(expected, rel=1e-3)
