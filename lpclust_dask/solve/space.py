"""The weighted points on which partitions are searched for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.centres import CentreFinder
from lpclust_dask.geometry.distances import costs_to
from lpclust_dask.geometry.seeding import seed_centres

_FLOAT32_RANGE = 1e4  # widest ratio of the data's spread to a cluster's that float32 resolves well


class Space(NamedTuple):
    """Centred and scaled, so costs here can be compared with each other but are not reported."""

    points: Array
    weights: Array
    groups: Array  # a fine partition, like the one by which the rows were sampled
    finder: CentreFinder

    @property
    def p(self) -> float:
        return self.finder.p

    def with_p(self, p: float) -> Space:
        return self if p == self.p else self._replace(finder=CentreFinder(self.points, self.weights, p, 1e-2))

    def with_weights(self, weights: Array) -> Space:
        return self._replace(weights=weights, finder=self.finder.with_weights(weights))


def search_space(
    coordinates: Array, weights: Array, p: float, groups: int, k_top: int, rng: np.random.Generator
) -> Space:
    """Return the space for a search at p = 1 or 2, whichever is nearer, in float32 if that is safe."""
    p = 1 if p < 1.5 else 2
    weights = np.maximum(weights / weights.max(), 1e-200)
    varies = (coordinates != coordinates[0]).any(axis=0)
    if 0 < varies.sum() < len(varies):
        coordinates = coordinates[:, varies]
    points = np.array(coordinates, float, order="C")
    points -= weights @ points / weights.sum()
    points /= max(points.max(), -points.min()) or 1
    _, labels, costs = seed_centres(points, weights, groups, p, rng)
    if groups <= k_top:  # the finest clustering sets the precision that is needed
        costs = seed_centres(points, weights, k_top + 1, p, rng)[2]
    spread = weights @ costs_to(points, np.zeros(points.shape[1]), p)
    if spread < _FLOAT32_RANGE**p * (weights @ costs):
        points = points.astype(np.float32)
    return Space(points, weights, labels, CentreFinder(points, weights, p))
