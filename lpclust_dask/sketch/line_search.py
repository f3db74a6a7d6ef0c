"""Minimise many one-dimensional cost estimates side by side."""

from collections.abc import Callable

import numpy as np

from lpclust_dask.arrays import Array

# By Jensen's inequality the best centre is within (mean cost) ** (1/p) of the mean. That cost is only
# estimated, so a search reaches this many times as far.
REACH = 1.25

_GOLDEN = (5**0.5 - 1) / 2


def minimise(costs_at: Callable[[Array], Array], reach: Array, steps: int = 14) -> Array:
    """Return, for each problem, a z in [-reach, reach] where its cost is least.

    `costs_at` takes one z for each problem. The estimates are convex up to their noise, so a
    golden-section search replaces the paper's grid: 14 steps match a grid of about 800 points, which
    matters at the kink that a column of mostly equal values has.
    """
    # The ends of the bracket. `best` always lies on the side of `near`.
    far = -reach
    near = reach
    best = far + _GOLDEN * (near - far)
    lowest = costs_at(best)
    for _ in range(steps):
        trial = near + _GOLDEN * (far - near)
        cost = costs_at(trial)
        better = cost < lowest
        far = np.where(better, far, near)
        near = np.where(better, best, trial)
        best = np.where(better, trial, best)
        lowest = np.minimum(cost, lowest)
    return best
