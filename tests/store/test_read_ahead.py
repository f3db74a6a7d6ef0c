import threading
import weakref
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.sources.formats.parquet import file, vectors
from lpclust_dask.sources.planning import plan
from lpclust_dask.store import ahead

CONTENT = bytes(range(256))
RANGES = st.lists(
    st.tuples(st.integers(0, 200), st.integers(1, 56)).map(lambda x: (x[0], sum(x))), max_size=8
)


@given(planned=RANGES, reads=RANGES)
def test_whatever_is_covered_is_right_and_fetched_once(planned, reads):
    fetched = []
    held = []

    def fetch(start, stop):
        fetched.extend(range(start, stop))
        answer = memoryview(CONTENT)[start:stop]
        held.append(weakref.ref(answer))
        return answer

    with mock.patch.multiple(ahead, REQUEST_BYTES=16, KEPT_BYTES=32, AHEAD_BYTES=32, BRIDGED_GAP=2):
        reader = ahead.ReadAhead(fetch, planned)
        assert all(reader.covers(*one) for one in planned)
        for start, stop in reads + planned:
            assert not reader.covers(start, stop) or reader.read(start, stop) == CONTENT[start:stop]
            assert sum(answer() is not None for answer in list(held)) <= 16
    assert len(fetched) == len(set(fetched))


def test_small_files_are_fetched_side_by_side(s3, bucket, proxy):
    for number in range(3):
        s3.pipe_file(f"{bucket}/{number}.csv", f"a\n{number}\n".encode())
    (piece,) = plan(f"s3://{bucket}", ReadOptions(storage_options={"endpoint_url": proxy.endpoint})).pieces
    together = threading.Barrier(3, timeout=20)
    proxy.fault = lambda *_: together.wait() and None
    proxy.requests.clear()
    assert [block.rows.item() for block in piece.batches()] == [0, 1, 2]
    assert len(proxy.requests) == 3 and not together.broken


@pytest.mark.parametrize("fewest", [vectors.FEWEST_VALUES, 2**60], ids=["shortcut", "pyarrow"])
def test_a_huge_row_group_is_fetched_once_and_little_is_held(s3, bucket, proxy, rng, monkeypatch, fewest):
    monkeypatch.setattr(vectors, "FEWEST_VALUES", fewest)
    for module in ahead, file:
        monkeypatch.setattr(module, "KEPT_BYTES", 6 << 20)
    monkeypatch.setattr(ahead, "REQUEST_BYTES", 2 << 20)
    monkeypatch.setattr(ahead, "AHEAD_BYTES", 2 << 20)
    values = rng.random((100_000, 64), np.float32)
    table = pa.table({"v": pa.FixedSizeListArray.from_arrays(values.ravel(), 64), "w": np.ones(len(values))})
    with s3.open(f"{bucket}/t.parquet", "wb") as sink:
        pq.write_table(table, sink)
    options = ReadOptions(weights="w", storage_options={"endpoint_url": proxy.endpoint})
    (piece,) = plan(f"s3://{bucket}", options).pieces
    proxy.requests.clear()
    stream, size = piece.batches(), s3.size(f"{bucket}/t.parquet")
    first = next(stream)
    assert sum(proxy.downloads) < 0.6 * size
    assert np.array_equal(np.concatenate([block.rows for block in (first, *stream)]), values)
    assert sum(proxy.downloads) < 1.01 * size
