"""The weighted points on which partitions are searched for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.centres import CentreFinder
from lpclust_dask.geometry.distances import costs_to, framed
from lpclust_dask.sketch.fold import Fold
from lpclust_dask.summary.sampling import grouped, sensitivities

_FLOAT32_RANGE = 1e4  # widest ratio of the data's spread to a cluster's that float32 resolves well
_MEDIAN_ROWS = 256


class Space(NamedTuple):
    """Centred and scaled, so costs here can be compared with each other but are not reported."""

    points: Array
    weights: Array
    groups: Array  # a fine partition, like the one by which the rows were sampled
    finder: CentreFinder
    importance: Array  # what a sample of these rows should be drawn in proportion to

    @property
    def p(self) -> float:
        return self.finder.p

    def with_p(self, p: float) -> Space:
        return self if p == self.p else self._replace(finder=CentreFinder(self.points, self.weights, p, 1e-2))

    def with_weights(self, weights: Array) -> Space:
        return self._replace(weights=weights, finder=self.finder.with_weights(weights))

    def subset(self, rows: Array, weights: Array) -> Space:
        points = self.points[rows]
        finder = CentreFinder(points, weights, self.p, self.finder.tolerance)
        return Space(points, weights, self.groups[rows], finder, self.importance[rows])


def search_space(
    coordinates: Array, weights: Array, p: float, groups: int, k_top: int, rng: np.random.Generator
) -> Space:
    """Return the space for a search at p = 1 or 2, whichever is nearer, in float32 if that is safe."""
    p = 1 if p < 1.5 else 2
    weights = np.maximum(weights / weights.max(), 1e-200)
    lows, highs = coordinates.min(axis=0).astype(float), coordinates.max(axis=0).astype(float)
    if 0 < np.count_nonzero(varies := lows < highs) < len(varies):
        coordinates, lows, highs = np.ascontiguousarray(coordinates[:, varies]), lows[varies], highs[varies]
    width = coordinates.shape[1]
    labels, costs = grouped([coordinates], weights, groups, Fold(width, p, width, 0), rng)
    origin = np.median(coordinates[:: len(weights) // _MEDIAN_ROWS + 1], axis=0).astype(float)
    radius, spread = (
        float(weights @ each / weights.sum()) ** (1 / p) for each in (costs, costs_to(coordinates, origin, p))
    )
    peak = float((highs - lows).max())
    if groups > k_top and spread < _FLOAT32_RANGE * radius and peak < _FLOAT32_RANGE**2 * radius:
        dtype: type = np.float32
    else:
        # A huge value would erase the rest of its column, so only columns that lose no digit are shifted.
        origin = np.where(2 * (highs - lows) < np.abs(lows), lows, 0)
        dtype = np.float64
    points = framed(coordinates, origin, max(radius, 1e-140 * peak) if radius else peak or 1.0, dtype)
    importance = sensitivities(labels, costs, weights, int(labels.max()) + 1)[0]
    return Space(points, weights, labels, CentreFinder(points, weights, p), importance)
