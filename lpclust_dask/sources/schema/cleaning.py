"""Turn rows as stored into rows that the compiled kernels can trust."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.sphere import lengths_of
from lpclust_dask.sources.batches import Layout, Place, RawBatch, ceil_div, csr
from lpclust_dask.sources.options import ReadOptions
from lpclust_dask.sources.schema import doubts
from lpclust_dask.sources.schema.encoding import one_hot
from lpclust_dask.sources.schema.findings import Findings, strays_in
from lpclust_dask.sources.schema.gap_codes import are_among
from lpclust_dask.summary.schema import Schema

MAX_VALUE = 1e140
MAX_WEIGHTED_SQUARE = 1e290  # leaves room to add up 10^18 of them
FLOAT32_RANGE = 1e-12, 1e15  # outside it, squares underflow or their sums overflow in float32


class Cleaned(NamedTuple):
    """The usable rows of a batch."""

    rows: Rows
    weights: Array | None
    positions: Array  # in the batch
    zeros: Array  # which of `rows` are all 0, and so could not be normalized
    gaps: Array | None  # which of the stored values were filled, if any was
    findings: Findings


@dataclass(frozen=True)
class Cleaner:
    """The checks and scalings that every batch goes through, whatever its format."""

    layout: Layout
    options: ReadOptions
    schema: Schema  # as far as it has been measured

    @property
    def value_columns(self) -> int:
        """How many columns its categories become."""
        return sum(len(category.values) for category in self.schema.categories)

    @property
    def growth(self) -> int:
        """How many times as wide its categories make a row, at most."""
        return 1 + ceil_div(self.value_columns, self.layout.d)

    def clean(self, batch: RawBatch) -> Cleaned:
        rows = _floats(batch.rows, batch.place)
        weights = None if batch.weights is None else np.require(batch.weights, np.float64, ["C", "A"])
        positions = np.arange(rows.shape[0], dtype=np.int64)
        if batch.blank is not None:
            positions = positions[~batch.blank]
            rows = rows[positions]
            weights = None if weights is None else weights[positions]
        if codes := self.options.gap_numbers:
            rows = self._with_gaps(rows, codes)
            weights = None if weights is None else np.where(are_among(weights, codes), np.nan, weights)
        schema = self.schema
        if self.options.doubts and not self.layout.is_table and not batch.place.row:
            doubts.refuse(doubts.of_matrix(rows, schema, self.options), self.options, batch.place.name)

        # One BLAS pass clears nearly every batch: NaN, infinity and huge values all show in it.
        squares = _sum_of_squares(rows)
        gaps = None
        if not np.isfinite(squares) or (weights is not None and not np.isfinite(weights).all()):
            if self._can_fill(rows):
                self._refuse_missing_weights(weights, batch.place, positions)
                gaps = ~np.isfinite(rows)
            else:
                complete = self._complete_rows(rows, weights, batch.place, positions)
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
            rows = self._fit_extremes(rows, batch.place, positions)
            squares = _sum_of_squares(rows)
        if weights is not None:
            _check_weights(weights, squares, batch.place, positions)
        zeros = np.empty(0, np.int64)
        if self.options.normalize:
            rows, zeros = _normalize(rows)
        findings = Findings.of(len(positions), gaps, strays, unseen)
        cleaned = Cleaned(rows, weights, positions, zeros, gaps, findings)
        return self._without_zeros(cleaned, batch.place) if self.options.zeros_are_missing else cleaned

    def _with_gaps(self, rows: Rows, codes: list[float]) -> Rows:
        """Put NaN for each code. The last columns may hold a category's places, which are no values."""
        is_gap = are_among(_values(rows), codes)
        if not isinstance(rows, np.ndarray):
            return csr(np.where(is_gap, np.nan, rows.data), rows.indices, rows.indptr, rows.shape[1])
        is_gap[:, rows.shape[1] - len(self.layout.categorical) :] = False
        return np.where(is_gap, np.nan, rows)

    def _can_fill(self, rows: Rows) -> bool:
        return (
            self.options.missing == "mean" and self.schema.fills is not None and isinstance(rows, np.ndarray)
        )

    def _without_zeros(self, cleaned: Cleaned, place: Place) -> Cleaned:
        rows, weights, positions, zeros, _, findings = cleaned
        if not len(zeros):
            return cleaned
        if self.options.missing != "drop":
            raise InputError(
                f"{place.after(positions[zeros[0]])}: the row is all zeros, so it has no direction for "
                'cosine; `missing="drop"` leaves such rows out',
                options={"missing": "drop"},
            )
        kept = np.delete(np.arange(len(positions)), zeros)
        weights = None if weights is None else weights[kept]
        return Cleaned(rows[kept], weights, positions[kept], zeros[:0], None, findings)

    def _complete_rows(self, rows: Rows, weights: Array | None, place: Place, positions: Array) -> Array:
        """Return which rows miss no value, if the others may be dropped."""
        bad_rows, bad_columns = _locate(rows, ~np.isfinite(_values(rows)))
        complete = np.ones(rows.shape[0], bool) if weights is None else np.isfinite(weights)
        complete[bad_rows] = False
        if self.options.missing != "drop" and not complete.all():
            row = int(complete.argmin())
            what = self.column(bad_columns[0]) if row in bad_rows[:1] else "weight"
            may_fill = what != "weight" and isinstance(rows, np.ndarray)
            raise self._missing(place.after(positions[row]), what, may_fill)
        return np.flatnonzero(complete)

    def _refuse_missing_weights(self, weights: Array | None, place: Place, positions: Array) -> None:
        if weights is not None and not np.isfinite(weights).all():
            raise self._missing(
                place.after(positions[np.isfinite(weights).argmin()]), "weight", may_fill=False
            )

    def _missing(self, place: Place, what: str, may_fill: bool) -> InputError:
        remedy = doubts.gap_remedy(self.options, may_fill and not self.layout.vector) or {"missing": "drop"}
        filling = ', and `missing="mean"` fills the gaps' if remedy["missing"] == "mean" else ""
        return InputError(
            f"{place}, {what}: the value is missing, NaN or infinite; "
            f'`missing="drop"` leaves such rows out{filling}',
            options=remedy,
        )

    def _fit_extremes(self, rows: Rows, place: Place, positions: Array) -> Rows:
        sizes = np.abs(_values(rows))
        peak = float(sizes.max(initial=0))
        if peak > MAX_VALUE:
            row, column = _locate_first(rows, sizes > MAX_VALUE)
            raise InputError(
                f"{place.after(positions[row])}, {self.column(column)}: {rows[row, column]:.3g} is so large "
                f"that the cost would overflow; rescale the data to below {MAX_VALUE:g}"
            )
        fits = peak == 0 or FLOAT32_RANGE[0] <= peak <= FLOAT32_RANGE[1]
        return rows if fits else rows.astype(np.float64, copy=False)

    def column(self, index: int) -> str:
        if self.layout.columns:
            return f"column {self.layout.columns[index]!r}"
        return f"column {self.layout.vector!r}" if self.layout.vector else f"column {index + 1}"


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
