"""Exponential scaling and Count-Min compression, which together draw a column by its cost.

Column j is scaled by u_j^(-1/p) with u_j ~ Exp(1). The largest scaled cost then belongs to column j
with probability cost_j / total, and it is large enough to stand out in a small hash table.
"""

from typing import Any

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.sketch import hashing
from lpclust_dask.sketch.stable import HashedMatrix

BUCKETS = 64


class CountMin:
    """`draws` independent scalings of the columns, each hashed into `repeats` tables of buckets."""

    def __init__(self, p: float, draws: int, repeats: int, seed: int, purpose: str) -> None:
        self.p, self.shape = p, (draws, repeats, BUCKETS)
        self.width = draws * repeats * BUCKETS
        self._scale_key = hashing.key(seed, f"{purpose} scales")
        self._bucket_key = hashing.key(seed, f"{purpose} buckets")
        self.matrix = HashedMatrix(self.width, draws * repeats, self._matrix_rows)

    def scales(self, columns: Array) -> Array:
        """Return u^(-1/p) for each column and draw."""
        return hashing.exponentials(self._scale_key, columns, self.shape[0]) ** (-1 / self.p)

    def places(self, columns: Array) -> tuple[Array, Array]:
        """Return each column's slots and signs, both of shape (columns, draws, repeats)."""
        draws, repeats, _ = self.shape
        hashes = hashing.hashes(self._bucket_key, columns, draws * repeats).view(np.int64)
        slots = np.arange(draws * repeats) * BUCKETS + hashes % BUCKETS
        return slots.reshape(-1, draws, repeats), np.where(hashes < 0, -1.0, 1.0).reshape(-1, draws, repeats)

    def _matrix_rows(self, columns: Array) -> Any:
        from scipy.sparse import csr_array

        slots, signs = self.places(columns)
        values = signs * self.scales(columns)[:, :, None]
        starts = np.arange(len(columns) + 1) * slots[0].size
        return csr_array((values.ravel(), slots.ravel(), starts), (len(columns), self.width))
