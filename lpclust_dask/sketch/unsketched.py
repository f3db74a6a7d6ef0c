"""Sparse rows as their own sketch. They stay so for as long as that is smaller than sketching them."""

import numpy as np
import scipy  # which loads scipy.sparse only on first use

from lpclust_dask.arrays import Array, Rows, SparseRows
from lpclust_dask.geometry.sparse import split_columns
from lpclust_dask.geometry.sparse_centres import SparseCentreFinder
from lpclust_dask.sketch.fold import Fold
from lpclust_dask.sketch.interface import Estimate, PartitionCosts
from lpclust_dask.spec import MIN_WIDTH


class Unsketched:
    """Gives the exact cost of any partition. Only the search needs sketch coordinates."""

    keeps_columns = True
    overfit = 0.0

    def __init__(self, p: float, width: int, seed: int) -> None:
        self._p = p
        self._width = width
        self._seed = seed

    def search_coordinates(self, coordinates: SparseRows) -> Array:
        fold = LoudFold(coordinates, self._p, self._width, self._seed)
        return fold.loud(coordinates) if fold.holds_sample else fold.apply(coordinates)

    def partition_costs(self, coordinates: SparseRows, weights: Array) -> PartitionCosts:
        finder = SparseCentreFinder(coordinates, weights, self._p)
        return lambda partitions: [Estimate(finder.cost(labels), 0.0) for labels in partitions]


class LoudFold:
    """A fold in which the loudest columns of a sparse sample have a coordinate each, and cannot cancel."""

    def __init__(self, sample: SparseRows, p: float, width: int, seed: int) -> None:
        live, places = np.unique(sample.indices, return_inverse=True)
        self.holds_sample = len(live) <= width
        if not self.holds_sample:
            loudness = np.bincount(places, np.abs(sample.data, dtype=float) ** p)
            live = np.sort(live[np.argsort(-loudness, kind="stable")[: width // 2]])
        self._own = live if len(live) else np.zeros(1, live.dtype)
        self._rest = Fold(sample.shape[1], p, max(MIN_WIDTH, width // 2), seed, "quiet columns")
        self.width = len(self._own) + self._rest.width

    def loud(self, rows: SparseRows) -> Array:
        return split_columns(rows, self._own, 1)[0].toarray()

    def apply(self, rows: Rows) -> Array:
        quiet = scipy.sparse.csr_array(rows, copy=True)
        loud = self.loud(quiet)
        quiet.data[np.isin(quiet.indices, self._own)] = 0
        return np.hstack([loud, self._rest.apply(quiet)])

    def expand(self, coordinates: Array) -> Array:
        loud, quiet = np.hsplit(coordinates, [len(self._own)])
        return np.hstack([loud, self._rest.expand(quiet)])

    def combine(self, term_costs: Array) -> tuple[Array, Array]:
        loud, quiet = np.hsplit(term_costs, [len(self._own)])
        total, error = self._rest.combine(quiet)
        return total + loud.sum(axis=1), error
