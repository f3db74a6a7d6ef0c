"""Turn rows as stored into rows that the compiled kernels can trust."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.sphere import lengths_of
from lpclust_dask.schema import doubts
from lpclust_dask.schema.batches import Place, RawBatch, csr
from lpclust_dask.schema.encoding import one_hot
from lpclust_dask.schema.findings import Findings, strays_in
from lpclust_dask.schema.gap_codes import are_among
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import Schema

if TYPE_CHECKING:
    import pyarrow as pa

MAX_VALUE = 1e140
MAX_WEIGHTED_SQUARE = 1e290  # leaves room to add up 10^18 of them
FLOAT32_RANGE = 1e-12, 1e15  # outside it, squares underflow or their sums overflow in float32


@dataclass(frozen=True)
class Batch:
    """A few megabytes of finite rows. `clean` numbers them from 0, and their piece moves them into place."""

    rows: Rows
    weights: Array | None  # float64, none negative
    ids: Array  # uint64: source_id + position in the segment, not counting blank rows
    positions: Array  # int64: position in the piece, counting dropped and blank rows
    dropped: int  # rows left out because a value was missing
    blank: int  # rows of empty cells
    kept: pa.Table | None  # the `keep` columns of these rows
    described: pa.Table | None  # and their column for each trait
    zeros: Array  # which of `rows` are all 0, and so could not be normalized
    gaps: Array | None  # which of the stored values were filled, if any was
    values: Sequence[Sequence[str]]  # as in `RawBatch`
    findings: Findings
    segment: int = 0  # its place in the piece
    source_id: int = 0  # 64-bit key of the segment; the same wherever and whenever that is read

    @property
    def row_weights(self) -> Array:
        """The weights, which are 1 where the data has none."""
        return np.ones(len(self.ids)) if self.weights is None else self.weights

    @property
    def may_represent(self) -> Array:
        """Which rows may be exemplars or the medoid. Among unit rows, 0 is near all centres and like none."""
        allowed = self.row_weights > 0
        allowed[self.zeros] = False
        return allowed


def clean(batch: RawBatch, schema: Schema, options: ReadOptions) -> Batch:
    """Check, fill and scale the rows. Every batch comes this way, whatever its format."""
    rows = _floats(batch.rows, batch.place)
    weights = None if batch.weights is None else np.require(batch.weights, np.float64, ["C", "A"])
    positions = np.arange(rows.shape[0], dtype=np.int64)
    if batch.blank is not None:
        positions = positions[~batch.blank]
        rows = rows[positions]
        weights = None if weights is None else weights[positions]
    if codes := options.gap_numbers:
        rows = _with_gaps(schema, rows, codes)
        weights = None if weights is None else np.where(are_among(weights, codes), np.nan, weights)
    if options.doubts and not schema.is_table and not batch.place.row:
        doubts.refuse(doubts.of_matrix(rows, schema, options), options, batch.place.name)

    # One BLAS pass clears nearly every batch: NaN, infinity and huge values all show in it.
    squares = _sum_of_squares(rows)
    gaps = None
    if not np.isfinite(squares) or (weights is not None and not np.isfinite(weights).all()):
        if _can_fill(schema, options, rows):
            _refuse_missing_weights(schema, options, weights, batch.place, positions)
            gaps = ~np.isfinite(rows)
        else:
            complete = _complete_rows(schema, options, rows, weights, batch.place, positions)
            positions = positions[complete]
            rows = rows[complete]
            if weights is not None:
                weights = weights[complete]
            squares = _sum_of_squares(rows)
    strays = strays_in(rows, schema)
    unseen: Counter[tuple[str, str]] = Counter()
    if schema.categories:  # which have factors, so the squares are summed again below
        rows, unseen = one_hot(rows, batch.values, schema.categories)
    if gaps is not None and schema.fills is not None:
        rows = np.where(np.isfinite(rows), rows, schema.fills)
        squares = _sum_of_squares(rows)
    if schema.factors is not None:
        rows = _scale_columns(rows, schema.factors)
        squares = _sum_of_squares(rows)
    if not FLOAT32_RANGE[0] ** 2 < squares < FLOAT32_RANGE[1] ** 2:
        rows = _fit_extremes(schema, rows, batch.place, positions)
        squares = _sum_of_squares(rows)
    if weights is not None:
        _check_weights(weights, squares, batch.place, positions)
    zeros = np.empty(0, np.int64)
    if options.normalize:
        rows, zeros = _normalize(rows)
    findings = Findings.of(len(positions), gaps, strays, unseen)
    if options.zeros_are_missing and len(zeros):
        _refuse_zeros(options, batch.place.after(positions[zeros[0]]))
        others = np.delete(np.arange(len(positions)), zeros)
        rows = rows[others]
        weights = None if weights is None else weights[others]
        positions = positions[others]
        zeros = zeros[:0]
        gaps = None

    left_out = batch.rows.shape[0] - len(positions)
    blank = 0 if batch.blank is None else int(batch.blank.sum())
    kept, described = (
        table.take(positions) if left_out and table is not None else table
        for table in (batch.kept, batch.described)
    )
    places = positions if batch.blank is None else positions - np.cumsum(batch.blank)[positions]
    ids = places.view(np.uint64)
    return Batch(
        rows,
        weights,
        ids,
        positions,
        left_out - blank,
        blank,
        kept,
        described,
        zeros,
        gaps,
        batch.values,
        findings,
    )


def _refuse_zeros(options: ReadOptions, place: Place) -> None:
    if options.missing != "drop":
        raise InputError(
            f'{place}: the row is all zeros, so it has no direction for cosine; `missing="drop"` leaves '
            "such rows out",
            options={"missing": "drop"},
        )


def _with_gaps(schema: Schema, rows: Rows, codes: list[float]) -> Rows:
    """Put NaN for each code. The last columns may hold a category's places, which are no values."""
    is_gap = are_among(_values(rows), codes)
    if not isinstance(rows, np.ndarray):
        return csr(np.where(is_gap, np.nan, rows.data), rows.indices, rows.indptr, rows.shape[1])
    is_gap[:, rows.shape[1] - len(schema.categorical) :] = False
    return np.where(is_gap, np.nan, rows)


def _can_fill(schema: Schema, options: ReadOptions, rows: Rows) -> bool:
    return options.missing == "mean" and schema.fills is not None and isinstance(rows, np.ndarray)


def _complete_rows(
    schema: Schema, options: ReadOptions, rows: Rows, weights: Array | None, place: Place, positions: Array
) -> Array:
    """Return which rows miss no value, if the others may be dropped."""
    bad_rows, bad_columns = _locate(rows, ~np.isfinite(_values(rows)))
    complete = np.ones(rows.shape[0], bool) if weights is None else np.isfinite(weights)
    complete[bad_rows] = False
    if options.missing != "drop" and not complete.all():
        row = int(complete.argmin())
        what = column_name(schema, bad_columns[0]) if row in bad_rows[:1] else "weight"
        may_fill = what != "weight" and isinstance(rows, np.ndarray)
        raise _missing(schema, options, place.after(positions[row]), what, may_fill)
    return np.flatnonzero(complete)


def _refuse_missing_weights(
    schema: Schema, options: ReadOptions, weights: Array | None, place: Place, positions: Array
) -> None:
    if weights is not None and not np.isfinite(weights).all():
        raise _missing(
            schema, options, place.after(positions[np.isfinite(weights).argmin()]), "weight", may_fill=False
        )


def _missing(schema: Schema, options: ReadOptions, place: Place, what: str, may_fill: bool) -> InputError:
    remedy = doubts.gap_remedy(options, may_fill and not schema.vector) or {"missing": "drop"}
    filling = ', and `missing="mean"` fills the gaps' if remedy["missing"] == "mean" else ""
    return InputError(
        f"{place}, {what}: the value is missing, NaN or infinite; "
        f'`missing="drop"` leaves such rows out{filling}',
        options=remedy,
    )


def _fit_extremes(schema: Schema, rows: Rows, place: Place, positions: Array) -> Rows:
    sizes = np.abs(_values(rows))
    peak = float(sizes.max(initial=0))
    if peak > MAX_VALUE:
        row, column = _locate_first(rows, sizes > MAX_VALUE)
        raise InputError(
            f"{place.after(positions[row])}, {column_name(schema, column)}: {rows[row, column]:.3g} is so "
            f"large that the cost would overflow; rescale the data to below {MAX_VALUE:g}"
        )
    fits = peak == 0 or FLOAT32_RANGE[0] <= peak <= FLOAT32_RANGE[1]
    return rows if fits else rows.astype(np.float64, copy=False)


def column_name(schema: Schema, index: int) -> str:
    if schema.stored_columns:
        return f"column {schema.stored_columns[index]!r}"
    return f"column {schema.vector!r}" if schema.vector else f"column {index + 1}"


def float_type(dtype: np.dtype) -> type[np.floating]:
    """Return float32 if it holds every value of `dtype` exactly, else float64."""
    return np.float32 if np.can_cast(dtype, np.float32) else np.float64


def _floats(rows: Rows, place: Place) -> Rows:
    values = np.require(_values(rows), float_type(rows.dtype), ["C", "A", "E"])
    if isinstance(rows, np.ndarray):
        return values
    d = rows.shape[1]
    if rows.indices.size and not 0 <= rows.indices.min() <= rows.indices.max() < d:
        row, index = _locate_first(rows, (rows.indices < 0) | (rows.indices >= d))
        raise InputError(f"{place.after(row)}: the sparse index {index} is outside the {d:,} columns")
    rows = csr(values, np.require(rows.indices, np.int32, ["C", "A"]), rows.indptr.astype(np.int32), d)
    if not rows.has_canonical_format:
        rows = rows.copy()  # the arrays may be the caller's
        rows.sum_duplicates()
    return rows


def _values(rows: Rows) -> Array:
    return rows if isinstance(rows, np.ndarray) else rows.data


def _sum_of_squares(rows: Rows) -> float:
    return float(np.vdot(_values(rows), _values(rows)))


def _locate(rows: Rows, marked: Array) -> tuple[Array, ...]:
    """Return the rows and the columns of the marked stored values."""
    if isinstance(rows, np.ndarray):
        return np.nonzero(marked)
    entries = np.flatnonzero(marked)
    return np.searchsorted(rows.indptr, entries, side="right") - 1, rows.indices[entries]


def _locate_first(rows: Rows, marked: Array) -> tuple[int, int]:
    marked_rows, marked_columns = _locate(rows, marked)
    return marked_rows[0], marked_columns[0]


def _check_weights(weights: Array, squares: float, place: Place, positions: Array) -> None:
    limit = min(MAX_VALUE, MAX_WEIGHTED_SQUARE / max(squares, 1))
    bad = np.flatnonzero((weights < 0) | (weights > limit))
    if bad.size:
        weight = weights[bad[0]]
        fault = (
            "negative; weights must be 0 or more" if weight < 0 else "so large that the cost would overflow"
        )
        raise InputError(f"{place.after(positions[bad[0]])}: the weight {weight:g} is {fault}")


def _scale_columns(rows: Rows, factors: Array) -> Rows:
    """The result is float64, since rounding again would blur a column that is far from zero."""
    with np.errstate(over="ignore"):
        if isinstance(rows, np.ndarray):
            return rows * factors
        return csr(rows.data * factors[rows.indices], rows.indices, rows.indptr, rows.shape[1])


def _normalize(rows: Rows) -> tuple[Rows, Array]:
    """Return the rows at length 1, and the places of those that have no length."""
    lengths = lengths_of(rows)
    tiny = lengths < 1 / MAX_VALUE
    if rows.dtype == np.float64 and tiny.any():  # their squares underflowed
        rows = _divide_rows(rows, np.where(tiny, 2.0**-600, 1))
        lengths = lengths_of(rows)
    return _divide_rows(rows, np.where(lengths > 0, lengths, 1)), np.flatnonzero(lengths == 0)


def _divide_rows(rows: Rows, divisors: Array) -> Rows:
    divisors = divisors.astype(rows.dtype)
    if isinstance(rows, np.ndarray):
        return rows / divisors[:, None]
    return csr(
        rows.data / np.repeat(divisors, np.diff(rows.indptr)), rows.indices, rows.indptr, rows.shape[1]
    )
