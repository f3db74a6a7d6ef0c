"""HDF5 and Zarr as AnnData and xarray write them: with names, sparse, packed, or with a plug-in's codec."""

import json
import subprocess
import sys
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reading import batches, refusal, rows
from scipy.sparse import csr_array

import lpclust_dask as lp
from lpclust_dask.schema.schema import Schema
from lpclust_dask.sources.matching import column_order, in_order

COUNTS = [[1.0, 0, 30], [0, 2, 40], [3, 0, 0], [0, 0, 60]]
GENES = ["actb", "cd4", "tp53"]

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr")
every_kind = pytest.mark.parametrize("kind", ["h5ad", "zarr"])
every_writer = pytest.mark.parametrize("writer", ["zarr2", "zarr3", "netcdf"])


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cells")
    with tarfile.open(Path(__file__).parent / "by_anndata/files.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def by_xarray(folder, name, writer, values, encoding=None, **coords):
    data = xarray.Dataset({"v": (("row", "band"), values)}, coords)
    encoding = {"v": encoding or {}}
    if writer == "netcdf":
        data.to_netcdf(path := folder / f"{name}.h5", engine="h5netcdf", encoding=encoding)
    else:
        data.to_zarr(path := folder / f"{name}.zarr", zarr_format=int(writer[-1]), encoding=encoding)
    return path


@every_kind
@pytest.mark.parametrize("form", ["dense", "csr", "csc"])
def test_genes_are_matched_by_name(cells, form, kind):
    both = [cells / f"{form}-{order}.{kind}" for order in ("forward", "turned")]
    assert rows(both) == rows(both, piece_bytes=40) == COUNTS * 2


@pytest.mark.parametrize(("matrix", "factor"), [("X", 1), ("raw/X", 1), ("layers/doubled", 2)])
def test_every_matrix_of_genes_has_their_names(cells, matrix, factor):
    expected = (factor * np.array(COUNTS * 2)).tolist()
    assert rows([cells / "csr-forward.h5ad", cells / "csr-turned.h5ad"], columns=matrix) == expected
    assert rows([cells / "csr-forward.zarr" / matrix, cells / "csr-turned.zarr" / matrix]) == expected


def test_other_genes_are_refused(cells):
    assert "has no column 'tp53'" in refusal([cells / "dense-forward.h5ad", cells / "fewer.h5ad"])
    assert "has a column 'tp53'" in refusal([cells / "fewer.h5ad", cells / "dense-forward.h5ad"])


@every_kind
def test_a_fit_knows_its_genes(cells, kind, tmp_path):
    fit = lp.assign(cells / "csr-forward.h5ad", 2, output=tmp_path / "fit")
    turned = cells / f"dense-turned.{kind}"
    frame = pd.DataFrame(COUNTS, columns=GENES)
    for data in turned, frame[GENES[::-1]]:
        assert lp.assign(data, centres=tmp_path / "fit").cost == pytest.approx(fit.cost)
    fewer = lp.assign(cells / "fewer.h5ad", 2)
    assert lp.assign(turned, centres=fewer).cost == pytest.approx(fewer.cost)
    summary = lp.summarize(cells / "dense-forward.h5ad", 2)
    summary.save(tmp_path / "cells.lpc")
    with pytest.raises(lp.InputError, match="'actb' and 'tp53'"):
        lp.load(tmp_path / "cells.lpc") + lp.summarize(turned, 2)


def test_one_array_of_a_sparse_matrix_is_no_data(cells):
    assert "sparse matrix" in refusal(cells / "csr-forward.zarr/X/data")
    assert "sparse matrix" in refusal(cells / "csr-forward.h5ad", columns="X/indices")


def test_sparse_zarr_on_s3(cells, s3, bucket):
    s3.put(str(cells / "csr-turned.zarr"), f"{bucket}/cells.zarr", recursive=True)
    assert rows([cells / "csr-forward.zarr", f"s3://{bucket}/cells.zarr"]) == COUNTS * 2


@every_writer
def test_coordinates_are_matched_by_name(tmp_path, writer):
    values = np.array(COUNTS)
    first = by_xarray(tmp_path, "a", writer, values, band=GENES)
    second = by_xarray(tmp_path, "b", writer, values[:, ::-1], band=GENES[::-1])
    assert rows([first, second, by_xarray(tmp_path, "unnamed", writer, values)]) == COUNTS * 3
    in_memory = xarray.DataArray(values[:, ::-1], {"band": GENES[::-1]}, ("row", "band"))
    assert rows(in_memory) == values[:, ::-1].tolist()
    fit = lp.assign(first, 2)
    assert lp.assign(in_memory, centres=fit).cost == pytest.approx(fit.cost)


@every_writer
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "int16", "scale_factor": 0.001, "add_offset": 5.0, "_FillValue": -32768},
        {"dtype": "float32", "_FillValue": -9999.9},
        {"dtype": "int8", "scale_factor": 0.04, "_Unsigned": "true", "_FillValue": -1},
        {"dtype": "int32", "scale_factor": 0.01, "missing_value": -1, "_FillValue": None},
    ],
    ids=["packed", "filled", "unsigned", "missing_value"],
)
def test_packed_values_are_read_as_xarray_reads_them(tmp_path, rng, writer, encoding):
    values = rng.uniform(0, 10, (30, 4))
    values[7, 2] = np.nan
    path = by_xarray(tmp_path, "a", writer, values, encoding)
    with xarray.open_dataset(path, engine="h5netcdf" if writer == "netcdf" else "zarr") as theirs:
        assert_allclose(rows(path, missing="drop"), theirs["v"].dropna("row"), rtol=1e-6)
    assert "row 8" in refusal(path)


def test_an_attribute_that_cannot_be_applied_is_named(tmp_path):
    zarr.create_array(tmp_path / "t.zarr", data=np.eye(2), attributes={"scale_factor": [1, 10]})
    assert "attribute scale_factor" in refusal(tmp_path / "t.zarr")


def test_a_plain_zarr_arrays_fill_value_is_a_value(tmp_path):
    zarr.create_array(tmp_path / "t.zarr", data=np.eye(2), fill_value=0, zarr_format=2)
    assert rows(tmp_path / "t.zarr") == np.eye(2).tolist()


@pytest.mark.slow
def test_an_hdf5_plug_in_is_loaded_or_named(tmp_path):
    import hdf5plugin  # not at the top, since importing it registers its filters for every test

    with h5py.File(tmp_path / "t.h5", "w") as file:
        file.create_dataset("x", data=np.ones((500, 2)), **hdf5plugin.Zstd())

    def last_line(prelude):
        script = f"import sys; {prelude}; import lpclust_dask as lp; print(lp.summarize(sys.argv[1], 1).n)"
        done = subprocess.run(
            [sys.executable, "-c", script, tmp_path / "t.h5"], capture_output=True, text=True
        )
        return (done.stderr if done.returncode else done.stdout).splitlines()[-1]

    assert last_line("pass") == "500"
    message = last_line("sys.modules['hdf5plugin'] = None")
    assert "filter 32015" in message and "pip install hdf5plugin" in message and "damaged" not in message


@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_plug_in_is_named(tmp_path, version):
    zarr.create_array(tmp_path / "t.zarr", data=np.eye(2), zarr_format=version)
    path = tmp_path / "t.zarr" / (".zarray" if version == 2 else "zarr.json")
    facts = json.loads(path.read_text())
    if version == 2:
        facts["compressor"] = {"id": "imagecodecs_jpegxl"}
    else:
        facts["codecs"][-1] = {"name": "imagecodecs_jpegxl", "configuration": {}}
    path.write_text(json.dumps(facts))
    message = refusal(tmp_path / "t.zarr")
    assert "imagecodecs_jpegxl" in message and "plug-in is missing" in message


def test_unpacking_keeps_row_ids(tmp_path):
    array = zarr.create_array(tmp_path / "t.zarr", data=np.arange(12).reshape(6, 2))
    (before,) = batches(tmp_path / "t.zarr")
    array.attrs["scale_factor"] = 2
    (after,) = batches(tmp_path / "t.zarr")
    assert after.ids.tolist() == before.ids.tolist() and after.rows.tolist() == (2 * before.rows).tolist()


@given(st.permutations("abcdef"), st.integers(1, 6), st.booleans())
def test_any_order_of_names_gives_the_wanted_columns(stored, d, is_sparse):
    wanted = tuple("abcdef"[:d])
    values = np.array([[ord(name) * (ord(name) % row > 0) for name in stored] for row in (2, 3, 5)], float)
    order = column_order(Schema(d, wanted), 6, tuple(stored), "it", allow_others=True)
    found = in_order(csr_array(values) if is_sparse else values, order)
    expected = pd.DataFrame(values, columns=stored)[list(wanted)]
    assert (found.toarray() if is_sparse else found).tolist() == expected.to_numpy().tolist()
