"""Choose k where the curve bends, or say that it does not.

On log-log axes, data without clusters gives a straight line whose slope depends on its dimension.
An elbow is a step much steeper than each of the next three. The test looks no further than that, so
a k's score does not depend on where the range ends.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

LOOK_AHEAD = 3
_FLATTEST = 0.02  # slopes below this are noise
_CLEAR = 3.0  # planted clusters score 10 and more, and data without clusters under 2
_WORTH_NAMING = 2.0
_RUNNERS_UP = 3


class Suggestion(NamedTuple):
    k: int | None
    runners_up: tuple[int, ...]
    range_too_short: bool


def suggest(costs: Sequence[float], ks: Sequence[int], rows: int) -> Suggestion:
    """Choose among `ks`, given the costs for k = 1 up to max(ks) + LOOK_AHEAD."""
    # With under two rows a cluster, the cost collapses whatever the data looks like.
    slopes = {k: _slope(costs, k) for k in range(2, min(len(costs), max(rows // 2 + 1, 3)) + 1)}
    scores = {}
    for k in ks:
        after = [slopes[j] for j in range(k + 1, k + 1 + LOOK_AHEAD) if j in slopes]
        if k in slopes and after:
            scores[k] = slopes[k] / max(*after, _FLATTEST)
    named = sorted((k for k in scores if scores[k] >= _WORTH_NAMING), key=lambda k: -scores[k])
    best = named.pop(0) if named and scores[named[0]] >= _CLEAR else None
    return Suggestion(best, tuple(named[:_RUNNERS_UP]), _ends_early(slopes, max(ks), best))


def _slope(costs: Sequence[float], k: int) -> float:
    """Return how steeply the curve falls into k, on log-log axes."""
    before, after = costs[k - 2], costs[k - 1]
    if after <= 0:
        return math.inf if before > 0 else 0.0
    return math.log(before / after) / math.log(k / (k - 1))


def _ends_early(slopes: dict[int, float], last: int, best: int | None) -> bool:
    """Between clusters that are still joined, the curve gets steeper with k. Is it doing so at the end?"""
    beyond = [slope for k, slope in slopes.items() if k > last]
    within = [slope for k, slope in slopes.items() if (best or 1) < k <= last]
    if not beyond or (best and not within):
        return False
    if best is None and last <= LOOK_AHEAD:
        return True
    steeper = 2.5 if best else 1.5  # halving each cluster in turn doubles the slope by itself
    return max(beyond) > steeper * max(sorted(within)[len(within) // 2], 2 * _FLATTEST)
