"""Data with columns and no rows is planned like any other, so that a quiet day has a summary."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
import zarr
from reading import batches_of, parquet, saved, write

import lpclust_dask as lp
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.sources.planning import plan

NOTHING = np.zeros((0, 2))
FRAME = pd.DataFrame(NOTHING, columns=["a", "b"])


def described(data, row_weights=None, **options):
    dataset = plan(data, ReadOptions(**options), row_weights)
    assert dataset.pieces and not batches_of(dataset)
    return dataset.schema.d, dataset.schema.columns or dataset.schema.vector


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("t.csv", "a,b\n", (2, ("a", "b"))),
        ("t.csv", ",a,b\n", (2, ("a", "b"))),
        ("t.parquet", parquet(FRAME.assign(who=pd.Series([], dtype="string"))), (2, ("a", "b"))),
        ("t.parquet", parquet({"v": pa.array([], pa.list_(pa.float32(), 3))}), (3, "v")),
        ("t.parquet", parquet({"v": pa.array([], pa.list_(pa.float32()))}), (1, "v")),
        ("t.npy", saved(np.save, NOTHING), (2, None)),
        ("t.npz", saved(sp.save_npz, sp.csr_array(NOTHING)), (2, None)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files(tmp_path, name, content, expected):
    assert described(write(tmp_path / name, content)) == expected


def test_zarr_and_options(tmp_path):
    zarr.create_array(tmp_path / "t.zarr", shape=(0, 2), chunks=(4, 2), dtype="f8")
    assert described(tmp_path / "t.zarr") == (2, None)
    assert described(write(tmp_path / "t.csv", "id,a,w\n"), exclude="id", weights="w") == (1, ("a",))


def test_arrays_and_frames():
    for array in NOTHING, sp.csr_array(NOTHING), da.from_array(NOTHING):
        assert described(array) == described(array, []) == (2, None)
    for frame in (
        FRAME,
        pd.DataFrame(columns=["a", "b"]),
        dd.from_pandas(FRAME),
        pa.table(FRAME),
        pa.table(FRAME).to_reader(),
    ):
        assert described(frame) == (2, ("a", "b"))


@pytest.mark.parametrize(
    ("name", "quiet", "busy"),
    [
        ("t.csv", "who,a,b\n", "who,a,b\nx,1,2\n"),
        ("t.parquet", parquet({"v": pa.array([], pa.list_(pa.float64()))}), parquet({"v": [[1.0, 2.0]]})),
    ],
    ids=["text", "width"],
)
def test_a_day_merges_although_its_columns_were_a_guess(tmp_path, name, quiet, busy):
    empty, full = (lp.summarize(write(tmp_path / name, content), k_max=1) for content in (quiet, busy))
    assert [(total.n, total.d) for total in (empty + full, full + empty)] == [(1, 2)] * 2


def test_a_column_that_is_wholly_missing_is_named(tmp_path):
    path = write(tmp_path / "t.csv", "a,depth\n1,NA\n2,NA\n")
    for data in path, pd.read_csv(path):
        with pytest.raises(lp.InputError, match=r"no rows are left.* column 'depth'"):
            lp.summarize(data, k_max=1, missing="drop", columns=["a", "depth"])
    assert lp.summarize(path).d == 1
