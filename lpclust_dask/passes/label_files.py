"""The labels of one piece as a Parquet file, which is written a row group at a time.

pyarrow is imported late: it takes 0.1 s, and a job on an array does not need it.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from lpclust_dask.model.labels import OWN_COLUMNS, Labels, kept_names
from lpclust_dask.schema.schema import Schema
from lpclust_dask.store.publishing import Publication

if TYPE_CHECKING:
    import pyarrow.parquet as pq

GROUP_BYTES = 16 << 20


@contextmanager
def label_file(folder: Publication, name: str) -> Iterator[LabelWriter]:
    """The file joins the folder's draft when the block ends well, if labels were added."""
    with ExitStack() as closing:
        writer = LabelWriter(folder, name, closing)
        yield writer
        writer.flush()


def write_empty(folder: Publication, name: str, schema: Schema) -> None:
    """Write a file of no rows, so that whatever reads the labels finds its columns."""
    import pyarrow as pa

    with label_file(folder, name) as writer:
        writer.add(Labels.empty()._replace(kept=pa.schema(schema.kept).empty_table()))


class LabelWriter:
    def __init__(self, folder: Publication, name: str, closing: ExitStack) -> None:
        self._folder = folder
        self._name = name
        self._closing = closing
        self._writer: pq.ParquetWriter | None = None
        self._held: list[Labels] = []
        self._held_bytes = 0

    def add(self, labels: Labels) -> None:
        self._held.append(labels)
        self._held_bytes += sum(part.nbytes for part in labels if part is not None)
        if self._held_bytes >= GROUP_BYTES:
            self.flush()

    def flush(self) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        if not self._held:
            return
        rows, clusters, distances, kept = Labels.joined(self._held)
        self._held = []
        self._held_bytes = 0
        names = [] if kept is None else kept.column_names
        columns = [] if kept is None else kept.columns
        table = pa.table([rows, clusters, distances, *columns], [*OWN_COLUMNS, *kept_names(names)])
        if self._writer is None:
            file = self._closing.enter_context(self._folder.adding(self._name))
            self._writer = self._closing.enter_context(pq.ParquetWriter(file, table.schema))
        self._writer.write_table(table)
