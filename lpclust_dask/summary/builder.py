"""Turn batches of rows into a summary in bounded memory, by merge-and-reduce."""

import math
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array, Rows, nbytes
from lpclust_dask.errors import InputError
from lpclust_dask.schema.schema import Schema
from lpclust_dask.sketch import linear_scheme, row_sketch
from lpclust_dask.sketch.row_fold import RowFolder
from lpclust_dask.spec import FAN_IN, MAX_CORESET_BYTES, MAX_SKETCH_BYTES, Spec
from lpclust_dask.summary.coreset import Coreset, as_points, few_columns, generator, merge_and_reduce
from lpclust_dask.summary.manifest import Manifest
from lpclust_dask.summary.sampling import gather, sample, take
from lpclust_dask.summary.state import SummaryState

_SLICE_BYTES = 2**23  # of narrow sketch coordinates, made at a time
BUFFER_BYTES = 2**26  # of rows and their coordinates, held until they are sampled
_BYTES_PER_ROW = 96  # the sampler's own arrays
_PLANNED_LEVELS = 32  # of the linear sketch: about what four billion rows reach
_GIB = 2**30


class _Held(NamedTuple):
    rows: Rows
    narrow: Array
    weights: Array
    ids: Array


def sizes_for(spec: Spec, schema: Schema) -> Spec:
    """Return the checked sizes for rows of this schema."""
    spec = spec.for_data(schema.d, schema.sparse)
    check_sizes(spec, schema.d)
    return spec


def check_sizes(spec: Spec, d: int) -> None:
    """Refuse settings whose summary would be too large, before any of it is allocated."""
    scheme = linear_scheme(spec, d)
    table = _PLANNED_LEVELS * spec.linear_trees * scheme.columns.width + math.prod(scheme.mixed_shape)
    coreset = spec.coreset_size * row_sketch(spec, d).width

    def check(name: str, numbers: int, limit: int, sizes: str) -> None:
        needed = numbers * np.dtype(np.float64).itemsize
        if needed > limit:
            raise InputError(
                f"with `eps={spec.eps:g}` and {d:,} columns the {name} could take {needed / _GIB:,.1f} GiB, "
                f"and the limit is {limit // _GIB} GiB; raise `eps`, or set a smaller {sizes}"
            )

    check("linear sketch", table, MAX_SKETCH_BYTES, "`width`")
    if not spec.is_sharded(d):  # or else its limit is the memory that a job has
        advice = "k, `coreset_size` or `width`"
        if spec.p == 2 and spec.sketch == "fold":
            advice += f". With `width={d}` the columns are kept, and only the workers' memory limits it"
        check("coreset", coreset, MAX_CORESET_BYTES, advice)


class Builder:
    """Every row passes through the linear sketch's narrow map, which also guides the sampling.

    Only the rows that survive are sketched at full width.
    """

    def __init__(self, spec: Spec, schema: Schema, share: float = 1.0) -> None:
        """`share` is the part of a job's data that this builder will see."""
        self._spec = spec
        self._schema = schema
        self._share = share
        self._sizes = spec.for_share(share, schema.d)
        self._sketch = row_sketch(spec, schema.d)
        self._scheme = linear_scheme(spec, schema.d)
        self._folder = RowFolder(self._scheme.columns.width, spec.linear_trees, spec.p, spec.seed)
        self._mixed = np.zeros(self._scheme.mixed_shape)
        self._signed_sums: dict[int, Array] = {}
        self._held: list[_Held] = []
        self._held_bytes = 0
        self._levels: list[list[Coreset]] = []  # a coreset at level l stands for FAN_IN**l full buffers

    def add(self, rows: Rows, weights: Array | None, ids: Array, source_id: int | None = None) -> None:
        """Take in rows, which the caller must not change afterwards. Rows of weight 0 are skipped."""
        signed_sum = np.zeros(self._scheme.columns.width)
        if weights is None:
            weights = np.ones(len(ids))
        elif not weights.all():
            counted = weights > 0
            rows = rows[counted]
            weights = weights[counted]
            ids = ids[counted]
        step = max(1, _SLICE_BYTES // (self._scheme.columns.width * rows.dtype.itemsize))
        for start in range(0, len(ids), step):
            part = slice(start, start + step)
            some = rows if len(ids) <= step else rows[part]  # slicing copies sparse rows
            signed_sum += self._add(some, weights[part], ids[part])
        if source_id is not None:
            self._signed_sums[source_id] = signed_sum + self._signed_sums.get(source_id, 0)

    def summary(self) -> SummaryState:
        """Return the summary of all rows so far. Asking has no effect on later answers."""
        parts = [coreset for level in reversed(self._levels) for coreset in level]
        parts.append(self._sampled() if self._held else Coreset.empty(self._sketch.width))
        return SummaryState(
            self._spec,
            self._schema,
            merge_and_reduce(parts, self._sizes, self._schema.d),
            self._folder.snapshot(),
            self._mixed.copy(),
            Manifest.of(self._signed_sums),
            share=self._share,
        )

    def _add(self, rows: Rows, weights: Array, ids: Array) -> Array:
        narrow = self._scheme.columns.apply(rows)
        self._scheme.mix(rows, weights, ids, self._mixed)
        if self._spec.coreset_size:
            self._hold(rows, narrow, weights, ids)
        return self._folder.add(narrow, weights, ids)

    def _hold(self, rows: Rows, narrow: Array, weights: Array, ids: Array) -> None:
        self._held.append(_Held(rows, narrow, weights, ids))
        self._held_bytes += narrow.nbytes + _BYTES_PER_ROW * len(ids)
        if rows is not narrow:
            self._held_bytes += nbytes(rows)
        if self._held_bytes >= BUFFER_BYTES:
            self._carry(self._sampled())
            self._held = []
            self._held_bytes = 0

    def _sampled(self) -> Coreset:
        rows = [held.rows for held in self._held]
        ids = [held.ids for held in self._held]
        weights = np.concatenate([held.weights for held in self._held])
        guide = [held.narrow for held in self._held]
        metric = self._scheme.columns
        if not metric.keeps_columns:
            exact = few_columns(rows, self._spec)
            if exact is not None:
                guide, metric = exact
        kept, raised, variances = sample(
            guide,
            weights,
            np.zeros(len(weights)),
            size=self._sizes.coreset_size,
            anchors=self._sizes.anchors,
            metric=metric,
            merge_equal=metric.keeps_columns,
            rng=generator(self._spec.seed, ids),
        )
        if self._scheme.columns.keeps_columns and self._sketch.keeps_columns:  # this spares a copy
            points = gather(guide, kept)
        else:
            points = as_points(take(rows, kept), self._spec, self._schema.d)
        return Coreset(points, raised, variances, gather(ids, kept)).distinct()

    def _carry(self, coreset: Coreset) -> None:
        """Add a buffer's coreset as one adds 1 to a number: a full level merges into the next."""
        for level in self._levels:
            level.append(coreset)
            if len(level) < FAN_IN:
                return
            coreset = merge_and_reduce(level, self._sizes, self._schema.d)
            level.clear()
        self._levels.append([coreset])
