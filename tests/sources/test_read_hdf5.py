import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from reading import POINTS, batches, refusal, rows, write

from lpclust_dask.sources.formats import matrices

X = np.array(POINTS)


def anndata(path, points, form, **faults):
    with h5py.File(path, "w") as file:
        file.attrs["encoding-type"] = "anndata"
        matrix = sp.csr_array(points).asformat(form)
        group = file.create_group("X")
        group.attrs.update({"encoding-type": f"{form}_matrix", "shape": points.shape})
        group.update({"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr} | faults)
        file["obsm/X_pca"] = points[:, :1]
        file["obs/age"] = np.arange(len(points))
    return path


@pytest.mark.parametrize(
    "storage", [{}, {"chunks": (8, 2), "compression": "gzip"}, {"dtype": ">f2"}], ids=str
)
def test_dense_data_is_shared_by_rows(tmp_path, rng, monkeypatch, storage):
    monkeypatch.setattr(matrices, "BATCH_VALUES", 30)
    points = rng.integers(0, 99, (101, 3))
    with h5py.File(tmp_path / "t", "w") as file:
        file.create_dataset("a/points", data=points, **storage)
        file["labels"] = np.arange(101)
    assert rows(tmp_path) == rows(tmp_path, piece_bytes=2000) == points.tolist()
    assert len({batch.source_id for batch in batches(tmp_path, piece_bytes=2000)}) > 1


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_anndata(tmp_path, rng, monkeypatch, form):
    monkeypatch.setattr(matrices, "BATCH_VALUES", 20)
    points = rng.integers(1, 9, (50, 30)) * (rng.random((50, 30)) < 0.2)
    path = anndata(tmp_path / "t.h5ad", points, form)
    assert rows(path, piece_bytes=5000) == points.tolist()
    assert rows(path, columns="obsm/X_pca") == points[:, :1].tolist()
    assert "it has X, obsm/X_pca" in refusal(path, columns="X_pca")


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize(
    "fault", [{"indices": [0, 2]}, {"indptr": [0, 3, 2]}, {"indptr": [0, 2]}, {"data": [1]}], ids=str
)
def test_sparse_structure_is_not_trusted(tmp_path, form, fault):
    assert "t.h5ad" in refusal(anndata(tmp_path / "t.h5ad", np.eye(2), form, **fault))


def test_doubtful_files_are_refused(tmp_path):
    def saved(**arrays):
        with h5py.File(tmp_path / "t.h5", "w") as file:
            file.update(arrays)
        return tmp_path / "t.h5"

    assert "test, train; name one with `columns`" in refusal(saved(train=X, test=X))
    assert "reshape" in refusal(saved(pictures=np.ones((4, 2, 2)), labels=[1, 2, 3, 4]))
    assert "truncated" in refusal(write(tmp_path / "cut.h5", saved(x=X).read_bytes()[:-9]))
    assert "link to another file" in refusal(saved(x=X, y=h5py.ExternalLink("other.h5", "x")), columns="y")
    with h5py.File(tmp_path / "virtual.h5", "w") as file:
        layout = h5py.VirtualLayout((4, 2), "f8")
        layout[:] = h5py.VirtualSource("absent.h5", "x", (4, 2))
        file.create_virtual_dataset("x", layout)
    assert "other files" in refusal(tmp_path / "virtual.h5")


def test_on_s3(s3, bucket, tmp_path):
    s3.pipe_file(f"{bucket}/t.h5ad", anndata(tmp_path / "t.h5ad", X, "csr").read_bytes())
    assert rows(f"s3://{bucket}/t.h5ad", piece_bytes=5000) == POINTS
