"""The weighted points that a search clusters."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.executors.thread_pool import ThreadPool, blocks
from lpclust_dask.geometry.centres import CentreFinder
from lpclust_dask.geometry.objective import Objective

_CENTRE_TOLERANCE = 1e-2  # between p = 1 and 2; a centre's excess cost is about the square of this
_VALUES_A_TASK = 2**21
_MOST_TASKS = 16  # since each reads all of the labels


@dataclass(frozen=True, eq=False)
class Problem:
    points: Array
    weights: Array
    objective: Objective
    pool: ThreadPool

    def __len__(self) -> int:
        return len(self.points)

    @property
    def allows_products(self) -> bool:
        """Points are in float64 where inner products could cancel the digits that tell clusters apart."""
        return bool(self.points.dtype == np.float32)

    @cached_property
    def finder(self) -> CentreFinder:
        return self.objective.centre_finder(self.points, self.weights, _CENTRE_TOLERANCE)

    def best_centres(self, labels: Array, centres: Array, wanted: Array) -> Array:
        """Return the centres, with those of the wanted clusters fitted to their rows."""
        fitted = centres.astype(np.float64)
        finder = self.finder

        def fit(clusters: slice) -> None:
            mine = np.zeros(len(centres), bool)
            mine[clusters] = wanted[clusters]
            finder.update(fitted, labels, mine)

        self.pool.map(fit, self.cluster_blocks(len(centres)))
        if self.objective.is_spherical:
            fitted[wanted] = self.objective.projected(fitted[wanted])
        return fitted.astype(centres.dtype, copy=False)

    def cluster_blocks(self, k: int) -> list[slice]:
        tasks = min(_MOST_TASKS, 1 + self.points.size // _VALUES_A_TASK)
        return blocks(k, math.ceil(k / tasks))
