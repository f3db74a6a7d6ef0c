"""A few weighted, sketched rows that stand in for all rows, whatever the centres."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpclust_dask.arrays import Array, Rows, SparseRows
from lpclust_dask.geometry.sparse import split_columns, stack_sparse
from lpclust_dask.sketch import linear_scheme, row_sketch
from lpclust_dask.sketch.fold import Fold
from lpclust_dask.sketch.hashing import row_hashes
from lpclust_dask.sketch.interface import RowMap
from lpclust_dask.spec import MAX_K, Spec
from lpclust_dask.summary.sampling import gather, sample, take

_GLANCE = 8  # coordinates, which are as a rule enough to show that most rows differ
_MOST = 0.9  # of the rows of a large coreset; if so many differ, the rest are not worth merging
_GLANCED_ENTRIES = 4  # of each sparse batch, times the width: as a rule enough to show too many columns


@dataclass(frozen=True)
class Coreset:
    points: Rows  # sketch coordinates, (rows, width); or the rows themselves, as CSR, where that is smaller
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

    def take(self, rows: Array | slice) -> Coreset:
        return Coreset(self.points[rows], self.weights[rows], self.variances[rows], self.ids[rows])

    def distinct(self) -> Coreset:
        """Return the coreset with equal rows merged, unless they are too few to matter at any k.

        This may overwrite the points, which are too large to copy for the sake of a few.
        """
        if self.is_sparse:
            hashes = row_hashes(self.points)
        else:
            hashes = _hashes_at_a_glance(self.points)
            ordered = np.sort(hashes)
            repeats = ordered[1:][ordered[1:] == ordered[:-1]]
            if len(self) - len(repeats) >= min(len(self), max(_MOST * len(self), 2 * MAX_K)):
                return self
            alike = np.isin(hashes, repeats)
            hashes[alike] = row_hashes(self.points[alike])
        _, firsts, copies = np.unique(hashes, return_index=True, return_inverse=True)
        if len(firsts) == len(self):
            return self
        weights = np.bincount(copies, self.weights)
        variances = np.bincount(copies, self.variances * (self.weights / weights[copies]) ** 2)
        order = _moving_fewest(firsts)
        rows = firsts[order]
        points = _gathered_in_place(self.points, rows)
        return Coreset(points, weights[order], variances[order], self.ids[rows])


def _moving_fewest(rows: Array) -> Array:
    """Return the order of some distinct row numbers in which as many as can stay in their places."""
    order = np.full(len(rows), -1)
    stays = rows < len(rows)
    order[rows[stays]] = np.flatnonzero(stays)
    order[order < 0] = np.flatnonzero(~stays)
    return order


def _gathered_in_place(points: Rows, rows: Array) -> Rows:
    if not isinstance(points, np.ndarray) or len(rows) < _MOST * len(points):  # a view would hold all rows
        return points[rows]
    (gaps,) = np.nonzero(rows != np.arange(len(rows)))
    points[gaps] = points[rows[gaps]]
    return points[: len(rows)]


def _hashes_at_a_glance(points: Array) -> Array:
    """Hash a few coordinates from the middle of each row. Side by side, they are quick to read."""
    first = max(0, (points.shape[1] - _GLANCE) // 2)
    return row_hashes(points[:, first : first + _GLANCE])


def generator(seed: int, ids: Sequence[Array]) -> np.random.Generator:
    """Return a random stream that depends on the seed and the rows, never on the worker or the time."""
    return np.random.default_rng([seed, *(int(part.sum()) for part in ids)])


def as_points(batches: Sequence[Rows], spec: Spec, d: int) -> Rows:
    """Return rows as a coreset holds them: sparse if that is smaller than sketching them."""
    sketch = row_sketch(spec, d)
    if spec.sketch == "fold" and not sketch.keeps_columns:
        entries = sum(_entries(batch) for batch in batches)
        rows = sum(batch.shape[0] for batch in batches)
        if 2 * entries <= sketch.width * rows:  # an entry is a value and a column
            return stack_sparse(batches)
    return np.concatenate([sketch.apply(batch) for batch in batches])


def _entries(rows: Rows) -> int:
    return int(np.count_nonzero(rows)) if isinstance(rows, np.ndarray) else rows.nnz


def few_columns(batches: Sequence[Rows], spec: Spec) -> tuple[list[Array], RowMap] | None:
    """Return sparse rows in the columns that they use, if those are no more than a narrow sketch's."""
    if any(isinstance(batch, np.ndarray) for batch in batches):
        return None
    if len(_used_columns(batches, _GLANCED_ENTRIES * spec.linear_width)) > spec.linear_width:
        return None
    used = _used_columns(batches)
    if not 0 < len(used) <= spec.linear_width:
        return None
    dense = [split_columns(batch, used, 1)[0].toarray() for batch in batches]
    return dense, Fold(len(used), spec.p, spec.linear_width, spec.seed)


def _used_columns(batches: Sequence[SparseRows], first_entries: int | None = None) -> Array:
    return np.unique(np.concatenate([batch.indices[:first_entries] for batch in batches]))


def merge_and_reduce(parts: Sequence[Coreset], spec: Spec, d: int) -> Coreset:
    """Return one coreset, of spec.coreset_size rows at most, for the rows behind all the parts."""
    if not any(len(part) for part in parts):
        return parts[0]
    parts = [part for part in parts if len(part)]
    if len(parts) == 1 and len(parts[0]) <= spec.coreset_size:
        return parts[0]
    batches = [part.points for part in parts]
    ids = [part.ids for part in parts]
    all_sparse = all(part.is_sparse for part in parts)
    if all_sparse:
        guide, metric = _sparse_guide(batches, spec, d)
    else:
        metric = row_sketch(spec, d)  # which is linear, so it can be applied late
        guide = [metric.apply(part.points) if part.is_sparse else part.points for part in parts]
    kept, weights, variances = sample(
        guide,
        np.concatenate([part.weights for part in parts]),
        np.concatenate([part.variances for part in parts]),
        size=spec.coreset_size,
        anchors=spec.anchors,
        metric=metric,
        merge_equal=metric.keeps_columns or not all_sparse,
        rng=generator(spec.seed, ids),
    )
    points = as_points(take(batches, kept), spec, d) if all_sparse else gather(guide, kept)
    return Coreset(points, weights, variances, gather(ids, kept)).distinct()


def _sparse_guide(batches: Sequence[SparseRows], spec: Spec, d: int) -> tuple[list[Array], RowMap]:
    """Return dense coordinates by which to sample sparse rows, and the map that measures them."""
    exact = few_columns(batches, spec)
    if exact is not None:
        return exact
    narrow = linear_scheme(spec, d).columns
    return [narrow.apply(batch) for batch in batches], narrow
