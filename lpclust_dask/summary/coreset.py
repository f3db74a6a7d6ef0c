"""A few weighted, sketched rows that stand in for all rows, whatever the centres."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.sketch.hashing import row_hashes
from lpclust_dask.sketch.interface import RowMap
from lpclust_dask.spec import Spec
from lpclust_dask.summary.sampling import sample, take


@dataclass(frozen=True)
class Coreset:
    slots: Array  # (rows, width)
    weights: Array
    variances: Array  # of each weight, relative to its square; 0 for a row that was sure to be kept
    ids: Array  # by which a row can be found in the data again

    @classmethod
    def empty(cls, width: int) -> Coreset:
        return cls(np.empty((0, width), np.float32), np.empty(0), np.empty(0), np.empty(0, np.uint64))

    def __len__(self) -> int:
        return len(self.ids)

    def distinct(self) -> Coreset:
        """Return the coreset with equal rows merged into one."""
        _, firsts, copies = np.unique(row_hashes(self.slots), return_index=True, return_inverse=True)
        if len(firsts) == len(self):
            return self
        weights = np.bincount(copies, self.weights)
        variances = np.bincount(copies, self.variances * (self.weights / weights[copies]) ** 2)
        return Coreset(self.slots[firsts], weights, variances, self.ids[firsts])


def generator(seed: int, ids: Sequence[Array]) -> np.random.Generator:
    """Return a random stream that depends on the seed and the rows, never on the worker or the time."""
    return np.random.default_rng([seed, *(int(part.sum()) for part in ids)])


def merge_and_reduce(parts: Sequence[Coreset], spec: Spec, sketch: RowMap) -> Coreset:
    """Return one coreset, of about spec.coreset_size rows at most, for the rows behind all the parts."""
    parts = [part for part in parts if len(part)] or parts[:1]
    if len(parts) == 1 and len(parts[0]) <= spec.coreset_size:
        return parts[0]
    blocks, ids = [part.slots for part in parts], [part.ids for part in parts]
    rows, weights, variances = sample(
        blocks,
        np.concatenate([part.weights for part in parts]),
        np.concatenate([part.variances for part in parts]),
        size=spec.coreset_size,
        anchors=spec.anchors,
        metric=sketch,
        merge_equal=True,
        rng=generator(spec.seed, ids),
    )
    slots, kept = np.concatenate(take(blocks, rows)), np.concatenate(take(ids, rows))
    return Coreset(slots, weights, variances, kept).distinct()
