"""Reading data: `plan` cuts it into pieces, and each piece streams checked batches of rows.

A piece is one task's work, and is made of segments: ranges of files, or chunks of an array. A segment
yields each `RawBatch` of rows as it is stored, and cleaning turns that into a `Batch`.

formats/ has the readers of files, lakehouse/ those of Delta and Iceberg tables, and objects/ those of
Python objects. Whatever has named columns goes through tables/.
"""

from lpclust_dask.sources.dataset import Batch, Dataset, Piece
from lpclust_dask.sources.options import FORMATS, ReadOptions
from lpclust_dask.sources.planning import plan

__all__ = [
    "FORMATS",
    "Batch",
    "Dataset",
    "Piece",
    "ReadOptions",
    "plan",
]
