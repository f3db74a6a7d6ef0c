"""Clusterer.partial_fit: all batches count, whatever their order, and the clusters keep their numbers."""

import copy
import io
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

import lpclust_dask as lp


def planted(rng, k, n=3000, d=8):
    """Return rows that are sorted by cluster, and their labels."""
    labels = np.sort(rng.integers(k, size=n))
    return 20 * rng.normal(size=(k, d))[labels] + rng.normal(size=(n, d)), labels


def fed(estimator, rows, batches):
    for batch in np.array_split(np.arange(rows.shape[0]), batches):
        estimator.partial_fit(rows[batch])
    return estimator


def are_same_clusters(found, labels):
    return len(set(zip(found, labels, strict=True))) == len(set(found)) == len(set(labels))


def test_single_rows_add_up():
    online = fed(lp.Clusterer(2), np.array([[0], [2], [100], [4], [102]]), 5)
    assert sorted(online.cluster_centers_.tolist()) == [[2], [101]]
    assert (online.inertia_, len(online.labels_)) == (1, 1)


@pytest.mark.parametrize("settings", [{}, {"p": 1}, {"metric": "cosine"}, {"n_clusters": "auto"}])
@pytest.mark.slow
def test_sorted_batches_end_at_the_planted_clusters(rng, settings):
    rows, labels = planted(rng, 6)
    online = fed(lp.Clusterer(**{"n_clusters": 6} | settings), rows, 12)
    assert are_same_clusters(online.predict(rows), labels)


@pytest.mark.slow
def test_the_order_matters_little_where_there_are_no_clusters(rng):
    rows = rng.normal(size=(20_000, 6))
    whole = lp.Clusterer(12).fit(rows).inertia_
    for ordered in rows, rows[rows[:, 0].argsort()]:
        assert -fed(lp.Clusterer(12), ordered, 20).score(rows) < 1.03 * whole


@pytest.mark.slow
def test_the_numbers_are_stable_between_calls(rng):
    rows = rng.normal(size=(30_000, 6))
    online = lp.Clusterer(10).partial_fit(rows[:10_000])
    for batch in np.array_split(rows[10_000:], 10):
        before = online.predict(rows)
        assert np.mean(online.partial_fit(batch).predict(rows) == before) > 0.8


def test_a_new_cluster_gets_the_next_number_when_k_is_suggested(rng):
    rows, labels = planted(rng, 5)
    online = lp.Clusterer().partial_fit(rows[labels < 4])
    before = online.labels_
    online.partial_fit(rows[labels == 4])
    assert_array_equal(online.predict(rows), np.append(before, np.full(np.sum(labels == 4), 4)))


def test_no_clear_k_is_said(rng, caplog):
    assert lp.Clusterer().partial_fit(rng.normal(size=(500, 3))).n_clusters_ == 1
    assert "no clear k up to 20 in the rows so far" in caplog.text


def test_it_goes_on_from_a_fit_and_a_fit_starts_again():
    online = lp.Clusterer(2).fit([[0], [0], [0], [100]]).partial_fit([[4], [102]])
    assert online.cluster_centers_.tolist() == [[1], [101]]
    assert online.fit([[7], [7], [9]]).partial_fit([[9]]).cluster_centers_.tolist() == [[7], [9]]


def test_it_goes_on_after_pickling(rng):
    rows, _ = planted(rng, 3)
    online = lp.Clusterer(3).partial_fit(rows[::2])
    twin = pickle.loads(pickle.dumps(online))
    clone = copy.deepcopy(online)
    centres = online.partial_fit(rows[1::2]).cluster_centers_
    assert_allclose(twin.partial_fit(rows[1::2]).cluster_centers_, centres)
    assert_array_equal(clone.partial_fit(rows[1::2]).cluster_centers_, centres)
    assert clone.curve_.costs == online.curve_.costs


@pytest.mark.parametrize("settings", [{}, {"p": 1}, {"metric": "cosine"}, {"n_clusters": "auto"}])
@pytest.mark.parametrize("form", ["dense", "repeated", "sparse"])
def test_a_pickle_holds_no_row(rng, settings, form):
    values, labels = planted(rng, 4, n=300)
    values /= np.linalg.norm(values, axis=1, keepdims=True)
    rows = np.tile(values, (5, 1)) if form == "repeated" else values
    if form == "sparse":
        rows = sparse.hstack([rows, sparse.csr_array((300, 10**5))], "csr")
    fitted = lp.Clusterer(**{"n_clusters": 4} | settings).partial_fit(rows)
    streams = []

    class Looking(pickle.Pickler):
        def persistent_id(self, value):
            if isinstance(value, lp.Stream):
                streams.append(value)

    content = io.BytesIO()
    Looking(content).dump(fitted)
    twin = pickle.loads(content.getvalue())
    (stream,) = streams
    kept = stream.summary().state.coreset.points[:, :8]
    assert cdist(kept.toarray() if form == "sparse" else kept, values).min() > 1e-3
    assert not any(row.tobytes() in pickle.dumps(twin) for row in values[::10])
    assert are_same_clusters(twin.partial_fit(rows[:20]).predict(rows[:300]), labels)


def test_pickling_after_each_small_batch_keeps_what_was_learnt(rng):
    rows, labels = planted(rng, 6, n=240)
    online = lp.Clusterer(6)
    for batch in np.array_split(rows, 40):
        online = pickle.loads(pickle.dumps(online.partial_fit(batch)))
    assert are_same_clusters(online.predict(rows), labels)


def test_it_goes_on_from_centres_that_were_edited():
    online = lp.Clusterer(2).partial_fit([[0], [2], [4], [100]])
    online.cluster_centers_ = online.cluster_centers_[::-1].copy()
    assert online.partial_fit([[102]]).cluster_centers_.tolist() == [[101], [2]]


@pytest.mark.parametrize("is_sparse", [False, True])
def test_wide_rows_give_their_centres(rng, is_sparse):
    rows, labels = planted(rng, 3, n=150, d=20 if is_sparse else 3000)
    if is_sparse:
        rows = sparse.hstack([rows, sparse.csr_array((150, 10**6))], "csr")
    assert are_same_clusters(fed(lp.Clusterer(3), rows, 3).predict(rows), labels)


def test_a_frame_with_a_column_of_weights():
    frame = pd.DataFrame({"x": [0.0, 4.0], "w": [3.0, 1.0]})
    online = lp.Clusterer(1).partial_fit(frame, sample_weight="w").partial_fit(frame + 1, sample_weight="w")
    assert_allclose(online.cluster_centers_, [[1.8]])


def test_a_refused_batch_changes_nothing():
    online = lp.Clusterer(1, metric="cosine").partial_fit([[1, 0]])
    for batch, message in (
        ([[5, 5], [0, 0]], "all zeros"),
        ([[1, 2, 3]], "features"),
        (da.ones((2, 2)), "`fit`"),
    ):
        with pytest.raises(ValueError, match=message):
            online.partial_fit(batch)
    assert_allclose(online.partial_fit([[2, 0]]).cluster_centers_, [[1, 0]])
    with pytest.raises(lp.InputError, match="parameters have changed"):
        online.set_params(n_clusters=2).partial_fit([[0, 1]])
