"""Sparse rows as their own sketch. They stay so for as long as that is smaller than their slots."""

from typing import Any

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.geometry.sparse import split_columns
from lpclust_dask.geometry.sparse_centres import SparseCentreFinder
from lpclust_dask.sketch.fold import Fold
from lpclust_dask.sketch.interface import Estimate


class Unsketched:
    """Prices any partition exactly. Only the search needs slots."""

    keeps_columns, overfit = True, 0.0

    def __init__(self, p: float, width: int, seed: int) -> None:
        self._p, self._width, self._seed = p, width, seed

    def search_coordinates(self, slots: Any) -> Array:
        fold = LoudFold(slots, self._p, self._width, self._seed)
        return fold.loud(slots) if fold.holds_sample else fold.apply(slots)

    def estimate_costs(self, slots: Any, weights: Array, partitions: Array) -> list[Estimate]:
        finder = SparseCentreFinder(slots, weights, self._p)
        return [Estimate(finder.cost(labels), 0.0) for labels in partitions]


class LoudFold:
    """A fold in which the loudest columns of a sparse sample have slots of their own, and cannot cancel."""

    def __init__(self, sample: Any, p: float, width: int, seed: int) -> None:
        live, places = np.unique(sample.indices, return_inverse=True)
        self.holds_sample = len(live) <= width
        if not self.holds_sample:
            loudness = np.bincount(places, np.abs(sample.data, dtype=float) ** p)
            live = np.sort(live[np.argsort(-loudness, kind="stable")[: width // 2]])
        self._own = live if len(live) else np.zeros(1, live.dtype)
        self._rest = Fold(sample.shape[1], p, max(128, width // 2), seed, "quiet columns")
        self.width = len(self._own) + self._rest.width

    def loud(self, rows: Any) -> Array:
        return split_columns(rows, self._own, 1)[0].toarray()

    def apply(self, rows: Rows) -> Array:
        from scipy.sparse import csr_array

        quiet = csr_array(rows, copy=True)
        loud = self.loud(quiet)
        quiet.data[np.isin(quiet.indices, self._own)] = 0
        return np.hstack([loud, self._rest.apply(quiet)])

    def expand(self, slots: Array) -> Array:
        return np.hstack([slots[:, : len(self._own)], self._rest.expand(slots[:, len(self._own) :])])

    def combine(self, term_costs: Array) -> tuple[Array, Array]:
        total, error = self._rest.combine(term_costs[:, len(self._own) :])
        return total + term_costs[:, : len(self._own)].sum(axis=1), error
