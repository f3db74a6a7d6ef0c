import subprocess
import sys
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from older import has, needs
from reading import POINTS, batches, joined, parquet, refusal, rows, write

from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.sources.planning import plan

A, B = map(list, zip(*POINTS, strict=True))
ML_VECTOR = pa.struct(
    {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
)


def dense(*values):
    return {"type": 1, "values": values}


def sparse(size, indices, values):
    return {"type": 0, "size": size, "indices": indices, "values": values}


def table(tmp_path, **columns):
    return write(tmp_path / "t.parquet", parquet(columns))


@pytest.mark.parametrize(
    ("column", "dtype"),
    [
        (pa.array(POINTS), "f8"),
        (pa.array(POINTS, pa.large_list(pa.float32())), "f4"),
        (pa.array(POINTS, pa.list_(pa.float64(), 2)), "f8"),
        (pa.array(list(np.float16(POINTS))), "f4"),
        (pa.array(POINTS).cast(pa.list_(pa.decimal128(5, 2))), "f8"),
        (pa.FixedShapeTensorArray.from_numpy_ndarray(np.float32(POINTS).reshape(4, 1, 2)), "f4"),
        (pa.array([dense(*point) for point in POINTS], ML_VECTOR), "f8"),
    ],
    ids=lambda value: str(getattr(value, "type", value))[:30],
)
def test_a_single_vector_column_is_chosen(tmp_path, column, dtype):
    path = table(tmp_path, id=[1, 2, 3, 4], v=column)
    dataset = plan(path, ReadOptions())
    (batch,) = batches(path)
    assert (dataset.schema.d, dataset.schema.vector, dataset.schema.columns) == (2, "v", None)
    assert batch.rows.tolist() == POINTS and batch.rows.dtype == dtype


def test_scalar_types(tmp_path):
    columns = {
        "flag": [True, False],
        "small": pa.array([-3, 4], pa.int16()),
        "half": np.float16([0.5, 2]),
        "huge": [2**62 + 1, 0],
        "money": [Decimal("1.25"), Decimal("-2.50")],
        "a.b": np.float32([1, 2]),
        "when": np.array([1, 2], "M8[ms]"),
    }
    path = table(tmp_path, **columns)
    assert rows(path) == [[1, -3, 0.5, 2.0**62, 1.25, 1], [0, 4, 2, 0, -2.5, 2]]
    assert batches(path, columns=("flag", "small", "half"))[0].rows.dtype == np.float32


def test_spark_vectors_may_mix_dense_sparse_and_null_rows(tmp_path):
    vectors = [None, sparse(3, [2, 0], [5, 4]), dense(1, 2, 3), None, None, sparse(3, [], []), dense(0, 0, 9)]
    path = table(tmp_path, v=pa.array(vectors, ML_VECTOR))
    assert rows(path, missing="drop") == [[4, 0, 5], [1, 2, 3], [0, 0, 0], [0, 0, 9]]
    assert "row 1, column 'v'" in refusal(path)


@pytest.mark.parametrize(
    ("column", "words"),
    [
        ([[1.0, 2.0], [3.0], [4.0, 5.0, 6.0]], "row 2, column 'v': the vector has length 1"),
        ([[], [1.0, 2.0]], "row 1, column 'v': the vector has length 0"),
        ([[1.0, 2.0], None], "row 2, column 'v': the value is missing"),
        ([[1, 2], [3, None]], "row 2, column 'v': the value is missing"),
        ([1, None], "row 2, column 'v': the value is missing"),
        (pa.array([sparse(3, [3], [1])], ML_VECTOR), "index 3 is outside"),
        (pa.array([sparse(3, [0, 1], [1])], ML_VECTOR), "differ in number"),
        (pa.array([sparse(3, [0], [1]), dense(1, 2)], ML_VECTOR), "length 2"),
        (pa.array([sparse(2**30 + 1, [0], [1])], ML_VECTOR), "1,073,741,824"),
        (["x"], "no numeric columns"),
    ],
)
def test_bad_columns(tmp_path, column, words):
    assert words in refusal(table(tmp_path, v=column))


def test_null_vectors_can_be_dropped(tmp_path):
    path = table(tmp_path, v=[*[None] * 40, [1, 2], None, [3, None], [5, 6]])
    assert rows(path, missing="drop") == [[1, 2], [5, 6]]


def columns_of_views():
    view = pa.string_view()
    return [
        pa.array(["a", "b", "c"], view),
        pa.array([b"a", b"b", b"c"], pa.binary_view()),
        pa.array([["a"], ["b"], []], pa.list_(view)),
        pa.array([["a"], ["b"], ["c"]], pa.list_(view, 1)),
        pa.array([{"s": "a"}, {"s": "b"}, None], pa.struct({"s": view})),
        pa.array([[("a", 1)], [], [("c", 3)]], pa.map_(view, pa.int8())),
        pa.DictionaryArray.from_arrays([1, 0, 0], pa.array(["a", "b"], view)),
        pa.ExtensionArray.from_storage(pa.json_(view), pa.array(["1", "2", "3"], view)),
    ]


@pytest.mark.parametrize(
    "column", columns_of_views() if has("pyarrow", "19") else [], ids=lambda column: str(column.type)[:30]
)
def test_kept_views_survive_dropped_rows(column):
    frame = pd.DataFrame({"a": [1, None, 3], "who": pd.arrays.ArrowExtensionArray(column)})
    (batch,) = batches(frame, keep=("who",), missing="drop")
    assert batch.kept["who"].to_pylist() == column.to_pylist()[::2]


@needs("pyarrow", "21", "writing a view to Parquet")
def test_a_kept_view_in_a_file(tmp_path):
    path = table(tmp_path, a=[1, None, 3], who=pa.array(["a", "b", "c"], pa.string_view()))
    assert batches(path, keep=("who",), missing="drop")[0].kept.to_pydict() == {"who": ["a", "c"]}


def test_parts_may_be_empty_or_differ_in_order_and_type(tmp_path):
    write(tmp_path / "0.parquet", parquet({"other": pa.array([], pa.string())}))
    write(tmp_path / "1.parquet", parquet({"a": A[:2], "b": np.int8(B[:2]), "id": np.int64([1, 2])}))
    write(tmp_path / "2.parquet", parquet({"id": np.int8([3, 4]), "b": B[2:], "a": np.uint32(A[2:])}))
    write(tmp_path / "3.parquet", parquet({"id": [5], "b": [None], "a": [1]}))
    found = batches(tmp_path, keep=("id",), missing="drop")
    assert joined(found, "rows") == POINTS
    assert pa.concat_tables(batch.kept for batch in found).to_pydict() == {"id": [1, 2, 3, 4]}
    write(tmp_path / "3.parquet", parquet({"id": [5], "b": ["2"], "a": [1]}))
    assert rows(tmp_path) == [*POINTS, [1, 2]]
    write(tmp_path / "3.parquet", parquet({"id": [5], "b": [b"2"], "a": [1]}))
    assert "column 'b' of" in refusal(tmp_path)


def test_pandas_indexes_are_left_out_unless_named(tmp_path):
    frame = pd.DataFrame(POINTS, columns=["a", "b"], index=[9, 2, 4, 3])
    frame.to_parquet(tmp_path / "t.parquet")
    assert rows(tmp_path / "t.parquet") == POINTS
    frame.rename_axis("key").to_parquet(tmp_path / "t.parquet")
    assert rows(tmp_path / "t.parquet") == POINTS
    assert rows(tmp_path / "t.parquet", columns=("key",)) == [[9], [2], [4], [3]]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ("x1", "x2", "x[1]", "w")),
        ({"columns": ("x2", "id")}, ("x2", "id")),
        ({"columns": ("x?",)}, ("x1", "x2")),
        ({"columns": ("x[1]",)}, ("x[1]",)),
        ({"columns": ("*",), "exclude": ("x*",), "weights": "w"}, ("id",)),
        ({"keep": ("id",), "exclude": ("x[1]",)}, ("x1", "x2", "w")),
        ({"keep": ("id",), "columns": ("id",)}, ("id",)),
    ],
)
def test_choosing_columns(tmp_path, options, expected):
    values = {"id": 1, "x1": 2, "x2": 3, "x[1]": 4, "w": 5, "xs": "text"}
    path = table(tmp_path, **{name: [value] for name, value in values.items()})
    assert plan(path, ReadOptions(**options)).schema.columns == expected
    assert rows(path, **options) == [[values[name] for name in expected]]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"columns": ("dept",)}, "did you mean 'depth'?"),
        ({"exclude": ("z*",)}, "`exclude`"),
        ({"keep": ("z",)}, "`keep`"),
        ({"weights": "z"}, "`weights`"),
        ({"weights": "who"}, "not numeric"),
        ({"columns": ("who",)}, "not numeric"),
        ({"columns": ("depth", "v")}, "cannot be combined"),
        ({"weights": "depth"}, "row 1: the weight -1 is negative"),
    ],
)
def test_bad_choices(tmp_path, options, words):
    assert words in refusal(table(tmp_path, depth=[-1], who=["x"], v=[[1, 2]]), **options)


@pytest.mark.parametrize("group_rows", [100, 1700, 5000])
def test_each_row_group_goes_to_one_task(tmp_path, rng, group_rows):
    points = rng.normal(size=(5000, 2))
    points[4321, 1] = np.nan
    path = write(tmp_path / "t.parquet", parquet({"v": points.tolist()}, row_group_size=group_rows))
    found = batches(path, piece_bytes=15_000, missing="drop")
    assert joined(found, "rows") == np.delete(points, 4321, axis=0).tolist()
    assert len({batch.source_id for batch in found}) >= min(5000 // group_rows, 5)
    assert "row 4322" in refusal(path, piece_bytes=15_000)


def test_one_huge_row_group_is_streamed(tmp_path):
    values = np.arange(3 << 20, dtype=np.float32)
    content = parquet({"v": pa.FixedSizeListArray.from_arrays(values, 64)}, use_dictionary=False)
    found = batches(write(tmp_path / "t.parquet", content))
    assert [batch.rows.nbytes for batch in found] == [4 << 20] * 3
    assert np.array_equal(np.concatenate([batch.rows.ravel() for batch in found]), values)


def test_row_groups_are_trusted_over_a_total_of_zero(tmp_path):
    content = parquet({"a": [1.5] * 7})
    assert content.count(b"\x16\x0e\x19\x1c") == 1  # 7 rows, and then the list of row groups
    path = write(tmp_path / "t.parquet", content.replace(b"\x16\x0e\x19\x1c", b"\x16\x00\x19\x1c"))
    assert pq.read_metadata(path).num_rows == 0 and rows(path) == [[1.5]] * 7


def test_damage_is_reported(tmp_path):
    content = parquet({"a": [1234.5] * 9}, write_page_checksum=True, compression="none")
    flipped = content.replace(np.float64(1234.5).tobytes(), np.float64(1234.25).tobytes(), 1)
    for bad in content[:-5], b"", flipped:
        assert "t.parquet is damaged" in refusal(write(tmp_path / "t.parquet", bad))


def test_pandas_is_not_imported(tmp_path):
    paths = [
        write(tmp_path / "s.parquet", parquet({"a": [1, None], "b": [0.5, 2]})),
        table(tmp_path, v=POINTS),
        write(tmp_path / "t.csv", "a,b\n1,2\n"),
    ]
    script = """if True:
        import sys
        from lpclust_dask.schema.options import ReadOptions
        from lpclust_dask.sources.planning import plan
        assert not {"pyarrow", "fsspec"} & set(sys.modules)
        for path in sys.argv[1:]:
            list(plan(path, ReadOptions(missing="drop")).pieces[0].batches())
        assert "pandas" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", script, *paths], check=True)


def test_a_folder_must_agree_with_its_metadata_file(tmp_path):
    def save(n, **options):
        dd.from_pandas(pd.DataFrame({"a": range(n)}), chunksize=2).to_parquet(tmp_path, **options)

    save(6, write_metadata_file=True)
    assert len(rows(tmp_path)) == 6
    save(4, write_metadata_file=True)
    assert "part.2.parquet is not in the folder's _metadata" in refusal(tmp_path)
    assert len(rows(tmp_path / "*.parquet")) == 6
    (tmp_path / "part.1.parquet").unlink()
    assert "part.1.parquet does not exist" in refusal(tmp_path)
    write(tmp_path / "_metadata", '{"owner": "another program"}')
    assert len(rows(tmp_path)) == 4


def test_a_codec_without_a_decoder_is_not_damage(tmp_path):
    content = parquet({"a": [1.0]}, compression="gzip")
    gzip = b"\x18\x01a\x15\x04"  # the column's path and its codec, in Thrift
    lzo = b"\x18\x01a\x15\x06"
    message = refusal(write(tmp_path / "t.parquet", content.replace(gzip, lzo)))
    assert "compression that cannot be decoded" in message and "damaged" not in message


def test_long_kept_text_comes_in_small_batches(tmp_path, rng):
    texts = [rng.bytes(1 << 15).hex() for _ in range(600)]
    write(tmp_path / "t.parquet", parquet({"a": range(600), "text": texts}))
    sizes = [batch.kept.nbytes for batch in batches(tmp_path, keep="text")]
    assert max(sizes) < 17 << 20 < sum(sizes) / 2
