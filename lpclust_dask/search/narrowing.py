"""Search wide rows on their principal directions. What k means can gain lies mostly along a few."""

from dataclasses import replace

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.search.samples import Samples

_DIRECTIONS = 64
_MOST_CENTRES = 40  # that so many directions serve
_POWER_ITERATIONS = 2
_FEWEST_COLUMNS = 192  # with fewer, projecting takes as long as it saves


def is_worth_narrowing(samples: Samples, k_max: int) -> bool:
    """Only a sample of the data is narrowed, since its own error is far above what the search then misses."""
    problem = samples.whole
    is_sample = samples.searchable < len(problem)
    is_linear = problem.objective.is_euclidean and problem.allows_products
    is_wide = problem.points.shape[1] >= _FEWEST_COLUMNS
    return is_sample and is_linear and is_wide and 1 < k_max <= _MOST_CENTRES


def narrowed(samples: Samples, rng: np.random.Generator) -> Samples:
    """Project on the principal directions, and on the groups' means, which hold the rare clusters."""
    searchable = samples.first(samples.searchable)
    points = searchable.points
    weights = searchable.weights.astype(np.float32)[:, None]
    groups = samples.groups[: len(points)]
    means = searchable.finder.centres(groups, groups.max() + 1)[: _DIRECTIONS // 2].T
    scores = rng.standard_normal((len(points), _DIRECTIONS - means.shape[1]), np.float32)
    for _ in range(_POWER_ITERATIONS):
        scores = points @ _orthonormal(points.T @ (weights * scores))
    basis = _orthonormal(np.hstack([means, points.T @ (weights * scores)]))
    return replace(samples, whole=replace(samples.whole, points=samples.whole.points @ basis))


def _orthonormal(columns: Array) -> Array:
    """Return a basis of the columns' span. This is several times faster than a QR decomposition."""
    columns = columns / np.maximum(np.linalg.norm(columns.astype(float), axis=0), 1e-300)
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > 1e-11 * values[-1]
    return (columns @ (vectors[:, kept] / np.sqrt(values[kept]))).astype(np.float32)
