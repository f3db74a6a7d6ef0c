"""pandas data frames, which go through Arrow so that they follow the rules for Parquet."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import Place, RawBatch, even_ranges
from lpclust_dask.schema.first_rows import SAMPLE_ROWS, Heads, Table
from lpclust_dask.schema.inspection import inspect
from lpclust_dask.schema.kinds import UNFIT, type_of_values
from lpclust_dask.schema.options import ALL, ReadOptions
from lpclust_dask.schema.table import TableSchema
from lpclust_dask.sources.objects.arrays import ArraySegment, assemble_slices, unmasked
from lpclust_dask.sources.source import Source
from lpclust_dask.store.access import one_line

if TYPE_CHECKING:
    import pandas as pd

NAME = "the data frame"
_TYPED_ROWS = 100  # from whose values Arrow tells a column's type

Sample = list[tuple[str, pa.Array]]  # the first values of each column


@dataclass(frozen=True)
class FrameSegment(ArraySegment["pd.DataFrame"]):
    schema: TableSchema

    def features_only(self) -> FrameSegment:
        return replace(self, schema=self.schema.features_only())

    def convert(self, data: pd.DataFrame) -> RawBatch:
        table = as_batch(data, self.schema.needed, self.place.name)
        return self.schema.extract(table, self.place)


def as_batch(frame: pd.DataFrame, names: list[str], source: str = NAME) -> pa.RecordBatch:
    series = dict(named_series(frame, names))
    absent = [name for name in names if name not in series]
    if absent:
        raise InputError(f"{source} has no column {absent[0]!r}")
    return pa.RecordBatch.from_arrays([_to_arrow(series[name], name, source) for name in names], names)


def first_rows_of(frame: pd.DataFrame, names: list[str]) -> pa.RecordBatch:
    return as_batch(frame.iloc[:SAMPLE_ROWS], names)


def plan_frame(frame: pd.DataFrame | pd.Series, options: ReadOptions, row_weights: object) -> Source:
    frame = frame.to_frame() if frame.ndim == 1 else frame
    index = kept_levels(frame, options)
    sample = sample_of(frame, spelled_names(options) + index)
    schema = inspect_sample(
        sample, lambda names: [first_rows_of(frame, names)], options, index, len(frame) > 0
    )
    ranges = list(even_ranges(0, len(frame), options.piece_bytes // 4 // schema.d)) or [(0, 0)]
    segments = [
        FrameSegment(number, Place(NAME, start), (stop - start) * schema.d * 8, schema)
        for number, (start, stop) in enumerate(ranges)
    ]
    return assemble_slices(segments, [frame.iloc[start:stop] for start, stop in ranges], options, row_weights)


def inspect_sample(
    sample: Sample, first_rows: Heads, options: ReadOptions, index: list[str], has_rows: bool
) -> TableSchema:
    def heads(names: list[str]) -> Iterator[pa.RecordBatch]:
        """The columns differ in length, so each comes by itself."""
        columns = dict(sample)
        return (pa.RecordBatch.from_arrays([columns[name]], [name]) for name in names)

    schema = pa.schema([(name, column.type) for name, column in sample])
    return inspect(Table(NAME, schema, heads, first_rows, has_rows, index=index), options)


def spelled_names(options: ReadOptions) -> list[str]:
    names = [*options.wanted, *options.wanted_categorical, *options.exclude, *options.set_aside]
    if options.weights:
        names.append(options.weights)
    return names


def kept_levels(frame: pd.DataFrame, options: ReadOptions) -> list[str]:
    """The whole table has the levels of the index that have a name. That does not make them features."""
    levels = [str(name) for name in frame.index.names if name is not None and name not in frame.columns]
    return [name for name in levels if name not in spelled_names(options)] if ALL in options.keep else []


def named_series(frame: pd.DataFrame, spelled: Collection[str]) -> Iterator[tuple[str, pd.Series]]:
    """Yield the columns, and each level of the index that is spelled out by the name it has in Parquet."""
    yield from ((str(name), series) for name, series in frame.items())
    free = set(spelled).difference(map(str, frame.columns))
    for level, label in enumerate(frame.index.names):
        name = f"__index_level_{level}__" if label is None else str(label)
        if name in free:
            yield name, frame.index.get_level_values(level).to_series()


def sample_of(frame: pd.DataFrame, spelled: Collection[str]) -> Sample:
    """Arrow tells the type of Python objects from their values."""
    sample = []
    for name, series in named_series(frame, spelled):
        head = _head(series)
        try:
            column = _to_arrow(head, name, NAME)
        except InputError:
            is_matrix = any(hasattr(value, "nnz") for value in head)
            values = [value.tolist() if hasattr(value, "tolist") else value for value in head]
            column = pa.array([], pa.list_(pa.float64()) if is_matrix else type_of_values(values))
        sample.append((name, column))
    return sample


def _head(series: pd.Series) -> pd.Series:
    if series.dtype.kind not in "OSUV" or not len(series):
        return series.iloc[:_TYPED_ROWS]
    if series.dtype == object:
        return series.dropna().iloc[:_TYPED_ROWS]
    # Not every Arrow type can be filtered.
    return series.iloc[series.notna().to_numpy().argmax() :].iloc[:_TYPED_ROWS]


def _to_arrow(series: pd.Series, name: str, source: str) -> pa.Array:
    values = series.sparse.to_dense() if hasattr(series, "sparse") else series
    if _holds_bins(series):
        values = series.astype(object).map(str, na_action="ignore")
    try:
        if series.dtype == object:
            values = [_as_vector(value) for value in unmasked(series.to_numpy())]
        column = pa.array(values, from_pandas=True)
    except (*UNFIT, RuntimeError) as error:
        if _mixes_numbers_and_text(series):  # as a spreadsheet's column may
            return pa.array(series.map(str, na_action="ignore"), pa.string(), from_pandas=True)
        raise InputError(
            f"column {name!r} of {source} cannot be read ({one_line(error)}); leave it out with `exclude`"
        ) from None
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _holds_bins(series: pd.Series) -> bool:
    """Whether its values are intervals, as those of `pandas.cut` are. CSV has them as they print."""
    categories = getattr(series.dtype, "categories", series)
    return str(categories.dtype).startswith("interval")


def _mixes_numbers_and_text(series: pd.Series) -> bool:
    values = series.dropna() if series.dtype == object else ()
    is_mixed = any(isinstance(value, str) for value in values) and any(
        isinstance(value, Real) for value in values
    )
    return is_mixed and all(isinstance(value, str | Real) for value in values)


def _as_vector(value: object) -> object:
    """Arrow takes NumPy's arrays only, and only those of one axis."""
    if not getattr(value, "ndim", 0) or not hasattr(value, "__array__"):
        return value
    array = np.asarray(value)
    return array if array.ndim == 1 else [_as_vector(row) for row in array]
