"""Columns whose values are whole numbers, in any unit: counts, ratings, rounded measurements."""

import math

import numpy as np

from lpclust_dask.arrays import Array

_ROWS = 256  # looked at
_SHIFTS = 256
_TOLERANCE = 0.05  # in steps: how far a gap between values may be from a whole number of them
_STRAY_SHARE = 0.1  # of a column's gaps, which may be further off
_FEWEST_SCALE_VALUES = 8
_WIDEST_SCALE_GAP = 1.5  # in steps, for the median gap


def column_steps(points: Array) -> Array:
    """Return the step between each column's values, or 0 where they have none."""
    stride = math.ceil(len(points) / _ROWS)
    columns = points[::stride].T.astype(np.float64, order="C")
    gaps = np.diff(np.sort(columns))
    steps = np.where(gaps > 0, gaps, np.inf).min(axis=1, initial=np.inf)
    multiples = gaps / steps[:, None]
    strays = (np.abs(multiples - np.rint(multiples)) > _TOLERANCE).sum(axis=1)
    return np.where(strays < _STRAY_SHARE * (gaps > 0).sum(axis=1), steps, 0)


def jitter(steps: Array, rng: np.random.Generator) -> Array:
    """Return shifts, one a row, that cover each column's step evenly."""
    even = (np.arange(_SHIFTS) + 0.5) / _SHIFTS - 0.5
    return rng.permuted(steps[:, None] * even, axis=1).T


def is_a_scale(points: Array) -> bool:
    """Are these distinct rows merely the values of one column that counts: many, and a step apart?"""
    if points.shape[1] > 1 or len(points) < _FEWEST_SCALE_VALUES:
        return False
    gaps = np.diff(np.sort(points[:, 0]))
    return bool(np.median(gaps) < _WIDEST_SCALE_GAP * column_steps(points)[0])
