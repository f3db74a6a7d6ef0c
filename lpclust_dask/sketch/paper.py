"""The paper's construction as a sketch of each row, for pricing clusters of the coreset.

A cluster costs Z * E[(beta / alpha)^p]. Z is its cost about its mean. The expectation is over a
column drawn in proportion to that cost, with norm alpha about the mean and beta about its best
centre. Coreset rows are kept one by one, so a bucket's alpha and beta are computed exactly.
"""

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.geometry.centres import CentreFinder, column_costs
from lpclust_dask.geometry.distances import own_costs
from lpclust_dask.sketch import hashing
from lpclust_dask.sketch.count_min import BUCKETS, CountMin
from lpclust_dask.sketch.interface import Estimate
from lpclust_dask.sketch.stable import Projections


def clamped(ratios: Array, p: float) -> Array:
    """Bring estimates of (beta / alpha)^p into [2^-p, 1], where the true ones lie."""
    return np.clip(ratios, 2.0**-p, 1)


class PaperSketch:
    """Half of the slots are p-stable projections, and half are Count-Min tables."""

    keeps_columns = False

    def __init__(self, d: int, p: float, width: int, seed: int) -> None:
        self.p = p
        self._tables = CountMin(p, width // 2 // BUCKETS, 1, seed, "paper")
        self._projections = Projections(p, width - self._tables.width, hashing.key(seed, "paper projections"))
        self.width, self.overfit = width, 1 / self._projections.width
        self.seed, self.group = self._projections.seed, self._projections.group

    def apply(self, rows: Rows) -> Array:
        return np.hstack([self._projections.apply(rows), self._tables.matrix.times(rows)], dtype=rows.dtype)

    def search_coordinates(self, slots: Array) -> Array:
        """Return the projections, with the heavy tail of their scales cut off.

        Left alone, the few projections that drew a huge p-stable number would decide every distance.
        """
        projections = slots[:, : self._projections.width].astype(np.float64)
        spread = np.abs(projections - projections.mean(axis=0)).mean(axis=0)
        limit = 4 * np.median(spread)
        return projections * np.divide(limit, spread, out=np.ones_like(spread), where=spread > limit)

    def estimate_costs(self, slots: Array, weights: Array, partitions: Array) -> list[Estimate]:
        projections, tables = map(np.ascontiguousarray, np.split(slots, [self._projections.width], axis=1))
        estimates = []
        for labels in partitions:
            clusters = (labels == c for c in np.unique(labels[labels >= 0]))
            by_draw = sum(self._by_draw(projections[c], tables[c], weights[c]) for c in clusters)
            cost = float(np.mean(by_draw))
            sampling = float(np.std(by_draw / (cost or 1))) / np.sqrt(np.size(by_draw))
            estimates.append(
                Estimate(cost, cost * np.hypot(sampling, self._projections.norms.relative_error))
            )
        return estimates

    def _by_draw(self, projections: Array, tables: Array, weights: Array) -> Array:
        """Return one cluster's Z times each table's ratio."""
        together, norms = np.zeros(len(weights), np.int32), self._projections.norms
        mean = CentreFinder(projections, weights, 2).centres(together, 1)
        z = weights @ norms.from_sums(own_costs(projections, mean, together, norms.order))
        centred = tables - CentreFinder(tables, weights, 2).centres(together, 1)
        about_mean = (weights @ np.abs(centred) ** self.p).reshape(-1, BUCKETS)
        heaviest = np.arange(len(about_mean)) * BUCKETS + about_mean.argmax(axis=1)
        at_best = column_costs(centred[:, heaviest], weights, together[None], self.p)[0]
        alphas = about_mean.max(axis=1)
        return z * clamped(np.divide(at_best, alphas, out=np.ones_like(alphas), where=alphas > 0), self.p)
