"""Columns whose values are whole numbers, in any unit: counts, ratings, rounded measurements."""

import numpy as np

from lpclust_dask.arrays import Array

_ROWS = 256  # looked at
_SHIFTS = 256


def column_steps(points: Array) -> Array:
    """Return the step between each column's values, or 0 where they have none."""
    gaps = np.diff(np.sort(points[:: -(-len(points) // _ROWS)].T.astype(np.float64, order="C")))
    steps = np.where(gaps > 0, gaps, np.inf).min(axis=1, initial=np.inf)
    multiples = gaps / steps[:, None]
    strays = (np.abs(multiples - np.rint(multiples)) > 0.05).sum(axis=1)
    return np.where(strays < 0.1 * (gaps > 0).sum(axis=1), steps, 0)


def spreading(steps: Array, rng: np.random.Generator) -> Array:
    """Return shifts, one a row, that cover each column's step evenly."""
    even = (np.arange(_SHIFTS) + 0.5) / _SHIFTS - 0.5
    return rng.permuted(steps[:, None] * even, axis=1).T


def is_a_scale(points: Array) -> bool:
    """Are these distinct rows merely the values of one column that counts: many, and a step apart?"""
    if points.shape[1] > 1 or len(points) < 8:
        return False
    return bool(np.median(np.diff(np.sort(points[:, 0]))) < 1.5 * column_steps(points)[0])
