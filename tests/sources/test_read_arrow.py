"""Arrow's files, and objects that speak Arrow."""

import json
import pickle

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from older import has
from pyarrow import feather
from reading import POINTS, batches, joined, refusal, rows, write

import lpclust_dask as lp
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.sources.planning import plan

X = np.array(POINTS)
TABLE = pa.table({"id": [7, 70, 700, 7000], "v": POINTS})
DATED = pl.DataFrame({"who": list("wxyz"), "a": X[:, 0], "b": X[:, 1], "when": np.arange(4).astype("M8[D]")})


def stream(table):
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table, max_chunksize=3)
    return sink.getvalue().to_pybytes()


@pytest.mark.parametrize("compression", ["uncompressed", "lz4", "zstd"])
def test_a_file_is_shared_by_record_batch(tmp_path, compression):
    feather.write_feather(TABLE, tmp_path / "t", compression, chunksize=1)
    found = batches(tmp_path, piece_bytes=900, keep="id")
    assert joined(found, "rows") == POINTS and len({batch.source_id for batch in found}) > 1
    assert [batch.kept["id"][0].as_py() for batch in found] == [7, 70, 700, 7000]


def test_streams_and_files_may_mix(tmp_path):
    write(tmp_path / "0.arrow", stream(pa.table({"other": ["x"]})[:0]))
    level = pl.CompatLevel.newest() if has("pyarrow", "18") else pl.CompatLevel.oldest()
    DATED[:2].write_ipc(tmp_path / "1.arrow", compat_level=level)
    write(tmp_path / "2.arrow", stream(DATED[2:].select("b", "a").to_arrow()))
    assert rows(tmp_path, piece_bytes=200) == POINTS
    assert "truncated" in refusal(write(tmp_path / "t.arrow", stream(TABLE)[:-30]))


def test_a_hugging_face_folder_is_its_listed_shards(tmp_path):
    names = [f"data-0000{i}-of-00002.arrow" for i in range(2)]
    write(tmp_path / "dataset_dict.json", '{"splits": ["train"]}')
    write(tmp_path / "train/state.json", json.dumps({"_data_files": [{"filename": name} for name in names]}))
    for name in "cache-1f.arrow", "data-00000-of-00001.arrow":
        write(tmp_path / "train" / name, stream(TABLE))
    write(tmp_path / "train" / names[0], stream(TABLE[:2]))
    assert f"{names[1]} does not exist" in refusal(tmp_path)
    write(tmp_path / "train" / names[1], stream(TABLE[2:]))
    assert rows(tmp_path) == POINTS
    write(tmp_path / "split_of_an_earlier_save/data-00000-of-00001.arrow", stream(TABLE))
    write(tmp_path / "train/export.csv", "a,b\n1,2\n")
    assert rows(tmp_path) == rows(tmp_path / "train") == POINTS
    assert rows(tmp_path, format="csv") == [[1, 2]]
    write(tmp_path / "dataset_dict.json", '{"splits": ["train", "test"]}')
    assert "test does not exist, but the dataset's dataset_dict.json" in refusal(tmp_path)


OBJECTS = {
    "table": lambda: pa.concat_tables([TABLE[:1], TABLE[1:]]),
    "record batch": lambda: TABLE.to_batches()[0],
    "column": lambda: TABLE["v"],
    "array": lambda: pa.array(POINTS),
    "Polars": lambda: DATED,
    "Polars, a series of lists": lambda: pl.Series(POINTS),
    "Polars, a series of arrays": lambda: pl.Series(X),
    "DuckDB": lambda: duckdb.connect().from_arrow(TABLE),
}


@pytest.mark.parametrize("form", OBJECTS)
@pytest.mark.parametrize("piece_bytes", [24, 1000])
def test_objects_give_the_rows_and_ids_of_an_array(form, piece_bytes):
    found = batches(OBJECTS[form](), piece_bytes=piece_bytes)
    assert joined(found, "rows") == POINTS
    assert joined(found, "ids") == joined(batches(X, piece_bytes=piece_bytes), "ids")


def test_options_apply_to_objects():
    frame = DATED.with_columns(pl.col("who").cast(pl.Categorical), pl.col("a").replace(0, None))
    (batch,) = batches(frame, [1, 2, 3, 4], columns=("b", "a"), keep="who", missing="drop")
    assert (batch.rows.tolist(), batch.weights.tolist()) == (X[[0, 2, 3], ::-1].tolist(), [1, 3, 4])
    assert batch.kept.to_pydict() == {"who": list("wyz")}
    assert rows(DATED["a"]) == X[:, :1].tolist()
    assert "that is computed" in refusal(DATED.lazy())


def test_a_slice_is_sent_without_the_rest_of_its_table():
    table = pl.DataFrame({"a": np.arange(100_000.0), "who": [f"row number {i:09}" for i in range(100_000)]})
    dataset = plan(table, ReadOptions(piece_bytes=4000, keep="who"))
    sent = pickle.dumps(dataset.payloads[7])
    (batch,) = dataset.pieces[7].batches(pickle.loads(sent))
    assert len(sent) < 50_000 and batch.rows[0, 0] == 7000 and batch.kept["who"][0].as_py().endswith("07000")


def test_vectors_in_a_view_of_text_are_read_or_refused_and_never_left_out(tmp_path):
    pl.DataFrame({"id": range(4), "v": list(map(str, POINTS))}).write_ipc(path := tmp_path / "t.arrow")
    assert str(pa.ipc.open_file(path).schema.field("v").type) == "string_view"
    assert rows(path, exclude="v") == [[0], [1], [2], [3]]
    if has("pyarrow", "18"):
        assert rows(path) == POINTS
    else:
        assert "column 'v'" in refusal(path) and "install pyarrow 18" in refusal(path, keep="v")


def test_float16_with_gaps_in_a_slice():
    halves = pa.array(np.float16([9, 0.5, 9, -2]), mask=np.array([False, False, True, False]))
    table = pa.table({"h": halves, "i": np.int8([0, 1, 2, 3])})
    assert rows(table[1:], missing="drop") == [[0.5, 1], [-2, 3]]


def counting_reader(taken):
    def record_batches():
        for number in range(100):
            taken.append(number)
            yield pa.record_batch([np.arange(10.0) + 10 * number], ["a"])

    return pa.RecordBatchReader.from_batches(pa.schema({"a": pa.float64()}), record_batches())


def test_a_reader_is_streamed_once():
    options = ReadOptions(piece_bytes=100, columns=("a",), na_values=(), standardize=False)
    dataset = plan(counting_reader(taken := []), options)
    (piece,) = dataset.pieces
    (payload,) = dataset.payloads
    found = []
    for batch in piece.batches(payload):
        found.append(batch)
        assert 10 * len(taken) < 25 * len(found) + 10
    assert joined(found, "rows") == [[value] for value in range(1000)]
    assert len(set(joined(found, "ids"))) == 1000
    with pytest.raises(lp.InputError, match="read only once"):
        list(piece.batches(payload))


def test_a_reader_can_be_sent_to_a_worker():
    table = pa.table({"v": np.arange(20_000.0).reshape(-1, 4).tolist(), "text": ["x" * 99] * 5000})
    dataset = plan(table.to_reader(500), ReadOptions())
    for _ in range(2):  # Dask may try more than one pickler
        sent = pickle.dumps(dataset.payloads[0])
    assert len(sent) < 1.2 * table["v"].nbytes
    assert joined(list(dataset.pieces[0].batches(pickle.loads(sent))), "rows") == table["v"].to_pylist()


def test_one_pass_works_and_two_say_why_not():
    assert lp.summarize(TABLE.to_reader(2), k_max=1).n == 4
    with pytest.raises(lp.InputError, match="read only once"):
        lp.summarize(TABLE.to_reader(2), k_max=1, standardize=True)


def test_a_stream_of_batches_chooses_columns_by_name():
    ours = lp.Stream(k_max=1, missing="drop")
    plain = lp.Stream(k_max=1)
    ours.update(DATED[:0])
    ours.update(DATED[:1])
    ours.update(DATED[1:3].select("when", "b", "a").to_arrow().to_reader())
    ours.update(list(np.ma.masked_equal([POINTS[3], [9, 9]], 9)))
    plain.update(X)
    named = lp.Stream(k_max=1, columns=["b"])
    named.update(DATED)
    assert (ours.summary().n, named.summary().d) == (4, 1)
    assert (
        lp.elbow(ours.summary(), k=1).to_dict()["curve"] == lp.elbow(plain.summary(), k=1).to_dict()["curve"]
    )
