"""Read a dataset the way the engine does, and check what every block promises."""

import io

import dask
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lpclust_dask.errors import InputError
from lpclust_dask.sources import ReadOptions, plan

POINTS = [[1.5, -2.0], [0.0, 4.0], [30.0, 0.25], [7.0, 0.0]]


def blocks_of(dataset):
    blocks = []
    for piece, payload in zip(dataset.pieces, dataset.payloads, strict=True):
        if isinstance(payload, list):
            payload = list(dask.compute(*payload, scheduler="sync"))
        found = list(piece.batches(payload))
        assert piece.count(payload) == sum(block.rows.shape[0] + block.dropped for block in found)
        blocks += found
    for block in blocks:
        check(block, dataset)
    return blocks


def check(block, dataset):
    rows = block.rows
    values = rows if isinstance(rows, np.ndarray) else rows.data
    assert values.dtype in (np.float32, np.float64) and values.flags.c_contiguous and values.flags.aligned
    assert np.isfinite(values).all()
    assert rows.shape == (len(block.ids), dataset.d) and len(block.positions) == len(block.ids)
    assert (block.ids.dtype, block.positions.dtype) == (np.uint64, np.int64)
    if values is not rows:
        assert dataset.sparse and rows.format == "csr" and rows.has_canonical_format
        rows.copy().check_format(full_check=True)


def blocks(data, row_weights=None, **options):
    return blocks_of(plan(data, ReadOptions(**options), row_weights))


def rows(data, **options):
    """Return all rows as nested lists."""
    parts = [block.rows for block in blocks(data, **options)]
    return [
        row for part in parts for row in (part if isinstance(part, np.ndarray) else part.toarray()).tolist()
    ]


def joined(blocks, field):
    return np.concatenate([getattr(block, field) for block in blocks]).tolist()


def refusal(data, **options):
    """Return the one line with which the data is refused."""
    with pytest.raises(InputError) as caught:
        blocks(data, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def parquet(columns, **settings):
    sink = io.BytesIO()
    pq.write_table(pa.table(columns), sink, **settings)
    return sink.getvalue()


def saved(save, *arguments, **keywords):
    """Return the bytes that `save` writes to a file."""
    sink = io.BytesIO()
    save(sink, *arguments, **keywords)
    return sink.getvalue()
