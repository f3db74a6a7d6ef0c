import json

import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from reading import POINTS, batches, refusal, rows, saved, write

from lpclust_dask.sources.formats import npy, npz

X = np.array(POINTS)


@pytest.mark.parametrize("dtype", ["<f8", ">f8", ">f4", "f2", "u1", ">i4", "?"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_npy_and_npz_in_any_order_and_type(tmp_path, rng, monkeypatch, dtype, order):
    monkeypatch.setattr(npy, "BATCH_VALUES", 50)
    monkeypatch.setattr(npz, "BATCH_VALUES", 50)
    points = rng.integers(0, 99, (101, 3)).astype(dtype, order=order)
    path = write(tmp_path / "t.npy", saved(np.save, points))
    assert rows(path) == rows(path, piece_bytes=150) == points.tolist()
    assert rows(write(tmp_path / "t.npz", saved(np.savez_compressed, points))) == points.tolist()


def test_one_axis_is_one_column(tmp_path):
    assert rows(write(tmp_path / "t.npy", saved(np.save, [1, 2]))) == [[1], [2]]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (saved(np.save, X)[:-1], "truncated"),
        (saved(np.save, X) * 2, "takes 192 bytes"),
        (saved(np.save, X).replace(b"(4, 2), }" + b" " * 9, b"(4000000000, 2), }"), "truncated"),
        (saved(np.save, np.array([print])), "type object"),
        (saved(np.save, X + 1j), "complex"),
        (saved(np.save, np.zeros((2, 2, 2))), "reshape"),
        (saved(np.save, np.zeros((2, 0))), "0 columns"),
        (b"1,2\n3,4\n5,6\n", "another format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_npy(tmp_path, content, words):
    assert words in refusal(write(tmp_path / "t.npy", content))


def test_widths_must_agree_and_names_are_refused(tmp_path):
    np.save(tmp_path / "1.npy", X)
    assert "`weights` needs named columns" in refusal(tmp_path, weights="w")
    np.save(tmp_path / "2.npy", X.T)
    assert "2.npy has 4 columns" in refusal(tmp_path)


def test_files_that_each_hold_one_row(tmp_path):
    for number, point in enumerate(POINTS):
        np.save(tmp_path / f"{number}.npy", point)
    assert '`format="npy-rows"`' in refusal(tmp_path)
    assert len(rows(tmp_path, format="npy")) == 8
    np.save(tmp_path / "3.npy", POINTS[3:])
    assert rows(tmp_path, format="npy-rows") == POINTS
    assert batches(tmp_path, format="npy-rows", keep="file")[2].kept["file"][0].as_py().endswith("/2.npy")
    np.save(tmp_path / "4.npy", X)
    assert "4.npy has shape (4, 2)" in refusal(tmp_path, format="npy-rows")


def test_one_of_several_arrays_must_be_named(tmp_path):
    np.savez(tmp_path / "t.npz", points=X, labels=[0, 1, 1, 0])
    assert "points, labels" in refusal(tmp_path)
    assert rows(tmp_path, columns=("points",)) == POINTS


@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_matrix, sp.csc_array, sp.coo_array, sp.coo_matrix])
def test_sparse_npz(tmp_path, rng, monkeypatch, form):
    monkeypatch.setattr(npz, "BATCH_VALUES", 20)
    points = rng.integers(1, 9, (50, 30)) * (rng.random((50, 30)) < rng.random((50, 1)) - 0.3)
    sp.save_npz(tmp_path / "t.npz", form(points))
    assert rows(tmp_path) == points.tolist()


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize(
    "fault",
    [
        {"indices": [0, 2]},
        {"indices": [0, -1]},
        {"indices": [0, 2**32]},
        {"indices": [0.0, 1.0]},
        {"indptr": [0, 3, 2]},
        {"indptr": [0, 1, 9]},
        {"indptr": [0, 2]},
        {"data": [1.0]},
        {"data": np.array([print, print])},
    ],
    ids=str,
)
def test_sparse_structure_is_not_trusted(tmp_path, form, fault):
    arrays = {"format": form, "shape": [2, 2], "data": [1.0, 2.0], "indices": [0, 1], "indptr": [0, 1, 2]}
    np.savez(tmp_path / "t.npz", **arrays | fault)
    assert "t.npz" in refusal(tmp_path)


@pytest.mark.parametrize("name", ["t.svm", "t.txt", "t"])
@pytest.mark.parametrize("piece_bytes", [1000, 9])
def test_svmlight(tmp_path, name, piece_bytes):
    content = "# about\n+1 qid:3 7:2.5 1:-1e1 # why\r\n-1\n\n1,2 0:3\t1073741823:4"
    found = sp.vstack(
        [batch.rows for batch in batches(write(tmp_path / name, content), piece_bytes=piece_bytes)]
    )
    assert found.shape == (3, 2**30) and found.indptr.tolist() == [0, 2, 2, 4]
    assert (found.indices.tolist(), found.data.tolist()) == ([1, 7, 0, 2**30 - 1], [-10, 2.5, 3, 4])


@pytest.mark.parametrize(
    "line", ["1 2", "1 2:", "1 2:x", "1 -2:1", "1 2:1:3", "1 2:1 2:1", "1 1073741824:1", "1 2:nan"]
)
def test_bad_svmlight(tmp_path, line):
    assert "t.svm, row 2" in refusal(write(tmp_path / "t.svm", f"0 1:1\n{line}\n"))


@pytest.mark.parametrize("version", [2, 3])
def test_zarr(tmp_path, rng, version):
    points = rng.normal(size=(50, 4))
    path = tmp_path / "t.zarr"
    zarr.create_array(path, name="x", data=points, chunks=(8, 3), zarr_format=version)
    assert rows(path) == rows(path / "x", piece_bytes=600) == points.tolist()
    assert len(batches(path, piece_bytes=600)) == 4
    zarr.create_array(path, name="y", data=points, zarr_format=version)
    assert "x, y" in refusal(path)
    assert "absent.zarr" in refusal(tmp_path / "absent.zarr")


def test_zarr_never_unpickles(tmp_path):
    zarr.save_array(tmp_path / "t.zarr", X, zarr_format=2)
    path = tmp_path / "t.zarr/.zarray"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"filters": [{"id": "pickle"}]}))
    assert "pickle" in refusal(tmp_path / "t.zarr").replace(str(tmp_path), "")
