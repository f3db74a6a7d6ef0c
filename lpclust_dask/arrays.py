"""The kinds of array that pass between modules."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Of any shape and type. Which precision an array has follows the data, and is known only at run time.
Array: TypeAlias = NDArray[Any]

SparseRows: TypeAlias = "csr_array"

# Points, one a row: float32 or float64, finite, C-contiguous or canonical CSR.
Rows: TypeAlias = "Array | csr_array"


def nbytes(rows: Rows) -> int:
    return rows.nbytes if isinstance(rows, np.ndarray) else rows.data.nbytes + rows.indices.nbytes


def read_only(array: Array) -> Array:
    """Return a view that cannot be written. A kernel that gets only such views is compiled once for all."""
    view = array.view()
    view.flags.writeable = False
    return view


def are_in(values: Array, ordered: Array) -> Array:
    """Mark the values that are among sorted ones, in time that hardly depends on how many those are."""
    return np.searchsorted(ordered, values, "right") > np.searchsorted(ordered, values)
