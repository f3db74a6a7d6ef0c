"""The floats of one page. Field numbers are those of parquet.thrift."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lpclust_dask.arrays import Array
from lpclust_dask.schema.buffers import floats
from lpclust_dask.sources.formats.parquet import thrift
from lpclust_dask.sources.formats.parquet.pages import DATA, DICTIONARY, PLAIN, RLE, Page, Unusual
from lpclust_dask.sources.formats.parquet.thrift import Long

_MAGIC = b"PAR1"
_PHYSICAL_TYPES = {4: 4, 8: 5}  # by bytes
_MOST_VALUES = 32 << 20


def values_of(page: Page, dictionary: Page | None, width: int) -> Array:
    """Plain values are floats of `width` bytes already. pyarrow decodes any others."""
    if page.encoding == PLAIN and len(page.values) == page.size * width:
        return np.frombuffer(page.values, f"<f{width}")
    if page.encoding == PLAIN or page.size > _MOST_VALUES:
        raise Unusual
    try:
        file = pq.ParquetFile(pa.BufferReader(_flat_file(page, dictionary, width)))
        values = floats(file.read(use_threads=False)[0].chunk(0))
    except (IndexError, OSError, pa.ArrowException):
        raise Unusual from None
    if len(values) != page.size:
        raise Unusual
    return values


def _flat_file(page: Page, dictionary: Page | None, width: int) -> bytes:
    """Return a Parquet file with these values as a column that has no lists or nulls, and so no levels."""
    body = []
    if dictionary:
        body += _stored(dictionary, DICTIONARY, {7: {1: dictionary.size, 2: dictionary.encoding}})
    body += _stored(page, DATA, {5: {1: page.size, 2: page.encoding, 3: RLE, 4: RLE}})
    kind = _PHYSICAL_TYPES[width]
    rows = Long(page.size)
    start = Long(4)
    size = Long(sum(map(len, body)))
    chunk = {1: kind, 2: [PLAIN], 3: [b"v"], 4: 0, 5: rows, 6: size, 7: size, 9: start}
    schema = [{4: b"root", 5: 1}, {1: kind, 3: 0, 4: b"v"}]
    row_group = {1: [{2: start, 3: chunk}], 2: size, 3: rows}
    footer = thrift.write({1: 1, 2: schema, 3: rows, 4: [row_group]})
    return b"".join([_MAGIC, *body, footer, len(footer).to_bytes(4, "little"), _MAGIC])


def _stored(page: Page, kind: int, details: thrift.Struct) -> list[bytes | memoryview]:
    return [thrift.write({1: kind, 2: len(page.values), 3: len(page.values), **details}), page.values]
