"""Summarize rows as they arrive."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lpclust_dask.api.batches import checked_batches
from lpclust_dask.api.options import given, log
from lpclust_dask.api.summaries import Summary
from lpclust_dask.arrays import Array, Rows, nbytes
from lpclust_dask.engine.blas import one_blas_thread
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.sparse import stack
from lpclust_dask.solve.suspects import zero_rows
from lpclust_dask.sources.source_ids import values_source_id
from lpclust_dask.spec import DEFAULT_K_MAX, summary_spec
from lpclust_dask.summary.builder import Builder, check_sizes
from lpclust_dask.summary.schema import Schema

_BUFFER_BYTES = 2**22
_BYTES_PER_BATCH = 512  # what holding one more array costs, however small it is


class Stream:
    """Takes batches of any size in bounded memory, without Dask, and can be queried at any time.

    The settings are those of `summarize`. Its summaries merge with a job's that has the same ones.
    """

    def __init__(
        self,
        k_max: int = DEFAULT_K_MAX,
        p: float = 2,
        eps: float = 0.05,
        seed: int = 0,
        sketch: str = "fold",
        *,
        width: int | None = None,
        coreset_size: int | None = None,
        normalize: bool = False,
        missing: str = "error",
        columns: Sequence[str] | str | None = None,
        exclude: Sequence[str] | str | None = None,
    ) -> None:
        sizes = given(width=width, coreset_size=coreset_size)
        self._spec = summary_spec(p=p, eps=eps, seed=seed, sketch=sketch, k_max=k_max, **sizes)
        self._options = {"normalize": normalize, "missing": missing} | given(columns=columns, exclude=exclude)
        self._schema: Schema | None = None
        self._builder: Builder | None = None
        self._buffer: list[tuple[Rows, Array]] = []
        self._buffered = self._source_id = self._dropped = self._zeros = self._bytes = 0

    def update(self, rows: Any, weights: Any = None) -> None:
        """Add an array, a sparse matrix, a frame, Arrow data or one row. A refused batch changes nothing."""
        batches, schema = checked_batches(rows, self._options | given(weights=weights), self._schema)
        if self._builder is None and schema is not None:
            check_sizes(self._spec, schema.d)
            self._builder = Builder(self._spec, schema)
        self._schema = schema
        if not self._zeros and (warning := zero_rows(sum(len(batch.zeros) for batch in batches))):
            log.warning("%s", warning)
        for batch in batches:
            # Copies, because the caller may fill the same array with the next batch.
            self._buffer.append((batch.rows.copy(), batch.row_weights.copy()))
            self._buffered += nbytes(batch.rows) + 8 * len(batch.ids) + _BYTES_PER_BATCH
            self._dropped += batch.dropped
            self._zeros += len(batch.zeros)
            self._bytes += nbytes(batch.rows)
            if self._buffered >= _BUFFER_BYTES:
                self._flush()

    def summary(self) -> Summary:
        """Return the summary of all rows so far."""
        self._flush()
        with one_blas_thread():
            summary = self._builder and self._builder.summary()
        if not summary or not summary.rows or not self._schema:
            raise InputError("the stream has no rows yet; call update first")
        return Summary._of(
            replace(
                summary, schema=self._schema, dropped=self._dropped, zeros=self._zeros, bytes_read=self._bytes
            )
        )

    def _flush(self) -> None:
        """Each source id hashes the one before it, so two streams share ids only while they share all rows.

        Streams that share any source_id then share the first, so that alone is recorded.
        """
        held, self._buffer, self._buffered = self._buffer, [], 0
        if self._builder is None or not any(len(weights) for _, weights in held):
            return
        rows, weights = stack([rows for rows, _ in held]), np.concatenate([weights for _, weights in held])
        is_first = not self._source_id
        self._source_id = values_source_id(self._source_id, rows.shape, rows)
        ids = np.arange(len(weights), dtype=np.uint64) + np.uint64(self._source_id)
        with one_blas_thread():
            self._builder.add(rows, weights, ids, self._source_id if is_first else None)
