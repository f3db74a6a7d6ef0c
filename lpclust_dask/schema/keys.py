"""The keys of a file's folders as columns of its table."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from lpclust_dask.schema.buffers import number_column, text_column
from lpclust_dask.schema.schema import FolderKey


def key_field(key: FolderKey) -> pa.Field:
    return pa.field(key.name, pa.int64() if key.is_whole else pa.string())


def with_keys(table: pa.RecordBatch, keys: Sequence[FolderKey]) -> pa.RecordBatch:
    if not keys:
        return table
    columns = [*table.columns, *(_repeated(key, table.num_rows) for key in keys)]
    return pa.RecordBatch.from_arrays(columns, [*table.schema.names, *(key.name for key in keys)])


def _repeated(key: FolderKey, count: int) -> pa.Array:
    kind = key_field(key).type
    if key.value is None:
        return pa.nulls(count, kind)
    if key.is_whole:
        return number_column(np.full(count, int(key.value)))
    return text_column([key.value.encode(errors="replace")] * count)
