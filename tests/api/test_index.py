"""`index`, as faiss opens and searches it."""

import sys

import faiss
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import lpclust_dask as lp


@pytest.mark.parametrize("metric", ["lp", "cosine"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, pd.DataFrame])
def test_every_row_is_in_its_nearest_list(rng, tmp_path, metric, form):
    rows = (rng.normal(size=(3000, 16)) * rng.lognormal(0, 0.3, (3000, 1))).astype("f4")
    lp.index(form(rows), 16, tmp_path / "ivf", metric=metric, piece_bytes=50_000)
    index = faiss.read_index(str(tmp_path / "ivf"))
    assert (index.ntotal, index.nlist) == (3000, 16)
    vectors = rows / np.linalg.norm(rows, axis=1, keepdims=True) if metric == "cosine" else rows
    assert np.mean(index.search(vectors, 1)[1][:, 0] == np.arange(3000)) > 0.999  # with one list probed
    index.nprobe = 16
    exact = faiss.knn(vectors[:50], vectors, 5, index.metric_type)[0]
    assert_allclose(index.search(vectors[:50], 5)[0], exact, rtol=1e-3, atol=1e-4)


def test_no_list_is_empty_and_a_hit_gives_the_rows_id(rng):
    rows = rng.normal(size=(3000, 16)).astype("f4")
    rows[1500:] = rows[0]
    ids = 5000 + 7 * rng.permutation(len(rows))
    index = lp.index(pd.DataFrame({"key": ids.astype(str), "v": list(rows)}), 50, id="key")
    assert index.nlist == 50 and all(map(index.invlists.list_size, range(50)))
    assert_array_equal(index.search(rows[1:500], 1)[1][:, 0], ids[1:500])


def test_rows_that_are_too_much_alike_give_fewer_lists(caplog):
    index = lp.index(np.r_[np.eye(3).repeat(10, axis=0), [[np.nan] * 3]], 5, missing="drop")
    assert (index.ntotal, index.nlist) == (30, 3)
    assert "too much alike" in caplog.text and "Dropped 1 row" in caplog.text


def test_only_an_index_is_replaced_and_only_if_that_is_asked(tmp_path):
    lp.index(np.eye(4), 2, tmp_path / "ivf")
    with pytest.raises(lp.InputError, match="already holds an index"):
        lp.index(np.eye(4), 3, tmp_path / "ivf")
    lp.index(np.eye(4), 3, tmp_path / "ivf", overwrite=True)
    assert faiss.read_index(str(tmp_path / "ivf")).nlist == 3
    np.save(tmp_path / "rows.npy", np.eye(4))
    with pytest.raises(lp.InputError, match="is not an index"):
        lp.index(tmp_path / "rows.npy", 2, tmp_path / "rows.npy", overwrite=True)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (pd.DataFrame({"x": [1.0, 2], "name": ["a", "b"]}), {"id": "name"}, "whole number .* 'name'"),
        (pd.DataFrame({"x": [1.0, 2], "key": [1, -1]}), {"id": "key"}, "other than -1"),
        ([[1.0]], {}, "at most the number of rows"),
        ([[1.0], [1e30]], {}, "float32"),
        (np.array([[1.0], [1e30]], "f4"), {}, "float32"),
        (sparse.csr_array((10**5, 10**8)), {}, "the index needs 40000.0 GB"),
    ],
)
def test_what_faiss_cannot_hold_is_refused(tmp_path, data, options, cause):
    with pytest.raises(lp.InputError, match=cause):
        lp.index(data, 2, tmp_path / "new/ivf", **options)
    assert not list(tmp_path.iterdir())


def test_without_faiss_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "faiss", None)
    with pytest.raises(lp.InputError, match="pip install 'faiss-cpu"):
        lp.index(np.eye(4), 2)
