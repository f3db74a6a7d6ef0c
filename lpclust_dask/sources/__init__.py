"""Reading data: `plan` cuts it into pieces, and each piece streams checked blocks of rows."""

from lpclust_dask.sources.dataset import Block, Dataset, Piece
from lpclust_dask.sources.options import FORMATS, ReadOptions
from lpclust_dask.sources.planning import plan
from lpclust_dask.sources.stores import filesystem, read_bytes, shown, write_bytes

__all__ = [
    "FORMATS",
    "Block",
    "Dataset",
    "Piece",
    "ReadOptions",
    "filesystem",
    "plan",
    "read_bytes",
    "shown",
    "write_bytes",
]
