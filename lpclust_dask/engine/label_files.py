"""The labels of one piece, as a Parquet file."""

import io
from collections.abc import Sequence

from lpclust_dask.engine.label_tally import Labels, own_columns
from lpclust_dask.store.publishing import Publication
from lpclust_dask.store.results import part_name


def write_part(folder: Publication, number: int, blocks: Sequence[Labels]) -> str:
    """Add the file to the folder's draft, and return its name."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    labels = Labels.joined(blocks)
    names, columns = ([], []) if labels.kept is None else (labels.kept.column_names, labels.kept.columns)
    sink = io.BytesIO()
    pq.write_table(pa.table([*labels[:3], *columns], [*own_columns(names), *names]), sink)
    folder.add(part_name(number), sink.getvalue())
    return part_name(number)
