"""pandas and Dask data frames, which go through Arrow so that they follow the rules for Parquet."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Number
from typing import Any

import pyarrow as pa

from lpclust_dask.errors import InputError
from lpclust_dask.sources import tables
from lpclust_dask.sources.batches import Batch, Layout, Place, even_ranges
from lpclust_dask.sources.dataset import Dataset
from lpclust_dask.sources.features import Selection, select
from lpclust_dask.sources.memory import Chunk, assemble_lazy, assemble_slices, is_lazy
from lpclust_dask.sources.options import ReadOptions
from lpclust_dask.store.access import one_line

NAME = "the data frame"
SAMPLE_ROWS = 100


@dataclass(frozen=True)
class FrameChunk(Chunk):
    selection: Selection
    kept: pa.Schema | None

    def convert(self, data: Any) -> Batch:
        series = dict(_series(data))
        names = self.selection.needed
        if absent := [name for name in names if name not in series]:
            raise InputError(f"{self.place.name} has no column {absent[0]!r}")
        columns = [_to_arrow(series[name], name, self.place.name) for name in names]
        table = pa.RecordBatch.from_arrays(columns, names)
        return tables.to_batch(table, self.selection, self.layout.d, self.kept, self.place)


def plan_frame(frame: Any, options: ReadOptions, row_weights: Any) -> Dataset:
    frame = frame.to_frame() if frame.ndim == 1 else frame
    if is_lazy(frame):
        return _plan_dask_frame(frame, options, row_weights)
    layout, selection, kept = _inspect(_sample(frame), options, has_rows=len(frame) > 0)
    ranges = list(even_ranges(0, len(frame), options.piece_bytes // 4 // layout.d)) or [(0, 0)]
    chunks = [
        FrameChunk(number, Place(NAME, start), (stop - start) * layout.d * 8, layout, selection, kept)
        for number, (start, stop) in enumerate(ranges)
    ]
    return assemble_slices(chunks, [frame.iloc[start:stop] for start, stop in ranges], options, row_weights)


def _plan_dask_frame(frame: Any, options: ReadOptions, row_weights: Any) -> Dataset:
    from dask import delayed

    parts, sample, has_rows = frame.to_delayed(), _sample(frame._meta), True
    if any(dtype == "object" or "list" in str(dtype) for dtype in frame.dtypes):  # only rows can tell
        samples = (delayed(_sample)(part).compute() for part in parts)
        sample = next((found for found in samples if any(len(column) for _, column in found)), sample)
        has_rows = any(len(column) for _, column in sample)
    layout, selection, kept = _inspect(sample, options, has_rows)
    chunks = [
        FrameChunk(
            number, Place(f"partition {number} of {NAME}"), options.piece_bytes, layout, selection, kept
        )
        for number in range(len(parts))
    ]
    return assemble_lazy(chunks, parts, [math.nan] * len(parts), options, row_weights)


def _inspect(
    sample: list[tuple[str, pa.Array]], options: ReadOptions, has_rows: bool
) -> tuple[Layout, Selection, pa.Schema | None]:
    schema = pa.schema([(name, column.type) for name, column in sample])
    selection = select(tables.describe(schema), options, NAME, has_rows)
    layout = selection.layout()
    if selection.is_vector:
        column = dict(sample)[selection.features[0]]
        width = tables.declared_width(column.type) or tables.first_width([column]) or tables.UNKNOWN_WIDTH
        layout = selection.layout(width, tables.is_spark_vector(column.type))
    layout.check_width(NAME)
    return layout, selection, tables.kept_schema(schema, selection)


def _series(frame: Any) -> Iterator[tuple[str, Any]]:
    return ((str(name), series) for name, series in frame.items())


def _sample(frame: Any) -> list[tuple[str, pa.Array]]:
    """Return the first values of each column, from which Arrow tells the type of Python objects."""
    sample = []
    for name, series in _series(frame):
        head = _head(series)
        try:
            column = _to_arrow(head, name, NAME)
        except InputError:
            # Numbers with a stray word among them are a mistake to report, not a column to leave out.
            mostly_numbers = 2 * sum(isinstance(value, Number) for value in head) >= len(head)
            column = pa.array([], pa.float64() if mostly_numbers else pa.string())
        sample.append((name, column))
    return sample


def _head(series: Any) -> Any:
    if series.dtype.kind != "O" or not len(series):
        return series.iloc[:SAMPLE_ROWS]
    if hasattr(series.dtype, "pyarrow_dtype"):  # not every Arrow type can be filtered
        return series.iloc[series.notna().to_numpy().argmax() :].iloc[:SAMPLE_ROWS]
    return series.dropna().iloc[:SAMPLE_ROWS]


def _to_arrow(series: Any, name: str, source: str) -> pa.Array:
    try:
        column = pa.array(series.sparse.to_dense() if hasattr(series, "sparse") else series, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError) as error:
        raise InputError(
            f"column {name!r} of {source} cannot be read ({one_line(error)}); see --exclude"
        ) from None
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
