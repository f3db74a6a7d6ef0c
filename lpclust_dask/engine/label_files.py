"""The files of `assign`: a Parquet file of labels for each piece, and the centres."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from lpclust_dask.arrays import Rows
from lpclust_dask.store import results
from lpclust_dask.store.publishing import Publication

OWN_COLUMNS = "row", "cluster"


def write_part(folder: Publication, number: int, blocks: Sequence[tuple[Any, ...]]) -> list[str]:
    """Write one piece's (row numbers, labels, kept columns), and return the names of the files."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    if not blocks:
        return []
    tables = []
    for *own, kept in blocks:
        passed = {} if kept is None else dict(zip(kept.column_names, kept.columns, strict=True))
        tables.append(pa.table(dict(zip(OWN_COLUMNS, own, strict=True)) | passed))
    sink = io.BytesIO()
    pq.write_table(pa.concat_tables(tables), sink)
    folder.add(results.part_name(number), sink.getvalue())
    return [results.part_name(number)]


def publish(folder: Publication, parts: Sequence[str], centres: Rows) -> None:
    content, dense = io.BytesIO(), isinstance(centres, np.ndarray)
    if dense:
        np.save(content, centres)
    else:
        from scipy.sparse import save_npz

        save_npz(content, centres)
    name = results.CENTRES[not dense]
    folder.add(name, content.getvalue())
    folder.publish([*parts, name], seals=results.CENTRES)
