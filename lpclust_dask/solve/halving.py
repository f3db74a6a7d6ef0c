"""Cut each cluster in two across its main direction."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.allocation import empty, zeros
from lpclust_dask.geometry.centres import members_of
from lpclust_dask.geometry.jit import helper, kernel
from lpclust_dask.solve.crew import Crew, blocks
from lpclust_dask.solve.space import Space

_NUMBERS_A_TASK = 2**21


def halve(
    space: Space,
    centres: Array,
    labels: Array,
    costs: Array,
    rng: np.random.Generator,
    crew: Crew,
    wanted: Array | None = None,
    turns: int = 3,
) -> tuple[Array, Array]:
    """Return each row's side, and what cutting each wanted cluster gains: exactly at p = 2, roughly below."""
    k, pull = len(centres), space.weights
    if space.p < 2:  # as in reweighted least squares, far rows count for less
        pull = pull * (costs > 0) / np.maximum(costs, 1e-30) ** ((2 - space.p) / space.p)
    members, starts, _ = members_of(labels, space.weights, np.ones(k, bool) if wanted is None else wanted)
    scores, shares = rng.standard_normal(len(labels)), np.zeros(k)

    def cut(part: slice) -> None:
        _halve(space.points, pull, centres[part], members, starts[part.start :], turns, scores, shares[part])

    crew.map(cut, blocks(k, max(1, k * _NUMBERS_A_TASK // space.points.size)))
    left = np.clip(1 - shares, 0, 1) ** (space.p / 2)
    return scores > 0, np.bincount(labels, space.weights * costs, k) * (1 - left)


@kernel
def _halve(
    points: Array,
    pull: Array,
    centres: Array,
    members: Array,
    starts: Array,
    turns: int,
    scores: Array,
    shares: Array,
) -> None:
    """Take `turns` power iterations, then two 2-means steps.

    Both sum the rows by a score to get a direction, then score the rows along it. `shares` gets the part
    of each cluster's variance that its cut removes.
    """
    width, factor = points.shape[1], zeros(1, points.dtype)
    direction = empty(width, points.dtype)
    for c in range(len(centres)):
        rows, centre = members[starts[c] : starts[c + 1]], centres[c]
        total, squares = 1e-300, 1e-300
        for i in rows:
            total += pull[i]
        for step in range(turns + 2):
            middle, spread = 0.0, 1e-300
            for i in rows:
                middle += pull[i] * scores[i] / total
            for i in rows:
                spread += pull[i] * abs(scores[i] - middle)
            for j in range(width):
                direction[j] = 0
            for i in rows:
                factor[0] = pull[i] * (scores[i] - middle) / spread
                share = factor[0]
                for j in range(width):
                    direction[j] += share * (points[i, j] - centre[j])
            for i in rows:
                along = square = factor[0] - factor[0]
                for j in range(width):
                    gap = points[i, j] - centre[j]
                    along, square = along + direction[j] * gap, square + gap * gap
                scores[i] = along
                squares += pull[i] * square / (turns + 2)
            if step >= turns - 1:
                _cut(scores, pull, rows)
        # From scores of 0 and 1, the last direction is half the way between the two sides' means.
        for j in range(width):
            shares[c] += 4 * middle * (1 - middle) * (total / squares) * direction[j] * direction[j]


@helper
def _cut(scores: Array, pull: Array, rows: Array) -> None:
    """Replace each score by 0 or 1: its side in a one-dimensional 2-means."""
    cut = np.inf
    for _ in range(4):
        low = high = low_total = high_total = 0.0
        for i in rows:
            above = pull[i] * (scores[i] > cut)
            high, high_total = high + above * scores[i], high_total + above
            low, low_total = low + (pull[i] - above) * scores[i], low_total + (pull[i] - above)
        if low_total > 0:
            cut = (low / low_total + high / high_total) / 2 if high_total > 0 else low / low_total
    for i in rows:
        scores[i] = scores[i] > cut
