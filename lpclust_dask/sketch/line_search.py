"""Minimise many one-dimensional cost estimates side by side."""

from collections.abc import Callable

import numpy as np

from lpclust_dask.arrays import Array

_GOLDEN = (5**0.5 - 1) / 2


def minimise(costs_at: Callable[[Array], Array], reach: Array, steps: int = 14) -> Array:
    """Return, for each problem, a z in [-reach, reach] where its cost is least.

    `costs_at` takes one z for each problem. The estimates are convex up to their noise, so a
    golden-section search replaces the paper's grid: 14 steps match a grid of about 800 points, which
    matters at the kink that a column of mostly equal values has.
    """
    far, near = -reach, reach  # the bracket; `best` always lies on the side of `near`
    best = far + _GOLDEN * (near - far)
    lowest = costs_at(best)
    for _ in range(steps):
        trial = near + _GOLDEN * (far - near)
        cost = costs_at(trial)
        better = cost < lowest
        far, near = np.where(better, far, near), np.where(better, best, trial)
        best, lowest = np.where(better, trial, best), np.minimum(cost, lowest)
    return best
