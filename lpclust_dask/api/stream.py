"""Summarize rows as they arrive."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Self

import numpy as np

from lpclust_dask import lpc
from lpclust_dask.api.batches import checked_batches
from lpclust_dask.api.copying import CopiedWhole
from lpclust_dask.api.summaries import Summary
from lpclust_dask.arrays import Array, Rows, nbytes
from lpclust_dask.curve.warnings import zero_rows
from lpclust_dask.errors import InputError
from lpclust_dask.executors.blas import one_blas_thread
from lpclust_dask.geometry.sparse import stack
from lpclust_dask.notices import log
from lpclust_dask.records import Record
from lpclust_dask.settings import given
from lpclust_dask.sources.source_ids import values_source_id
from lpclust_dask.spec import (
    DEFAULT_EPS,
    DEFAULT_K_MAX,
    DEFAULT_P,
    DEFAULT_SEED,
    DEFAULT_SKETCH,
    LP,
    Spec,
    summary_spec,
)
from lpclust_dask.store.signals import uninterrupted
from lpclust_dask.summary.builder import Builder, sizes_for
from lpclust_dask.summary.state import SummaryState, merge

_BUFFER_BYTES = 2**22
_BYTES_PER_BATCH = 512  # what holding one more array costs, however small it is


class Stream(CopiedWhole):
    """Summarizes rows as they arrive, in bounded memory and without Dask.

    Its summaries merge with those of a job that has the same settings. It takes the columns' units as they
    are.

    Parameters
    ----------
    k_max : int, default 20
        The largest k that its summaries can answer for.
    p, eps, seed, sketch, width, coreset_size
        As for `elbow`, with the same defaults.
    normalize : bool, default False
        Scale each row to length 1.
    missing : "error" or "drop", default "error"
        What to do at a missing value: stop, or leave its row out.
    na_values : list of numbers or words, optional
        As for `elbow`.
    columns, exclude : str or list of str, optional
        The columns of a frame to use, or to leave out.

    Raises
    ------
    InputError
        If a setting cannot be used. The last five are checked by the first `update`.

    Examples
    --------
    >>> import lpclust_dask as lp
    >>> stream = lp.Stream(k_max=2)
    >>> stream.update([[0, 0], [0, 2]])
    >>> stream.update([[10, 0], [10, 2]])
    >>> lp.elbow(stream.summary()).costs
    {1: 104.0, 2: 4.0}
    """

    __module__ = "lpclust_dask"  # which is all that a pickle names

    def __init__(
        self,
        k_max: int = DEFAULT_K_MAX,
        p: float = DEFAULT_P,
        eps: float = DEFAULT_EPS,
        seed: int = DEFAULT_SEED,
        sketch: str = DEFAULT_SKETCH,
        *,
        width: int | None = None,
        coreset_size: int | None = None,
        normalize: bool = False,
        missing: str = "error",
        na_values: Sequence[float | str] | None = None,
        columns: Sequence[str] | str | None = None,
        exclude: Sequence[str] | str | None = None,
    ) -> None:
        sizes = given(width=width, coreset_size=coreset_size)
        self._spec = summary_spec(p=p, eps=eps, seed=seed, sketch=sketch, k_max=k_max, **sizes)
        reading = given(na_values=na_values, columns=columns, exclude=exclude)
        self._options = {"normalize": normalize, "missing": missing} | reading
        self._metric = LP  # that the rows are read for
        self._start(None, 0)

    def _start(self, earlier: SummaryState | None, source_id: int) -> None:
        """`earlier` has the rows from before the stream was pickled."""
        self._earlier = earlier
        self._schema = earlier.schema if earlier else None
        self._builder = Builder(self._spec, earlier.schema) if earlier else None
        self._buffer: list[tuple[Rows, Array]] = []
        self._buffered_bytes = 0
        self._source_id = source_id
        self._dropped = earlier.dropped if earlier else 0
        self._zeros = earlier.zeros if earlier else 0
        self._bytes_read = earlier.bytes_read if earlier else 0

    def __getstate__(self) -> Record:
        state = self._state()
        return {
            "spec": asdict(self._spec),
            "options": self._options,
            "metric": self._metric,
            "lpc": None if state is None else lpc.dumps(state),
            "source_id": self._source_id,
        }

    def __setstate__(self, state: Record) -> None:
        self._spec = Spec(**state["spec"])
        self._options = state["options"]
        self._metric = state["metric"]
        self._start(lpc.loads(state["lpc"], "the pickle") if state["lpc"] else None, state["source_id"])

    def update(self, rows: object, weights: object = None) -> None:
        """Add a batch of rows.

        Parameters
        ----------
        rows : array, sparse matrix, data frame or Arrow table
            Rows that are in memory, or a single row.
        weights : float, array or str, default 1
            One weight for all rows, one for each, or the name of a column.

        Raises
        ------
        InputError
            If the rows cannot be used, or have other columns than earlier ones. Nothing is added then.
        """
        batches, schema = checked_batches(
            rows, self._schema, self._options | given(weights=weights), metric=self._metric
        )
        if self._builder is None and schema is not None:
            self._spec = sizes_for(self._spec, schema)
            self._builder = Builder(self._spec, schema)
        self._schema = schema
        warning = zero_rows(sum(len(batch.zeros) for batch in batches))
        if warning and not self._zeros:
            log.warning("%s", warning)
        for batch in batches:
            # Copies, because the caller may fill the same array with the next batch.
            self._buffer.append((batch.rows.copy(), batch.row_weights.copy()))
            self._buffered_bytes += nbytes(batch.rows) + 8 * len(batch.ids) + _BYTES_PER_BATCH
            self._dropped += batch.dropped
            self._zeros += len(batch.zeros)
            self._bytes_read += nbytes(batch.rows)
            if self._buffered_bytes >= _BUFFER_BYTES:
                self._flush()

    def summary(self) -> Summary:
        """Return the summary of all rows so far. The stream can go on afterwards.

        Returns
        -------
        Summary
            Give it to `elbow`, or save it.

        Raises
        ------
        InputError
            If there are no rows yet.
        """
        state = self._state()
        if state is None or not state.rows:
            raise InputError("the stream has no rows yet; call update first")
        return Summary.of(state)

    def read_as_given(self, metric: str) -> Self:
        """Read the rows as the estimator does: all values are real, and scaled as this metric needs.

        :meta private:
        """
        self._metric = metric
        self._options |= {"normalize": None, "na_values": ()}
        return self

    def _state(self) -> SummaryState | None:
        self._flush()
        if self._builder is None or self._schema is None:
            return None
        with one_blas_thread():
            state = self._builder.summary()
            if self._earlier:
                state = merge([self._earlier, state])
        return replace(
            state, schema=self._schema, dropped=self._dropped, zeros=self._zeros, bytes_read=self._bytes_read
        )

    @uninterrupted()  # or the rows of earlier updates would be lost
    def _flush(self) -> None:
        """Each source id hashes the one before it, so two streams share ids only while they share all rows.

        Streams that share any source id then share the first, so that alone is recorded.
        """
        held = self._buffer
        self._buffer = []
        self._buffered_bytes = 0
        if self._builder is None or not any(len(weights) for _, weights in held):
            return
        rows = stack([rows for rows, _ in held])
        weights = np.concatenate([weights for _, weights in held])
        is_first = not self._source_id
        self._source_id = values_source_id(self._source_id, rows.shape, rows)
        ids = np.arange(len(weights), dtype=np.uint64) + np.uint64(self._source_id)
        with one_blas_thread():
            self._builder.add(rows, weights, ids, self._source_id if is_first else None)
