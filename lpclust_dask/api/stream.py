"""Summarize rows as they arrive."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lpclust_dask.api.batches import checked_batches
from lpclust_dask.api.options import given, log
from lpclust_dask.api.summaries import Summary
from lpclust_dask.arrays import Array, Rows, nbytes
from lpclust_dask.engine.blas import one_blas_thread
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.objective import K_MEANS, Objective
from lpclust_dask.geometry.sparse import stack
from lpclust_dask.solve.diagnostics import zero_rows
from lpclust_dask.sources.source_ids import values_source_id
from lpclust_dask.spec import DEFAULT_K_MAX, summary_spec
from lpclust_dask.summary.builder import Builder, check_sizes
from lpclust_dask.summary.schema import Schema

_BUFFER_BYTES = 2**22
_BYTES_PER_BATCH = 512  # what holding one more array costs, however small it is
_NO_ROWS = "the stream has no rows yet; call update first"


class Stream:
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

    _objective = K_MEANS  # that the rows are read for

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
        na_values: Sequence[float | str] | None = None,
        columns: Sequence[str] | str | None = None,
        exclude: Sequence[str] | str | None = None,
    ) -> None:
        sizes = given(width=width, coreset_size=coreset_size)
        self._spec = summary_spec(p=p, eps=eps, seed=seed, sketch=sketch, k_max=k_max, **sizes)
        reading = given(na_values=na_values, columns=columns, exclude=exclude)
        self._options = {"normalize": normalize, "missing": missing} | reading
        self._schema: Schema | None = None
        self._builder: Builder | None = None
        self._buffer: list[tuple[Rows, Array]] = []
        self._buffered_bytes = 0
        self._source_id = 0
        self._dropped = 0
        self._zeros = 0
        self._bytes_read = 0

    def __setstate__(self, state: dict[str, object]) -> None:
        from lpclust_dask.api import old_pickles  # which imports this module

        vars(self).update(old_pickles.stream_state(state))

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
            rows, self._options | given(weights=weights), self._schema, self._objective
        )
        if self._builder is None and schema is not None:
            check_sizes(self._spec, schema.d)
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
        self._flush()
        if self._builder is None or self._schema is None:
            raise InputError(_NO_ROWS)
        with one_blas_thread():
            state = self._builder.summary()
        if not state.rows:
            raise InputError(_NO_ROWS)
        state = replace(
            state, schema=self._schema, dropped=self._dropped, zeros=self._zeros, bytes_read=self._bytes_read
        )
        return Summary._of(state)

    def _under(self, objective: Objective) -> "Stream":
        """Read the rows as the estimator does: all values are real, and scaled as this objective needs."""
        self._objective = objective
        self._options["normalize"] = objective.is_cosine
        self._options["na_values"] = ()
        return self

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
