"""A few weighted, sketched rows that stand in for all rows, whatever the centres."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.geometry.sparse import split_columns, stack
from lpclust_dask.sketch import linear_scheme, row_sketch
from lpclust_dask.sketch.fold import Fold
from lpclust_dask.sketch.hashing import row_hashes
from lpclust_dask.sketch.interface import RowMap
from lpclust_dask.spec import MAX_K, Spec
from lpclust_dask.summary.sampling import gather, sample, take

_GLANCE = 8  # slots, which are as a rule enough to show that most rows differ


@dataclass(frozen=True)
class Coreset:
    points: Any  # (rows, width); or the rows themselves, as CSR, where that is smaller
    weights: Array
    variances: Array  # of each weight, relative to its square; 0 for a row that was sure to be kept
    ids: Array  # by which a row can be found in the data again

    @classmethod
    def empty(cls, width: int) -> Coreset:
        return cls(np.empty((0, width), np.float32), np.empty(0), np.empty(0), np.empty(0, np.uint64))

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.points, np.ndarray)

    def distinct(self) -> Coreset:
        """Return the coreset with equal rows merged, unless they are too few to matter at any k."""
        if not self.is_sparse:
            glance = np.sort(row_hashes(self.points[:, :: self.points.shape[1] // _GLANCE + 1].copy()))
            if 1 + np.count_nonzero(np.diff(glance)) >= min(len(self), max(0.9 * len(self), 2 * MAX_K)):
                return self
        _, firsts, copies = np.unique(row_hashes(self.points), return_index=True, return_inverse=True)
        if len(firsts) == len(self):
            return self
        weights = np.bincount(copies, self.weights)
        variances = np.bincount(copies, self.variances * (self.weights / weights[copies]) ** 2)
        return Coreset(self.points[firsts], weights, variances, self.ids[firsts])


def generator(seed: int, ids: Sequence[Array]) -> np.random.Generator:
    """Return a random stream that depends on the seed and the rows, never on the worker or the time."""
    return np.random.default_rng([seed, *(int(part.sum()) for part in ids)])


def as_slots(blocks: Sequence[Rows], spec: Spec, d: int) -> Rows:
    """Return rows as a coreset holds them: sparse if that is smaller than sketching them."""
    sketch = row_sketch(spec, d)
    if spec.sketch == "fold" and not sketch.keeps_columns:
        entries = sum(np.count_nonzero(x) if isinstance(x, np.ndarray) else x.nnz for x in blocks)
        if 2 * entries <= sketch.width * sum(block.shape[0] for block in blocks):
            from scipy.sparse import csr_array

            return stack(list(map(csr_array, blocks)))
    return stack([sketch.apply(block) for block in blocks])


def few_columns(blocks: Sequence[Any], spec: Spec) -> tuple[list[Array], RowMap] | None:
    """Return sparse rows in the columns that they use, if those are no more than a narrow sketch's."""
    if any(isinstance(block, np.ndarray) for block in blocks):
        return None
    for look in 4 * spec.linear_width, None:
        live = np.unique(np.concatenate([block.indices[:look] for block in blocks]))
        if not 0 < len(live) <= spec.linear_width:
            return None
    dense = [split_columns(block, live, 1)[0].toarray() for block in blocks]
    return dense, Fold(len(live), spec.p, spec.linear_width, spec.seed)


def merge_and_reduce(parts: Sequence[Coreset], spec: Spec, d: int) -> Coreset:
    """Return one coreset, of spec.coreset_size rows at most, for the rows behind all the parts."""
    parts = [part for part in parts if len(part)] or parts[:1]
    if len(parts) == 1 and len(parts[0]) <= spec.coreset_size:
        return parts[0]
    blocks, ids, sparse = [x.points for x in parts], [x.ids for x in parts], all(x.is_sparse for x in parts)
    metric: RowMap = row_sketch(spec, d)
    if not sparse:  # the sketch is linear, so it can be applied late
        guide = blocks = [metric.apply(part.points) if part.is_sparse else part.points for part in parts]
    elif exact := few_columns(blocks, spec):
        guide, metric = exact
    else:
        metric = linear_scheme(spec, d).columns
        guide = list(map(metric.apply, blocks))
    rows, weights, variances = sample(
        guide,
        np.concatenate([part.weights for part in parts]),
        np.concatenate([part.variances for part in parts]),
        size=spec.coreset_size,
        anchors=spec.anchors,
        metric=metric,
        merge_equal=metric.keeps_columns or not sparse,
        rng=generator(spec.seed, ids),
    )
    slots = as_slots(take(blocks, rows), spec, d) if sparse else gather(blocks, rows)
    return Coreset(slots, weights, variances, gather(ids, rows)).distinct()
