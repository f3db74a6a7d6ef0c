"""D^p sampling: each new centre is a row, drawn in proportion to what it costs so far."""

from collections.abc import Callable

import numpy as np

from lpclust_dask.arrays import Array


def draw(masses: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` indices, each in proportion to its mass, spread evenly over the total."""
    running = masses.cumsum()
    marks = (np.arange(count) + rng.random(count)) * (running[-1] / count)
    return np.minimum(running.searchsorted(marks, side="right"), len(masses) - 1)


def seed_centres(
    points: Array,
    weights: Array,
    count: int,
    costs_to: Callable[[Array, Array], Array],
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """Return up to `count` rows' indices, and each row's nearest of them and its cost there.

    Fewer come back when they already cover every distinct row.
    """
    chosen: list[int] = []
    labels, costs = np.zeros(len(points), np.int32), np.full(len(points), np.inf)
    masses = weights
    while len(chosen) < count and masses.any():
        row = draw(masses, 1, rng)[0]
        fresh = costs_to(points, points[row])
        labels[fresh < costs] = len(chosen)
        chosen.append(row)
        costs = np.minimum(costs, fresh)
        masses = weights * costs
    return np.array(chosen), labels, costs
