"""The coreset made ready for the search: shifted, scaled, and so ordered that its first rows are a sample.

The order is that of priority sampling. The last rows are held out: the
search never sees them, so they show how its centres fare on the rows that the coreset left out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.executors.thread_pool import ALONE, ThreadPool, blocks
from lpclust_dask.geometry.distances import costs_to, reframe
from lpclust_dask.geometry.objective import K_MEANS, Objective
from lpclust_dask.search.effort import FEWEST_ROWS
from lpclust_dask.search.problem import Problem
from lpclust_dask.sketch.fold import Fold
from lpclust_dask.summary.sampling import grouped, sensitivities

_HELD_SHARE = 0.1
_HELD_ROWS = 8192  # at most; they measure the optimism closely enough
_FEWEST_TO_HOLD_OUT = 256  # rows; a tenth of fewer would measure nothing
_INDISPENSABLE = 4  # times the mean importance; the search could not do without such a row
_SMALL_TABLE = 2**15  # values; float32 would not make the search any faster
_FLOAT32_RANGE = 1e4  # widest ratio of the data's spread to a cluster's that float32 resolves well
_MEDIAN_ROWS = 256  # whose medians are the origin
_LIGHTEST = 1e-200  # weight, against the heaviest; less could underflow
_SMALLEST_UNIT = 1e-140  # against the widest column; with less, squares could overflow
_VALUES_A_TASK = 2**17


@dataclass(frozen=True, eq=False)
class Samples:
    whole: Problem
    order: Array  # each row's place in the coreset
    groups: Array  # a fine partition, like the one by which the coreset was drawn
    importance: Array  # what rows are drawn in proportion to
    priorities: Array  # of the rows that are not held out, falling
    held_chances: Array  # each row's chance of being held out
    cost_unit: float  # what a cost of 1 here is in the coreset

    @property
    def searchable(self) -> int:
        """The number of rows that are not held out."""
        return len(self.priorities)

    def first(self, count: int) -> Problem:
        """Return a sample of the searchable rows, weighted to stand for all rows."""
        if count == len(self.whole):
            return self.whole
        chances = 1 - self.held_chances[:count]
        if count < self.searchable:
            chances *= np.minimum(1, self.importance[:count] / self.priorities[count])
        weights = self.whole.weights[:count] / chances
        return replace(self.whole, points=self.whole.points[:count], weights=weights)


class Frame(NamedTuple):
    origin: Array
    unit: float
    dtype: type

    def allowed_by(self, objective: Objective) -> Frame:
        """Return this frame or, since a direction needs the true origin, only its precision."""
        return Frame(np.zeros_like(self.origin), 1.0, self.dtype) if objective.is_spherical else self

    def applied(self, coordinates: Array) -> Array:
        points: Array = np.empty(coordinates.shape, self.dtype)
        reframe(coordinates, self.origin, 1 / self.unit, points)
        return points

    def undone(self, points: Array) -> Array:
        """Return points in the coordinates that they came from, and in their own precision."""
        coordinates = np.empty_like(points)
        reframe(points, -self.origin / self.unit, self.unit, coordinates)
        return coordinates


def power_of_2_within(value: float) -> float:
    """Return the largest that is no more than the value. Dividing by it changes no digit."""
    return math.ldexp(0.5, math.frexp(value)[1])


def relative(weights: Array, heaviest: float) -> Array:
    return np.maximum(weights / heaviest, _LIGHTEST)


def prepare(
    coordinates: Array,
    weights: Array,
    variances: Array,
    objective: Objective,
    group_count: int,
    k_max: int,
    rng: np.random.Generator,
    pool: ThreadPool,
) -> Samples:
    """`variances` are the coreset's, and `group_count` is how many groups it was drawn from."""
    heaviest = float(weights.max())
    weights = relative(weights, heaviest)
    coordinates, lows, highs = _varying_columns(coordinates, objective, pool)
    frame = _exact_frame(lows, highs, radius=0)
    if variances.any() or len(weights) > FEWEST_ROWS or coordinates.size > _SMALL_TABLE:
        rough = objective.surrogate
        width = coordinates.shape[1]
        groups, costs = grouped([coordinates], weights, group_count, Fold(width, rough.p, width, 0), rng)
        importance, _ = sensitivities(groups, costs, weights, int(groups.max()) + 1)
        radius = float(rough.distances(np.average(costs, weights=weights)))
        frame = _exact_frame(lows, highs, radius)
        if group_count > k_max:  # so that no cluster is much tighter than the groups
            frame = _float32_frame(coordinates, weights, rough, radius, (highs - lows).max()) or frame
    else:
        groups = np.zeros(len(weights), np.int32)
        importance = weights
    frame = frame.allowed_by(objective)

    held_chances = _chances_to_hold_out(variances, importance, rows_to_hold_out(len(weights), k_max))
    is_held = _drawn_evenly(held_chances, np.lexsort((importance, groups)), rng)
    priorities = np.where(is_held, -1, importance / (1 - rng.random(len(weights))))
    order = np.argsort(-priorities)
    points = _framed(coordinates, order, frame, pool)
    whole = Problem(points, weights[order], objective, pool)
    searchable = order[: np.count_nonzero(~is_held)]
    cost_unit = heaviest * objective.cost_scale * float(objective.costs(np.array(frame.unit)))
    return Samples(
        whole, order, groups[order], importance[order], priorities[searchable], held_chances[order], cost_unit
    )


def in_groups(
    batches: Sequence[Array],
    weights: Array,
    variances: Array,
    groups: Array,
    costs: Array,
    held_rows: float,
    cost_unit: float,
    rng: np.random.Generator,
) -> Samples:
    """Return rows that are already framed and grouped, for k-means on all that are not held out.

    They are sorted by group, which keeps like rows in cache, so no smaller sample can be taken.
    """
    importance, _ = sensitivities(groups, costs, weights, int(groups.max()) + 1)
    held_chances = _chances_to_hold_out(variances, importance, held_rows)
    by_group = np.lexsort((importance, groups))
    is_held = _drawn_evenly(held_chances, by_group, rng)
    order = by_group[np.argsort(is_held[by_group], kind="stable")]
    points = np.empty((len(order), batches[0].shape[1]), batches[0].dtype)
    ends = np.cumsum([len(batch) for batch in batches])
    for batch, places in zip(batches, np.split(np.argsort(order), ends[:-1]), strict=True):
        points[places] = batch
    whole = Problem(points, weights[order], K_MEANS, ALONE)
    priorities = np.zeros(np.count_nonzero(~is_held))
    return Samples(whole, order, groups[order], importance[order], priorities, held_chances[order], cost_unit)


def frame_for(coordinates: Array, weights: Array, radius: float) -> Frame:
    """Return a frame for k-means on any rows like these, in their own precision or a higher one."""
    lows = coordinates.min(axis=0).astype(float)
    highs = coordinates.max(axis=0).astype(float)
    frame = _exact_frame(lows, highs, radius)
    if coordinates.dtype == np.float32:
        return _float32_frame(coordinates, weights, K_MEANS, radius, (highs - lows).max()) or frame
    return frame


def _varying_columns(
    coordinates: Array, objective: Objective, pool: ThreadPool
) -> tuple[Array, Array, Array]:
    """Return the columns that are not constant, with their lowest and highest values. A direction has all."""
    lows, highs = pool.map(
        lambda extreme: extreme.reduce(coordinates).astype(float), [np.minimum, np.maximum]
    )
    varies = lows < highs
    if varies.all() or not varies.any() or objective.is_spherical:
        return coordinates, lows, highs
    return np.ascontiguousarray(coordinates[:, varies]), lows[varies], highs[varies]


def _exact_frame(lows: Array, highs: Array, radius: float) -> Frame:
    """A huge value would erase the rest of its column, so only columns that lose no digit are shifted."""
    origin = np.where(2 * (highs - lows) < np.abs(lows), lows, 0)
    widest = float((highs - lows).max())
    unit = max(radius, _SMALLEST_UNIT * widest) if radius else widest
    return Frame(origin, power_of_2_within(unit or 1.0), np.float64)


def _float32_frame(
    coordinates: Array, weights: Array, objective: Objective, radius: float, widest: float
) -> Frame | None:
    """Return a frame about the medians, unless float32 would blur clusters of this radius."""
    origin = np.median(coordinates[:: len(weights) // _MEDIAN_ROWS + 1], axis=0).astype(float)
    spread = objective.distances(np.average(costs_to(coordinates, origin, objective.p), weights=weights))
    if spread < _FLOAT32_RANGE * radius and widest < _FLOAT32_RANGE**2 * radius:
        return Frame(origin, radius, np.float32)
    return None


def _framed(coordinates: Array, order: Array, frame: Frame, pool: ThreadPool) -> Array:
    points: Array = np.empty(coordinates.shape, frame.dtype)

    def fill(rows: slice) -> None:
        offsets = coordinates.take(order[rows], axis=0) - frame.origin
        np.divide(offsets, frame.unit, out=points[rows])

    pool.map(fill, blocks(len(order), max(1, _VALUES_A_TASK // coordinates.shape[1])))
    return points


def rows_to_hold_out(rows: int, k_max: int) -> int:
    """Return the most of a coreset's rows that are held out."""
    return 0 if rows < max(_FEWEST_TO_HOLD_OUT, 2 * k_max) else _HELD_ROWS


def _chances_to_hold_out(variances: Array, importance: Array, most: float) -> Array:
    """A row that stands for no others tells nothing of them, so its chance is 0."""
    unseen = variances * (importance < _INDISPENSABLE * importance.mean())
    return unseen * min(_HELD_SHARE, most / max(unseen.sum(), 1))


def _drawn_evenly(chances: Array, order: Array, rng: np.random.Generator) -> Array:
    """Systematic sampling: rows that are near each other in this order are seldom drawn together."""
    is_drawn = np.empty(len(chances), bool)
    is_drawn[order] = np.diff(np.floor(np.cumsum(chances[order]) + rng.random()), prepend=0) > 0
    return is_drawn
