"""Rows that the user hands over a few at a time, checked like any other data and without Dask."""

from dataclasses import replace
from numbers import Real

import numpy as np

from lpclust_dask.api.jobs import source_of
from lpclust_dask.errors import InputError
from lpclust_dask.notices import Warnings
from lpclust_dask.schema.cleaning import Batch
from lpclust_dask.schema.findings import added
from lpclust_dask.schema.schema import Schema
from lpclust_dask.settings import Keywords, Settings
from lpclust_dask.sources.in_memory import as_table_of_rows, is_in_memory


def checked_batches(
    rows: object, like: Schema | None, options: Keywords, **own: object
) -> tuple[list[Batch], Schema | None]:
    """Return all of the rows at once, so that a bad one is found before any is used.

    `options` and `own` are as for `Settings.of`.
    """
    if not is_in_memory(rows):
        raise InputError(
            "rows must be in memory; use `lp.summarize` or `lp.median_sketch` for files, Dask and Spark"
        )
    table = as_table_of_rows(rows)
    if table.shape[:1] == (0,):
        return [], like
    if isinstance(options.get("weights"), Real | np.bool_):
        options = options | {"weights": np.full(table.shape[0], options["weights"])}
    warnings = Warnings()
    source = source_of(table, Settings.of(options, may_sample=False, is_stream=True, **own), warnings, like)
    if source.fills_gaps and source.schema.fills is None:
        raise InputError(
            '`missing="mean"` needs all rows at once, which a stream lacks; use `missing="drop"`'
        )
    schema = replace(source.schema, piece_bytes=like.piece_bytes if like else None)
    pieces = zip(source.pieces, source.payloads, strict=True)
    batches = [batch for piece, payload in pieces for batch in piece.batches(payload)]
    warnings.add(*added(batch.findings for batch in batches).warnings(schema))
    return batches, schema
