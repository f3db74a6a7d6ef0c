"""Parquet files in an output's draft, written a row group at a time."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import pyarrow as pa
import pyarrow.parquet as pq

from lpclust_dask.store.publishing import Publication

GROUP_BYTES = 16 << 20


@contextmanager
def parquet_file(folder: Publication, name: str) -> Iterator[Callable[[pa.Table], None]]:
    """Yield what takes tables. The file joins the folder's draft when the block ends well, if it got any."""
    with ExitStack() as closing:
        writer = None

        def write_group(table: pa.Table) -> None:
            nonlocal writer
            if writer is None:
                file = closing.enter_context(folder.adding(name))
                writer = closing.enter_context(pq.ParquetWriter(file, table.schema))
            writer.write_table(table)

        with gathering(write_group, GROUP_BYTES) as add:
            yield add


def write_table(folder: Publication, name: str, table: pa.Table) -> str:
    with parquet_file(folder, name) as add:
        add(table)
    return name


@contextmanager
def gathering(write: Callable[[pa.Table], None], nbytes: int) -> Iterator[Callable[[pa.Table], None]]:
    """Yield what takes tables, and has them written about so many bytes at a time."""
    held: list[pa.Table] = []
    held_bytes = 0

    def add(table: pa.Table) -> None:
        nonlocal held_bytes
        held.append(table)
        held_bytes += table.nbytes
        if held_bytes >= nbytes:
            write(pa.concat_tables(held))
            held.clear()
            held_bytes = 0

    yield add
    if held:
        write(pa.concat_tables(held))
