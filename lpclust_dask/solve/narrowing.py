"""Search wide rows on their main directions. At p = 2, what k centres can gain lies mostly along a few."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.centres import CentreFinder
from lpclust_dask.solve.space import Space

_DIRECTIONS = 64
_TURNS = 2
_FEWEST_ROWS, _FEWEST_COLUMNS = 2048, 192  # with fewer, projecting takes as long as it saves


def is_worth_narrowing(space: Space, variances: Array, k_top: int) -> bool:
    """Only a sample is narrowed, since its own error is far above what the search then misses.

    A space in float64 has ranges that a matrix product would blur.
    """
    rows, width = space.points.shape
    is_plain = space.p == 2 and space.points.dtype == np.float32 and bool(variances.any())
    return is_plain and rows >= _FEWEST_ROWS and width >= _FEWEST_COLUMNS and k_top <= _DIRECTIONS * 5 // 8


def narrowed(space: Space, rng: np.random.Generator) -> Space:
    """Project on the principal directions, and on the groups' means, which hold the rare clusters."""
    points, weights = space.points, space.weights.astype(np.float32)[:, None]
    means = space.finder.centres(space.groups, space.groups.max() + 1)[: _DIRECTIONS // 2].T
    scores = rng.standard_normal((len(points), _DIRECTIONS - means.shape[1]), np.float32)
    for _ in range(_TURNS):
        scores = points @ _orthonormal(points.T @ (weights * scores))
    points = points @ _orthonormal(np.hstack([means, points.T @ (weights * scores)]))
    return space._replace(points=points, finder=CentreFinder(points, space.weights, 2))


def _orthonormal(columns: Array) -> Array:
    """Return a basis of the columns' span. This is several times faster than a QR decomposition."""
    columns = columns / np.maximum(np.linalg.norm(columns.astype(float), axis=0), 1e-300)
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > 1e-11 * values[-1]
    return (columns @ (vectors[:, kept] / np.sqrt(values[kept]))).astype(np.float32)
