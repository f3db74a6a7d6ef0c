"""Rows and centres rounded to bytes or to float32, with a bound on what that changed.

Say that rounding moves a vector v by e, and let m = |v| + e / 2. By Cauchy-Schwarz, twice the product of two
vectors changes by at most 2 (e m' + e' m). For any r > 0 that is at most s + s', where s = r m^2 + e^2 / r.
So with |v|^2 - s as a vector's level,

    |v - v'|^2 >= level + level' - 2 * (the product of the rounded vectors).

The bound is tightest where r is near e / m. The levels also allow for the rounding of sums in float32.
"""

import math
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.jit import helper, lean_kernel
from lpclust_dask.geometry.processor import HAS_VNNI
from lpclust_dask.geometry.tiles import BLOCK, LONGEST, OFFSET
from lpclust_dask.geometry.vectors import aligned_zeros

_FRAME_CENTRES = 32  # whose medians are the origin and the unit
_SMALLEST_UNIT = 1e-300  # whose inverse is finite
_TYPICAL_LOSS = 0.007 if HAS_VNNI else 0.02  # r, above
_FLOAT32_STEP = 2.0**-23
_OTHER_ROUNDINGS = 16  # beside the one for each column
_REACH = 1e30  # of a squared length in the frame; sums of more could overflow
_NO_BOUND = -1e37  # the level of a vector that is out of reach, which is then always measured
_UNDERFLOW = 1e-30  # smaller squares may have lost their digits
_LEAST_SCALE = 1e-17  # whose square is a normal float32
_SHORTENING = 0.999 - math.sqrt(BLOCK) / 2 / LONGEST  # leaves room for what rounding adds to a length
_MAGNITUDE_BITS = 0x7FFFFFFF


class Viewpoint(NamedTuple):
    """Vectors are rounded as (v - origin) * factor. Medians, so that a few huge centres blur no others."""

    origin: Array
    factor: float

    @classmethod
    def amid(cls, centres: Array) -> "Viewpoint":
        some = centres[:: len(centres) // _FRAME_CENTRES + 1]
        origin = np.sort(np.ascontiguousarray(some.T))[:, len(some) // 2].astype(np.float64)
        peaks = np.sort(np.abs(some - origin).max(axis=1, initial=0))
        peaks = peaks[peaks > 0]
        return cls(origin, 1 / max(float(peaks[len(peaks) // 2]), _SMALLEST_UNIT) if len(peaks) else 1.0)


class Rounded(NamedTuple):
    """Each vector is about its scale times its values."""

    values: Array  # int8, in whole words; or float32
    corrections: Array  # for each block of bytes, what takes OFFSET out of its products again
    scales: Array
    levels: Array
    framed: Array  # the values themselves if they are floats, or else room for one vector in float32

    @classmethod
    def room_for(cls, count: int, d: int, dtype: type) -> "Rounded":
        framed = values = aligned_zeros((count, 4 * math.ceil(d / 4) if dtype is np.int8 else d), dtype)
        if dtype is np.int8:
            framed = aligned_zeros((1, d), np.float32)
        corrections = np.empty((count, math.ceil(d / BLOCK)), np.int32)
        return cls(values, corrections, np.empty(count, np.float32), np.empty(count, np.float32), framed)


@lean_kernel
def round_rows(rows: Array, viewpoint: Viewpoint, is_squared: bool, into: Rounded) -> None:
    """Unless `is_squared`, the l_1 distance is at least that of the rounded vectors plus both levels."""
    d = rows.shape[1]
    origin, factor = viewpoint
    are_bytes = into.values.itemsize == 1
    slack = np.float32((d + _OTHER_ROUNDINGS) * _FLOAT32_STEP)
    for i in range(len(rows)):
        framed = into.framed[0 if are_bytes else i]
        squares = np.float32(0)
        for j in range(d):
            framed[j] = (rows[i, j] - origin[j]) * factor
            squares += framed[j] * framed[j]
        level = squares - slack * squares if is_squared else -slack * np.sqrt(squares * np.float32(d))
        if not squares < _REACH:
            framed[:] = 0
            level = np.float32(_NO_BOUND)
            squares = np.float32(0)
        scale = np.float32(1)
        if are_bytes:
            scale = _scale_for_bytes(framed)
            lost = _round_to_bytes(framed, scale, into.values[i], into.corrections[i])
            middle = np.sqrt(squares) + np.sqrt(lost) * np.float32(0.5)
            level -= np.float32(_TYPICAL_LOSS) * middle * middle + lost * np.float32(1 / _TYPICAL_LOSS)
        into.scales[i] = scale
        into.levels[i] = level - np.float32(_UNDERFLOW)


@helper
def _scale_for_bytes(vector: Array) -> np.float32:
    """Return the least scale at which each value fits, and the length of each block."""
    peak = np.int32(0)  # its bits, since a maximum of integers vectorises
    loudest = np.float32(0)
    for start in range(0, len(vector), BLOCK):
        block = vector[start : start + BLOCK]
        squares = np.float32(0)
        for j in range(len(block)):
            squares += block[j] * block[j]
            size = np.int32(np.float32(block[j]).view(np.int32) & _MAGNITUDE_BITS)
            peak = size if size > peak else peak
        loudest = squares if squares > loudest else loudest
    by_peak = np.int32(peak).view(np.float32) * np.float32(1 / (OFFSET - 1))
    by_length = np.sqrt(loudest) * np.float32(1 / (_SHORTENING * LONGEST))
    return (by_peak if by_peak > by_length else by_length) + np.float32(_LEAST_SCALE)


@helper
def _round_to_bytes(vector: Array, scale: np.float32, values: Array, corrections: Array) -> np.float32:
    """Return the squared length of what rounding changed."""
    inverse = np.float32(1) / scale
    lost = np.float32(0)
    for at in range(len(corrections)):
        block = vector[at * BLOCK : (at + 1) * BLOCK]
        rounded = values[at * BLOCK :]
        total = np.int32(0)
        for j in range(len(block)):
            whole = np.rint(block[j] * inverse)
            rounded[j] = np.int32(whole)
            total = np.int32(total + np.int32(whole))
            lost += (block[j] - whole * scale) * (block[j] - whole * scale)
        corrections[at] = -OFFSET * total
    return lost
