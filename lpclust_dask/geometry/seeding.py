"""Drawing rows in proportion to their cost."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.allocation import empty
from lpclust_dask.geometry.distances import row_cost
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.geometry.power import Exponent, exponent


def draw(masses: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` indices, each in proportion to its mass, spread evenly over the total."""
    running = masses.cumsum()
    marks = (np.arange(count) + rng.random(count)) * (running[-1] / count)
    return np.minimum(running.searchsorted(marks, side="right"), len(masses) - 1)


def seed_centres(
    points: Array, weights: Array, count: int, p: float, rng: np.random.Generator, lift: float = 1.0
) -> tuple[Array, Array, Array]:
    """D^p sampling: each new centre is a row, drawn by its weight times its cost ** lift so far.

    Return the chosen rows, and each row's nearest of them and its cost there. Fewer than `count` are
    chosen when they already cover every distinct row.
    """
    chosen = np.empty(count, np.int64)
    labels = np.zeros(len(points), np.int32)
    costs = np.full(len(points), np.inf)
    masses = weights.copy()
    found = _seed(points, weights, exponent(p), lift, rng.random(count), masses, chosen, labels, costs)
    return chosen[:found], labels, costs


@kernel
def _seed(
    points: Array,
    weights: Array,
    exponent: Exponent,
    lift: float,
    uniforms: Array,
    masses: Array,
    chosen: Array,
    labels: Array,
    costs: Array,
) -> int:
    centre = empty((1, points.shape[1]), np.float64)
    for c in range(len(chosen)):
        left = 0.0
        row = -1
        for i in range(len(points)):
            left += masses[i] * uniforms[c]
        for i in range(len(points)):
            if masses[i] > 0 and left >= 0:
                left -= masses[i]
                row = i
        if row < 0:
            return c
        chosen[c] = row
        for j in range(points.shape[1]):
            centre[0, j] = points[row, j]
        for i in range(len(points)):
            cost = row_cost(points, i, centre, np.uint32(0), exponent)
            if cost < costs[i]:
                labels[i] = c
                costs[i] = cost
                masses[i] = weights[i] * (cost if lift == 1 else cost**lift)
    return len(chosen)
