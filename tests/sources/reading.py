"""Read a dataset the way the engine does, and check what every batch promises."""

import io

import dask
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lpclust_dask.errors import InputError
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.sources.planning import plan

POINTS = [[1.5, -2.0], [0.0, 4.0], [30.0, 0.25], [7.0, 0.0]]


def batches_of(source):
    checked = []
    for piece, payload in zip(source.pieces, source.payloads, strict=True):
        if isinstance(payload, list):
            payload = list(dask.compute(*payload, scheduler="sync"))
        found = list(piece.batches(payload))
        assert piece.count(payload) == sum(
            batch.rows.shape[0] + batch.dropped + batch.blank for batch in found
        )
        checked += found
    for batch in checked:
        check(batch, source)
    return checked


def check(batch, source):
    rows = batch.rows
    values = rows if isinstance(rows, np.ndarray) else rows.data
    assert values.dtype in (np.float32, np.float64) and values.flags.c_contiguous and values.flags.aligned
    assert np.isfinite(values).all()
    assert rows.shape == (len(batch.ids), source.schema.d) and len(batch.positions) == len(batch.ids)
    assert (batch.ids.dtype, batch.positions.dtype) == (np.uint64, np.int64)
    if values is not rows:
        assert source.schema.sparse and rows.format == "csr" and rows.has_canonical_format
        rows.copy().check_format(full_check=True)


def batches(data, row_weights=None, **options):
    return batches_of(plan(data, ReadOptions(**options), row_weights))


def rows(data, **options):
    """Return all rows as nested lists."""
    found = []
    for batch in batches(data, **options):
        dense = batch.rows if isinstance(batch.rows, np.ndarray) else batch.rows.toarray()
        found += dense.tolist()
    return found


def joined(batches, field):
    return np.concatenate([getattr(batch, field) for batch in batches]).tolist()


def refusal(data, **options):
    """Return the one line with which the data is refused."""
    with pytest.raises(InputError) as caught:
        batches(data, **options)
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
