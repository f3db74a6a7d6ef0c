"""How sharply the curve bends at each k.

On log-log axes, data without clusters gives a straight line whose slope depends on its dimension. A k's bend
is the slope into it over the steepest of the next three, so it does not depend on where the range ends.

Where the search did worse at one k than at the next, the curve has a step, which looks like a bend. So slopes
are those of the curve's lower convex hull, which passes below such ks.
"""

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

LOOK_AHEAD = 3
_MOST_MISSED = 0.02  # of a cost, by the search; a larger step in the curve is the data's own
_FLATTEST = 0.02  # slopes below this are noise


def bends_of(costs: Mapping[int, float]) -> dict[int, float]:
    """Return the bend at each k but the first and the last."""
    costs = {k: max(hull, (1 - _MOST_MISSED) * costs[k]) for k, hull in _lower_hull(costs).items()}
    ks = list(costs)
    slopes = [_fall(costs[a], costs[b]) / math.log(b / a) for a, b in pairwise(ks)]
    bends = {}
    for at in range(1, len(slopes)):
        steepest_after = max(slopes[at : at + LOOK_AHEAD])
        bends[ks[at]] = slopes[at - 1] / max(steepest_after, _FLATTEST)
    return bends


def _lower_hull(costs: Mapping[int, float]) -> dict[int, float]:
    """Return the highest convex curve that no cost lies below."""
    corners: list[int] = []

    def gain(low: int, high: int) -> float:
        return (costs[low] - costs[high]) / (high - low)

    for k in costs:
        while len(corners) > 1 and gain(corners[-2], corners[-1]) < gain(corners[-1], k):
            corners.pop()
        corners.append(k)
    hull = np.interp(list(costs), corners, [costs[k] for k in corners])
    return dict(zip(costs, hull.tolist(), strict=True))


def _fall(before: float, after: float) -> float:
    if after <= 0:
        return math.inf if before > 0 else 0.0
    return math.log(max(before / after, 1))
