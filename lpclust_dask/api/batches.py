"""Rows that the user hands over a few at a time, checked like any other data and without Dask."""

from dataclasses import replace
from numbers import Real

import numpy as np

from lpclust_dask.api.job_setup import JobSetup
from lpclust_dask.api.options import Keywords
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.objective import K_MEANS, Objective
from lpclust_dask.sources import Batch
from lpclust_dask.sources.in_memory import as_table_of_rows, batches_of, is_in_memory
from lpclust_dask.sources.schema.findings import added
from lpclust_dask.summary.schema import Schema


def checked_batches(
    rows: object, options: Keywords, like: Schema | None, objective: Objective = K_MEANS, doubts: bool = True
) -> tuple[list[Batch], Schema | None]:
    """Return all of the rows at once, so that a bad one is found before any is used."""
    if not is_in_memory(rows):
        raise InputError(
            "rows must be in memory; use `lp.summarize` or `lp.median_sketch` for files, Dask and Spark"
        )
    table = as_table_of_rows(rows)
    if table.shape[:1] == (0,):
        return [], like
    if isinstance(options.get("weights"), Real | np.bool_):
        options = options | {"weights": np.full(table.shape[0], options["weights"])}
    setup = JobSetup(options, is_stream=True, doubts=doubts)
    setup.read_for(objective)
    dataset, schema = setup.plan(table, like)
    if dataset.fills_gaps and schema.fills is None:
        raise InputError(
            '`missing="mean"` needs all rows at once, which a stream lacks; use `missing="drop"`'
        )
    schema = replace(schema, piece_bytes=like.piece_bytes if like else None)
    batches = list(batches_of(dataset))
    setup.warn_of_values(added(batch.findings for batch in batches), schema)
    return batches, schema
