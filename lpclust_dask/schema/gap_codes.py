"""Numbers that stand for a missing value, such as -9999."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from lpclust_dask.arrays import Array, Rows

FEWEST_ROWS = 3  # that hold a code

_NINES = [10**digits - last for digits in range(2, 16) for last in (1, 2, 3)]
_FRACTIONS = [99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99, 99999.9]
_INTEGER_LIMITS = [2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1, 2**63]
_LONG = [size for size in _NINES if size > 100] + _FRACTIONS + _INTEGER_LIMITS
_CODES = np.unique([*map(float, _LONG), *(-float(size) for size in {9, *_NINES, *_LONG})])
_HUGE = 1e19  # as rasters have, such as 1e20 and the least float32
_LARGEST_SINGLE = 3.5e38
_HUGE_APART = 1e6  # times as far from 0 as the usual values
_SINGLE_ROUNDING = 2**-22
_DOUBLE_ROUNDING = 2**-50

_TAIL = 0.01  # of the other rows, beyond each end of the usual range
_FAR = 1.5  # times the width of that range, beyond its end
_MOST_COLUMNS = 256  # that get a closer look


def codes_in(rows: Rows, counts: Array) -> Iterator[tuple[int, float]]:
    """Yield each column and code that lies far from its other values. A row stands for so many `counts`."""
    for column in _suspects(rows)[:_MOST_COLUMNS].tolist():
        values = rows[:, column] if isinstance(rows, np.ndarray) else rows[:, [column]].toarray().ravel()
        present = np.isfinite(values)
        yield from ((column, code) for code in _far_codes(values[present], counts[present]))


def as_codes(values: Array) -> Array:
    """Return the code that each value is, up to rounding, or NaN if it is not spelled like one."""
    exact = values.astype(np.float64)
    nearest = _CODES[np.searchsorted((_CODES[1:] + _CODES[:-1]) / 2, exact)]
    was_single = (values.dtype == np.float32) | (nearest != np.rint(nearest))
    rounding = np.where(was_single, _SINGLE_ROUNDING, _DOUBLE_ROUNDING)
    codes = np.where(np.abs(exact - nearest) <= rounding * np.abs(nearest), nearest, np.nan)
    return np.where(np.isfinite(exact) & (np.abs(exact) >= _HUGE), exact, codes)


def are_among(values: Array, codes: Sequence[float]) -> Array:
    """Mark the values that are one of the codes. A huge or a fractional one may have been a float32."""
    found = np.zeros(values.shape, bool)
    with np.errstate(over="ignore"):
        for code in codes:
            is_rounded = values.dtype == np.float32 or abs(code) >= _HUGE or not code.is_integer()
            single = np.float32(code)
            is_rounded &= bool(np.isfinite(single) and single)
            found |= values.astype(np.float32, copy=False) == single if is_rounded else values == code
    return found


def spelled(code: float) -> float:
    """Return the code as a user would type it."""
    if abs(code) >= _HUGE:
        return float(f"{code:.8g}") if abs(code) <= _LARGEST_SINGLE else code
    return int(code) if code.is_integer() else code


def _suspects(rows: Rows) -> Array:
    """Return the columns whose least or greatest value is spelled like a code."""
    if not isinstance(rows, np.ndarray):
        return np.unique(rows.indices[np.isfinite(as_codes(rows.data))])
    ends = np.array([np.fmin.reduce(rows, axis=0), np.fmax.reduce(rows, axis=0)])
    return np.flatnonzero(np.isfinite(as_codes(ends)).any(axis=0))


def _far_codes(values: Array, counts: Array) -> Iterator[float]:
    codes = as_codes(values)
    is_plain = np.isnan(codes)
    if not is_plain.any():
        return
    others = values[is_plain].astype(np.float64)
    low, high = _usual_range(others, counts[is_plain])
    for code in np.unique(codes[~is_plain]).tolist():
        rows = counts[codes == code].sum()
        if rows < FEWEST_ROWS - 0.5 or (abs(code) >= _HUGE and abs(code) < _HUGE_APART * max(-low, high)):
            continue
        beyond = max(low - code, code - high)
        is_far = beyond > _FAR * (high - low) or code < 0 <= others.min()
        rivals = np.abs(others - code) < beyond / 2  # in a long tail, a price of 999 is one among many
        if is_far and counts[is_plain][rivals].sum() < rows / FEWEST_ROWS:
            yield code


def _usual_range(values: Array, counts: Array) -> Array:
    order = np.argsort(values)
    shares = np.cumsum(counts[order]) / counts.sum()
    return values[order[np.searchsorted(shares, [_TAIL, 1 - _TAIL])]]
