from dataclasses import replace

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from reading import POINTS, batches, batches_of, joined, refusal, rows

from lpclust_dask.errors import InputError
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import Schema
from lpclust_dask.sources.planning import plan

X = np.array(POINTS)
FRAME = pd.DataFrame({"who": list("wxyz"), "a": X[:, 0], "b": X[:, 1]}, index=[1, 3, 5, 9])
VECTORS = pd.DataFrame({"id": range(4), "v": list(X)})


def unknown_chunks(values):
    return da.from_array(values, chunks=2)[da.ones(4, chunks=2, dtype=bool)]


def lazy_vectors():
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(lambda part: part, [VECTORS[:0], VECTORS[:3], VECTORS[3:]], meta=VECTORS[:0])


FORMS = {
    "array": lambda: X,
    "lists": lambda: POINTS,
    "column-major, big-endian": lambda: np.asfortranarray(X.astype(">f4")),
    "strided": lambda: np.repeat(X, 2, axis=1)[:, ::2],
    "matrix": lambda: sp.csr_matrix(X).todense(),
    "objects": lambda: X.astype(object),
    "long doubles": lambda: X.astype(np.longdouble),
    "CSR": lambda: sp.csr_matrix(X),
    "CSC": lambda: sp.csc_array(X),
    "DOK": lambda: sp.dok_array(X),
    "Dask": lambda: da.from_array(X, chunks=((0, 3, 0, 1), (1, 1))),
    "Dask, unknown chunks": lambda: unknown_chunks(X),
    "Dask, sparse": lambda: da.from_array(X, chunks=(3, 1)).map_blocks(sp.csr_array),
    "pandas": lambda: FRAME,
    "pandas, extension types": lambda: FRAME.astype({"a": "Float32", "b": "Sparse[float]"}),
    "pandas, vectors": lambda: VECTORS,
    "Dask frame": lambda: dd.from_pandas(FRAME, npartitions=3),
    "Dask frame, vectors": lazy_vectors,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("piece_bytes", [1000, 16])
def test_every_form_gives_the_same_rows(form, piece_bytes):
    assert rows(FORMS[form](), piece_bytes=piece_bytes) == POINTS
    assert len(set(joined(batches(FORMS[form](), piece_bytes=piece_bytes), "ids"))) == 4


def test_one_axis_is_one_column():
    for data in [1, 2], da.arange(1, 3, chunks=1), pd.Series([1, 2]), sp.coo_array([1, 2]):
        assert rows(data) == [[1], [2]]


def test_arrays_are_cut_without_a_copy():
    points = np.ones((3 << 18, 4), np.float32)
    found = batches(points, piece_bytes=8 << 20)
    assert [batch.rows.nbytes for batch in found] == [4 << 20] * 3
    assert all(np.shares_memory(batch.rows, points) for batch in found)
    assert [batch.positions[0] for batch in found] == [0, 1 << 18, 0]
    assert [int(batch.ids[0]) - batch.source_id for batch in found] == [0, 1 << 18, 0]
    matrix = sp.csr_array(X)
    assert all(np.shares_memory(batch.rows.data, matrix.data) for batch in batches(matrix, piece_bytes=16))


@pytest.mark.parametrize(
    ("dtype", "expected"), [("?", "f4"), ("u2", "f4"), ("f2", "f4"), ("i4", "f8"), ("u8", "f8")]
)
def test_float32_is_used_where_it_is_exact(dtype, expected):
    assert batches(np.ones((2, 2), dtype))[0].rows.dtype == expected


@pytest.mark.parametrize(("value", "expected"), [(0, "f4"), (9e14, "f4"), (3e38, "f8"), (1e-30, "f8")])
def test_extreme_float32_is_promoted(value, expected):
    (batch,) = batches(np.full((9, 9), value, np.float32))
    assert batch.rows.dtype == expected and batch.rows[0, 0] == np.float32(value)


def test_sparse_rows_become_canonical_and_the_input_is_untouched():
    matrix = sp.csr_array(([1.0, 2.0, 3.0], [2**30 - 1, 4, 4], [0, 3]), shape=(1, 2**30))
    (batch,) = batches(matrix)
    assert (batch.rows.indices.tolist(), batch.rows.data.tolist()) == ([4, 2**30 - 1], [5, 1])
    assert matrix.data.tolist() == [1, 2, 3]


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_missing_values(form):
    data = form([[1, 2], [0, np.nan], [3, 4], [np.inf, 0], [5, 6]])
    assert "row 2, column 2: the value is missing" in refusal(data)
    (batch,) = batches(data, [1, 1, 0, 1, np.nan], missing="drop")
    assert (batch.positions.tolist(), batch.weights.tolist(), batch.dropped) == ([0, 2], [1, 0], 3)
    assert batch.ids.tolist() == [batch.source_id, batch.source_id + 2]
    assert rows(form([[np.nan]]), missing="drop", normalize=True) == []


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_scaling(form):
    points = [[3.0, -4.0], [0.0, 0.0], [0.0, 1e-200], [1e100, 0.0]]
    data = form(points)
    assert rows(data, normalize=True) == [[0.6, -0.8], [0, 0], [0, 1], [1, 0]]
    dataset = plan(data, ReadOptions())
    (batch,) = batches_of(dataset.read_as(replace(dataset.schema, factors=np.array([2, 0.25]))))
    assert (batch.rows[0, 0], batch.rows[0, 1]) == (6, -1) and rows(data) == points
    with pytest.raises(InputError, match="overflow"):
        batches_of(dataset.read_as(Schema(2, factors=np.array([1e50, 1]))))


@pytest.mark.parametrize("form", ["array", "CSR", "Dask", "pandas"])
@pytest.mark.parametrize("lazy", [False, True])
def test_row_weights(form, lazy):
    weights = da.arange(4, chunks=3) if lazy else [0, 1, 2, 3]
    assert joined(batches(FORMS[form](), weights, piece_bytes=16), "weights") == [0, 1, 2, 3]


def test_weights_of_chunks_of_unknown_size():
    assert joined(batches(unknown_chunks(X), unknown_chunks(np.arange(4))), "weights") == [0, 1, 2, 3]
    assert "chunked like the data" in refusal(unknown_chunks(X), row_weights=[1, 1, 1, 1])
    assert "each of 2 rows" in refusal(unknown_chunks(X), row_weights=da.ones(4, chunks=3))


def test_frames_follow_the_options():
    (batch,) = batches(FRAME.astype({"who": "category"}), weights="a", keep=("who",))
    assert (batch.rows.tolist(), batch.weights.tolist()) == (X[:, 1:].tolist(), X[:, 0].tolist())
    assert batch.kept.to_pydict() == {"who": list("wxyz")}


def test_small_dask_chunks_share_a_piece_and_planning_computes_nothing():
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        dataset = plan(da.zeros((1000, 2), chunks=(10, 2)), ReadOptions(piece_bytes=4000))
    assert [len(payload) for payload in dataset.payloads] == [25] * 4
    assert dataset.pieces[0].identity is None


def test_source_ids_follow_the_values_and_not_their_type():
    def source_ids(data):
        return [batch.source_id for batch in batches(data, piece_bytes=16)]

    assert (
        source_ids(X)
        == source_ids(X.astype("f4"))
        == source_ids(FRAME)
        == source_ids(da.from_array(X, chunks=2))
    )
    assert len({*source_ids(X), *source_ids(X + 1), *source_ids(np.zeros((4, 2)))}) == 6


def test_source_ids_are_part_of_the_saved_format():
    assert batches(X)[0].source_id == 0x996039D9E3031641
    assert batches(sp.csr_array(X))[0].source_id == 0x03299C2ABFC1F1A3
    assert batches(np.arange(300_000).reshape(-1, 3))[0].source_id == 0x39A62F89CB4E913B


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (None, {}, "pass a path"),
        ([[1, 2], [3]], {}, "not a table of numbers"),
        ([["1", "2"]], {}, "real numbers"),
        (np.zeros((2, 2, 2)), {}, "reshape"),
        (np.ma.masked_equal(X, 4), {}, "row 2, column 2"),
        ([[1, 1e200]], {}, "row 1, column 2: 1e+200 is so large"),
        (np.broadcast_to(0.0, (1, 2**24 + 1)), {}, "16,777,216"),
        (sp.coo_array((1, 2**30 + 1)), {}, "1,073,741,824"),
        (sp.csr_array(([1.0], [5], [0, 1]), shape=(1, 2)), {}, "index 5 is outside"),
        (pd.DataFrame({"a": [1, 2, "3x"], "b": [1, 2, 3]}), {}, "column 'a'"),
        (X, {"columns": ("a",)}, "named columns"),
        (X, {"row_weights": [1, 2]}, "each of 4 rows"),
        (X, {"row_weights": [1, 1, -2, 1]}, "row 3: the weight -2 is negative"),
        (X, {"row_weights": [1, 1, 1, np.nan]}, "row 4, weight"),
        (X * 1e100, {"row_weights": [1e130] * 4}, "overflow"),
        (FRAME, {"row_weights": [1] * 4, "weights": "a"}, "not both"),
        (X, {"missing": "skip"}, "`missing` must be"),
        (X, {"piece_bytes": 0}, "`piece_bytes` must be"),
        (X, {"format": "xlsx"}, "`format` must be"),
        (X, {"delimiter": "::"}, "`delimiter` must be"),
        (X, {"encoding": "rot13"}, "`encoding` must be"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(data, options, words):
    assert words in refusal(data, **options)
