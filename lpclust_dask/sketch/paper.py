"""The paper's construction as a sketch of each row, for the costs of clusters of the coreset.

A cluster costs Z * E[(beta / alpha)^p]. Z is its cost about its mean. The expectation is over a
column drawn in proportion to that cost, with norm alpha about the mean and beta about its best
centre. Coreset rows are kept one by one, so a bucket's alpha and beta are computed exactly.
"""

from functools import partial

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.geometry.centres import CentreFinder, column_costs
from lpclust_dask.geometry.distances import own_costs
from lpclust_dask.sketch import hashing
from lpclust_dask.sketch.count_min import BUCKETS, CountMin
from lpclust_dask.sketch.interface import Estimate, PartitionCosts
from lpclust_dask.sketch.stable import Projections

_WIDEST_SPREAD = 4  # of a projection in the search, in medians of all their spreads


def clamped_ratios(at_best: Array, at_mean: Array, p: float) -> Array:
    """Return estimates of (beta / alpha)^p, brought into [2^-p, 1], where the true ones lie."""
    ratios = np.divide(at_best, at_mean, out=np.ones_like(at_mean), where=at_mean > 0)
    return np.clip(ratios, 2.0**-p, 1)


class PaperSketch:
    """Half of the coordinates are p-stable projections, and half are Count-Min tables."""

    keeps_columns = False

    def __init__(self, d: int, p: float, width: int, seed: int) -> None:
        self.p = p
        self._tables = CountMin(p, draws=width // 2 // BUCKETS, repeats=1, seed=seed, purpose="paper")
        self._projections = Projections(p, width - self._tables.width, hashing.key(seed, "paper projections"))
        self.width = width
        self.overfit = 1 / self._projections.width
        self.seed = self._projections.seed
        self.group = self._projections.group

    def apply(self, rows: Rows) -> Array:
        return np.hstack([self._projections.apply(rows), self._tables.matrix.times(rows)], dtype=rows.dtype)

    def search_coordinates(self, coordinates: Array) -> Array:
        """Return the projections, with the heavy tail of their scales cut off.

        Left alone, the few projections that drew a huge p-stable number would decide every distance.
        """
        projections = coordinates[:, : self._projections.width].astype(np.float64)
        spread = np.abs(projections - projections.mean(axis=0)).mean(axis=0)
        limit = _WIDEST_SPREAD * np.median(spread)
        return projections * np.divide(limit, spread, out=np.ones_like(spread), where=spread > limit)

    def partition_costs(self, coordinates: Array, weights: Array) -> PartitionCosts:
        projections = np.ascontiguousarray(coordinates[:, : self._projections.width])
        tables = np.ascontiguousarray(coordinates[:, self._projections.width :])
        return partial(self._estimates, projections, tables, weights)

    def _estimates(
        self, projections: Array, tables: Array, weights: Array, partitions: Array
    ) -> list[Estimate]:
        estimates = []
        for labels in partitions:
            by_draw = np.zeros(self._tables.shape[0])
            for cluster in np.unique(labels[labels >= 0]):
                members = labels == cluster
                by_draw += self._by_draw(projections[members], tables[members], weights[members])
            cost = float(by_draw.mean())
            sampling_error = float(np.std(by_draw / (cost or 1))) / np.sqrt(len(by_draw))
            relative_error = np.hypot(sampling_error, self._projections.norms.relative_error)
            estimates.append(Estimate(cost, cost * relative_error))
        return estimates

    def _by_draw(self, projections: Array, tables: Array, weights: Array) -> Array:
        """Return one cluster's Z times each table's ratio."""
        together = np.zeros(len(weights), np.int32)
        norms = self._projections.norms
        mean = CentreFinder(projections, weights, 2).centres(together, 1)
        z = weights @ norms.from_sums(own_costs(projections, mean, together, norms.order))
        centred = tables - CentreFinder(tables, weights, 2).centres(together, 1)
        about_mean = (weights @ np.abs(centred) ** self.p).reshape(-1, BUCKETS)
        heaviest = np.arange(len(about_mean)) * BUCKETS + about_mean.argmax(axis=1)
        at_best = column_costs(centred[:, heaviest], weights, together[None], self.p)[0]
        alphas = about_mean.max(axis=1)
        return z * clamped_ratios(at_best, alphas, self.p)
