"""Rows that the user hands over a few at a time, checked like any other data and without Dask."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lpclust_dask.api.job_setup import JobSetup
from lpclust_dask.engine.spark import is_spark
from lpclust_dask.errors import InputError
from lpclust_dask.sources import Batch
from lpclust_dask.sources.lakehouse.opening import is_table_object
from lpclust_dask.sources.matching import is_numbering, is_xarray
from lpclust_dask.sources.objects.arrays import speaks_arrow, unmasked
from lpclust_dask.summary.schema import Schema


def checked_batches(
    rows: Any, options: Mapping[str, Any], like: Schema | None
) -> tuple[list[Batch], Schema | None]:
    """Return all of a batch's batches, so that a bad row is found before any row is used.

    A one-dimensional batch is one row.
    """
    if hasattr(rows, "dask") or is_spark(rows) or isinstance(rows, str) or is_table_object(rows):
        raise InputError("rows must be in memory; use summarize or median_sketch for files, Dask and Spark")
    if speaks_arrow(rows):
        from lpclust_dask.sources.objects.arrow import as_table

        rows = as_table(rows)
    elif _is_row_of_frame(rows):
        rows = rows.to_frame().T
    elif is_xarray(rows):
        rows = rows.expand_dims("the row") if rows.ndim == 1 and len(rows) else rows
    elif not hasattr(rows, "columns") and not hasattr(rows, "nnz"):
        try:
            rows = np.asanyarray(unmasked(rows))
        except ValueError:
            raise InputError("the rows differ in length") from None
    if rows.shape[:1] == (0,):
        return [], like
    if len(rows.shape) == 1:
        rows = rows.reshape(1, -1)
    if np.isscalar(options.get("weights")) and not isinstance(options["weights"], str):
        options = {**options, "weights": np.full(rows.shape[0], options["weights"])}
    dataset, schema = JobSetup(options).plan(rows, like)
    pairs = zip(dataset.pieces, dataset.payloads, strict=True)
    batches = [batch for piece, payload in pairs for batch in piece.batches(payload)]
    return batches, replace(schema, piece_bytes=like and like.piece_bytes)  # type: ignore[arg-type]


def _is_row_of_frame(rows: Any) -> bool:
    """Whether this is a pandas Series whose index names the columns."""
    return hasattr(rows, "iloc") and rows.ndim == 1 and not is_numbering(list(map(str, rows.index)))
