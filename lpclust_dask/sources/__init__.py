"""Reading data: `plan` cuts it into pieces, and each piece streams checked blocks of rows."""

from lpclust_dask.sources.dataset import Block, Dataset, Piece
from lpclust_dask.sources.options import FORMATS, ReadOptions
from lpclust_dask.sources.planning import plan

__all__ = [
    "FORMATS",
    "Block",
    "Dataset",
    "Piece",
    "ReadOptions",
    "plan",
]
