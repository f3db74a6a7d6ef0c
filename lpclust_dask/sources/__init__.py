"""Reading data: `plan` cuts it into pieces, and each piece streams checked blocks of rows."""

from .dataset import Block, Dataset, Piece
from .options import FORMATS, ReadOptions
from .planning import plan
from .stores import filesystem, read_bytes, shown, write_bytes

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
