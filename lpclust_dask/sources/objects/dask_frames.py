"""Dask data frames. Each partition is read as a pandas frame is."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from dask.delayed import Delayed, delayed

from lpclust_dask.sources.batches import Place
from lpclust_dask.sources.dataset import Dataset
from lpclust_dask.sources.features import candidates
from lpclust_dask.sources.objects.dask_arrays import assemble_lazy
from lpclust_dask.sources.objects.frames import (
    NAME,
    FrameSegment,
    inspect_sample,
    named_series,
    sample_of,
    spelled_names,
)
from lpclust_dask.sources.options import ReadOptions
from lpclust_dask.sources.tables import Extractor

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd


def plan_dask_frame(frame: dd.DataFrame | dd.Series, options: ReadOptions, row_weights: object) -> Dataset:
    frame = frame.to_frame() if frame.ndim == 1 else frame
    partitions = frame.to_delayed()
    extractor = _inspect(frame._meta, partitions, options)
    segments = [
        FrameSegment(
            number, Place(f"partition {number} of {NAME}"), options.piece_bytes, extractor.layout, extractor
        )
        for number in range(len(partitions))
    ]
    return assemble_lazy(segments, partitions, [math.nan] * len(partitions), options, row_weights)


def _inspect(meta: pd.DataFrame, partitions: list[Delayed], options: ReadOptions) -> Extractor:
    """Choose the features from the types in `meta`, unless only rows can tell what some column holds."""
    spelled = spelled_names(options)
    empty = sample_of(meta, spelled)
    wanted = candidates([name for name, _ in empty], options)
    dtypes = [series.dtype for name, series in named_series(meta, spelled) if name in wanted or options.keep]
    if not any(dtype.kind in "OSUV" for dtype in dtypes):
        return inspect_sample(empty, options, has_rows=True)
    extractor = None
    for partition in partitions:
        sample = delayed(sample_of)(partition, spelled).compute()
        if any(len(column) for _, column in sample):
            extractor = inspect_sample(sample, options, has_rows=True)
            if not extractor.layout.is_guess:
                break
    return extractor or inspect_sample(empty, options, has_rows=False)
