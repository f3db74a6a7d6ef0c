"""Dask data frames. Each partition is read as a pandas frame is."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from dask.delayed import Delayed, delayed

from lpclust_dask.schema.batches import Place
from lpclust_dask.schema.columns import candidates
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.table import TableSchema
from lpclust_dask.sources.objects.dask_arrays import assemble_lazy
from lpclust_dask.sources.objects.frames import (
    NAME,
    FrameSegment,
    first_rows_of,
    inspect_sample,
    kept_levels,
    named_series,
    sample_of,
    spelled_names,
)
from lpclust_dask.sources.source import Source

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd
    import pyarrow as pa

_SAMPLED_PARTITIONS = 4


def plan_dask_frame(frame: dd.DataFrame | dd.Series, options: ReadOptions, row_weights: object) -> Source:
    frame = frame.to_frame() if frame.ndim == 1 else frame
    partitions = frame.to_delayed()
    schema = _inspect(frame._meta, partitions, options)
    segments = [
        FrameSegment(
            number,
            Place(f"partition {number} of {NAME}"),
            options.piece_bytes,
            schema,
        )
        for number in range(len(partitions))
    ]
    return assemble_lazy(segments, partitions, [math.nan] * len(partitions), options, row_weights)


def _inspect(meta: pd.DataFrame, partitions: list[Delayed], options: ReadOptions) -> TableSchema:
    """Choose the features from the types in `meta`, unless only rows can tell what some column holds."""

    def first_rows(names: list[str]) -> Iterator[pa.RecordBatch]:
        for partition in partitions[:_SAMPLED_PARTITIONS]:  # as far as they are asked for
            yield delayed(first_rows_of)(partition, names).compute()

    index = kept_levels(meta, options)
    spelled = spelled_names(options) + index
    empty = sample_of(meta, spelled)
    wanted = candidates([name for name, _ in empty], options)
    passes_some = options.keep or options.describe
    dtypes = [series.dtype for name, series in named_series(meta, spelled) if name in wanted or passes_some]
    if not any(dtype.kind in "OSUV" for dtype in dtypes):
        return inspect_sample(empty, first_rows, options, index, has_rows=True)
    schema = None
    for partition in partitions:
        sample = delayed(sample_of)(partition, spelled).compute()
        if any(len(column) for _, column in sample):
            schema = inspect_sample(sample, first_rows, options, index, has_rows=True)
            if not schema.is_guess:
                break
    return schema or inspect_sample(empty, first_rows, options, index, has_rows=False)
