"""What readers hand over: rows that are not yet checked."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa
    from scipy.sparse import csr_array

BATCH_VALUES = 1 << 20  # 4 MB of float32
UNKNOWN_WIDTH = 1  # of a vector column that holds no vector


class Place(NamedTuple):
    """Where a run of rows starts, for messages."""

    name: str
    row: int = 0

    def after(self, rows: int) -> Place:
        return Place(self.name, self.row + int(rows))

    def __str__(self) -> str:
        return f"{self.name}, row {self.row + 1}"


class RawBatch(NamedTuple):
    """Rows as stored: of any numeric type, with NaN for a missing value."""

    place: Place
    rows: Rows
    weights: Array | None = None
    kept: pa.Table | None = None
    values: Sequence[Sequence[str]] = ()  # for each categorical column, what its codes stand for
    blank: Array | None = None  # marks rows of empty cells, which take a row's number and are no data
    described: pa.Table | None = None  # a column for each trait

    def split(self, growth: int = 1) -> Iterator[RawBatch]:
        """Yield views of at most BATCH_VALUES values, or of one row, once rows are `growth` times as wide."""
        for start, stop in row_ranges(self.rows, BATCH_VALUES // growth):
            yield RawBatch(
                self.place.after(start),
                slice_rows(self.rows, start, stop),
                None if self.weights is None else self.weights[start:stop],
                None if self.kept is None else self.kept.slice(start, stop - start),
                self.values,
                None if self.blank is None else self.blank[start:stop],
                None if self.described is None else self.described.slice(start, stop - start),
            )


def matrix_shape(shape: Sequence[int], dtype: np.dtype, name: str) -> tuple[int, int]:
    """Return (n, d) for an array of points. An array with one axis is one column."""
    if dtype.kind not in "biuf":
        raise InputError(f"{name} holds values of type {dtype}; convert them to real numbers")
    if len(shape) not in (1, 2):
        raise InputError(f"{name} has shape {tuple(shape)}; reshape it to (rows, columns)")
    return shape[0], shape[1] if len(shape) == 2 else 1


def ceil_div(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def even_ranges(start: int, stop: int, step: int) -> Iterator[tuple[int, int]]:
    step = max(step, 1)
    return ((low, min(low + step, stop)) for low in range(start, stop, step))


def row_ranges(rows: Rows, values: int) -> Iterator[tuple[int, int]]:
    """Cut rows into runs of about `values` stored values, and at least one row."""
    if isinstance(rows, np.ndarray):
        return even_ranges(0, len(rows), values // rows.shape[1])
    return sparse_ranges(rows.indptr, values)


def sparse_ranges(indptr: Array, values: int) -> Iterator[tuple[int, int]]:
    """Cut CSR rows into runs. An entry counts twice, for its index, and an empty row is not free."""
    load = 2 * indptr.astype(np.int64) + np.arange(len(indptr))
    start = 0
    while start < len(indptr) - 1:
        stop = max(start + 1, int(np.searchsorted(load, load[start] + values, side="right")) - 1)
        yield start, stop
        start = stop


def slice_rows(rows: Rows, start: int, stop: int) -> Rows:
    if isinstance(rows, np.ndarray):
        return rows[start:stop]
    low = rows.indptr[start]
    high = rows.indptr[stop]
    return csr(
        rows.data[low:high], rows.indices[low:high], rows.indptr[start : stop + 1] - low, rows.shape[1]
    )


def csr(data: Array, indices: Array, indptr: Array, d: int) -> csr_array:
    """Wrap three arrays as they are. SciPy's constructor would copy views and narrow bad indices."""
    from scipy.sparse import csr_array  # slow to import, and dense data does without

    rows = csr_array((len(indptr) - 1, d))
    rows.data = data
    rows.indices = indices
    rows.indptr = indptr
    return rows


def offsets(lengths: Array | Sequence[int]) -> Array:
    """Return the CSR row pointers of rows with these lengths."""
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def listed(names: Sequence[str], limit: int = 8) -> str:
    """Join names for a message, which stays short however many there are."""
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(_shown_name(name) for name in names[:limit]) + more


def _shown_name(name: str) -> str:
    """Quote a name that could steer a terminal, or that the command would take for one of its arguments."""
    return name if name.isprintable() and "`" not in name else repr(name)
