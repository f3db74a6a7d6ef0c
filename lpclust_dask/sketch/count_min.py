"""Exponential scaling and Count-Min compression, which together draw a column by its cost.

Column j is scaled by u_j^(-1/p) with u_j ~ Exp(1). The largest scaled cost then belongs to column j
with probability cost_j / total, and it is large enough to stand out in a small hash table.
"""

import numpy as np
import scipy  # which loads scipy.sparse only on first use

from lpclust_dask.arrays import Array, SparseRows
from lpclust_dask.sketch import hashing
from lpclust_dask.sketch.stable import HashedMatrix

BUCKETS = 64


class CountMin:
    """`draws` independent scalings of the columns, each hashed into `repeats` tables of buckets."""

    def __init__(self, p: float, draws: int, repeats: int, seed: int, purpose: str) -> None:
        self.p = p
        self.shape = (draws, repeats, BUCKETS)
        self.width = draws * repeats * BUCKETS
        self._scale_key = hashing.key(seed, f"{purpose} scales")
        self._bucket_key = hashing.key(seed, f"{purpose} buckets")
        self.matrix = HashedMatrix(self.width, draws * repeats, self._matrix_rows)

    def scales(self, columns: Array) -> Array:
        """Return u^(-1/p) for each column and draw."""
        return hashing.exponentials(self._scale_key, columns, self.shape[0]) ** (-1 / self.p)

    def places(self, columns: Array) -> tuple[Array, Array]:
        """Return each column's sketch coordinates and signs, both of shape (columns, draws, repeats)."""
        draws, repeats, _ = self.shape
        hashes = hashing.hashes(self._bucket_key, columns, draws * repeats).view(np.int64)
        coordinates = np.arange(draws * repeats) * BUCKETS + hashes % BUCKETS
        signs = np.where(hashes < 0, -1.0, 1.0)
        return coordinates.reshape(-1, draws, repeats), signs.reshape(-1, draws, repeats)

    def _matrix_rows(self, columns: Array) -> SparseRows:
        coordinates, signs = self.places(columns)
        values = signs * self.scales(columns)[:, :, None]
        starts = np.arange(len(columns) + 1) * coordinates[0].size
        shape = len(columns), self.width
        return scipy.sparse.csr_array((values.ravel(), coordinates.ravel(), starts), shape)
