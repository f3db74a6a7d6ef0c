"""Columns of float vectors take a shortcut. Whatever the file, the outcome must be pyarrow's."""

from unittest import mock

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import batches, parquet, write

from lpclust_dask.errors import InputError
from lpclust_dask.sources.formats.parquet import levels, thrift, vectors

D = 12
ROWS = 600
VALUES = np.random.default_rng(0).integers(-300, 300, (ROWS, D)).astype(np.float32) / 4
SMALL_PAGES = {"data_page_size": 700, "write_batch_size": 50, "dictionary_pagesize_limit": 1200}


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    """Let these small files be read as large ones are, in many batches."""
    monkeypatch.setattr(vectors, "FEWEST_VALUES", 1)
    monkeypatch.setattr("lpclust_dask.sources.formats.parquet.file.BATCH_VALUES", 1000)


def outcome(path, **options):
    try:
        found = batches(path, **options)
    except InputError as error:
        return str(error)
    parts = [(x.rows.tolist(), x.ids.tolist(), x.row_weights.tolist()) for x in found]
    kept = [row for batch in found if batch.kept for row in batch.kept.to_pylist()]
    return [row for part in parts for row in zip(*part, strict=True)], kept


def both_ways(path, **options):
    """Check that pyarrow alone gives the same outcome. Return that, and how many rows took the shortcut."""
    sizes = []
    take = vectors.VectorStream.take

    def counting(stream, rows):
        sizes.append(len(column := take(stream, rows)))
        return column

    with mock.patch.object(vectors.VectorStream, "take", counting):
        found = outcome(path, **options)
    with mock.patch.object(vectors, "FEWEST_VALUES", 2**60):
        assert repr(found) == repr(outcome(path, **options))
    return found, sum(sizes)


def lists(kind=None, values=VALUES):
    return pa.array(values.tolist(), kind or pa.list_(pa.float32()))


@pytest.mark.parametrize(
    "kind",
    [
        pa.list_(pa.float32()),
        pa.large_list(pa.float64()),
        pa.list_(pa.float32(), D),
        pa.list_(pa.field("item", pa.float32(), nullable=False)),
        pa.fixed_shape_tensor(pa.float32(), [D]),
    ],
    ids=str,
)
@pytest.mark.parametrize("nullable", [True, False])
def test_types_with_other_columns_beside_them(tmp_path, kind, nullable):
    column = kind.wrap_array(lists(kind.storage_type)) if hasattr(kind, "storage_type") else lists(kind)
    schema = pa.schema([("id", pa.string()), pa.field("v", kind, nullable), ("w", pa.float64())])
    table = pa.table([list(map(str, range(ROWS))), column, np.arange(ROWS) + 1.0], schema=schema)
    pq.write_table(table, path := tmp_path / "t.parquet", row_group_size=250, **SMALL_PAGES)
    (rows, kept), count = both_ways(path, columns=("v",), weights="w", keep=("id", "v"))
    assert count == ROWS and [row[0] for row in rows] == VALUES.tolist() == [row["v"] for row in kept]


@pytest.mark.parametrize(
    "how",
    [
        {"compression": "none", "use_dictionary": False},
        {"compression": "gzip", "write_page_checksum": True},
        {"compression": "zstd", "data_page_version": "2.0", "write_page_checksum": True},
        {"use_dictionary": False, "use_byte_stream_split": True},
        {"version": "1.0", "use_compliant_nested_type": False, "store_schema": False},
        {"row_group_size": 3, "write_page_index": True},
    ],
    ids=str,
)
def test_encodings(tmp_path, how):
    path = write(tmp_path / "t.parquet", parquet({"v": lists()}, **SMALL_PAGES, **how))
    (rows, _), count = both_ways(path, piece_bytes=5000)
    assert count == ROWS and [row[0] for row in rows] == VALUES.tolist()


def test_other_writers(tmp_path):
    table = pa.table({"v": lists()})
    pl.from_arrow(table).write_parquet(tmp_path / "polars.parquet", data_page_size=700)
    duckdb.from_arrow(table).write_parquet(str(tmp_path / "duck.parquet"))
    (rows, _), count = both_ways(tmp_path)
    assert count == 2 * ROWS and [row[0] for row in rows] == 2 * VALUES.tolist()


@pytest.mark.parametrize("missing", ["error", "drop"])
@pytest.mark.parametrize(
    "changes",
    [
        {400: None},
        {400: [None] * D},
        {400: [1.0] * (D - 1), 500: [1.0] * (D + 1)},
        {400: [1.0] * (2 * D - 1), 500: None},
        {400: [], 401: [1.0] * (2 * D - 1)},
    ],
    ids=["null", "null elements", "ragged", "long then null", "empty then long"],
)
def test_odd_rows_whose_values_may_add_up(tmp_path, changes, missing):
    rows = [changes.get(at, row) for at, row in enumerate(VALUES.tolist())]
    path = write(
        tmp_path / "t.parquet", parquet({"v": pa.array(rows, pa.list_(pa.float32()))}, **SMALL_PAGES)
    )
    found, _ = both_ways(path, missing=missing)
    assert "row 401" in found or len(found[0]) == ROWS - 1


def test_pyarrow_takes_over_midway(tmp_path):
    column = pa.array([*VALUES[:-1].tolist(), [None] * D], pa.list_(pa.float32()))
    path = write(tmp_path / "t.parquet", parquet({"v": column, "id": range(ROWS)}, **SMALL_PAGES))
    (rows, _), count = both_ways(path, keep=("id",), missing="drop")
    assert 0 < count < ROWS and [row[0] for row in rows] == VALUES[:-1].tolist()


WHOLE = {
    "plain": parquet({"v": lists()}, compression="none", **SMALL_PAGES),
    "snappy": parquet({"v": lists()}, **SMALL_PAGES),
    "checksums": parquet({"v": lists()}, write_page_checksum=True, compression="none", **SMALL_PAGES),
    "zstd 2.0": parquet({"v": lists()}, compression="zstd", data_page_version="2.0", **SMALL_PAGES),
}


@pytest.mark.parametrize("name", WHOLE)
@settings(max_examples=60)
@given(page=st.integers(0, 99), offset=st.integers(0, 120), byte=st.integers(0, 255))
def test_damage_to_headers_levels_and_values(tmp_path, name, page, offset, byte):
    content = bytearray(WHOLE[name])
    starts = [4]
    while len(starts) < 8:
        header, end = thrift.read(memoryview(content), starts[-1])
        starts.append(end + header[3])
    content[starts[page % 8] + offset] = byte
    both_ways(write(tmp_path / "t.parquet", content))


@given(
    runs=st.lists(st.tuples(st.booleans(), st.integers(1, 12)), min_size=1, max_size=6),
    start=st.integers(0, 30),
    d=st.integers(1, 20),
    flipped=st.none() | st.integers(0, 100),
)
def test_levels_are_regular_only_if_every_one_is(runs, start, d, flipped):
    encoded = b""
    written = []
    for is_packed, count in runs:
        places = start + len(written) + np.arange(8 * count if is_packed else count)
        run = (places % d > 0) ^ (places == flipped)
        run = run if is_packed else np.full(count, run[0])
        encoded += bytes(
            [2 * count + is_packed, *np.packbits(run if is_packed else run[:1], bitorder="little")]
        )
        written += run.tolist()
    stop = start + len(written)
    defined = memoryview(thrift.write(len(written)) + b"\3")
    expected = written == [place % d > 0 for place in range(start, stop)]
    assert levels.are_regular((memoryview(encoded), defined), start, stop, d, 3) == expected
    assert not levels.are_regular((memoryview(encoded[:-1]), defined), start, stop, d, 3)
