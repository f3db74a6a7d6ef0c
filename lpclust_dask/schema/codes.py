"""A categorical column as numbers: each row holds a code, which is the place of its value in a short list."""

from __future__ import annotations

import math
import re
from collections.abc import Collection

import numpy as np
import pyarrow as pa

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.schema.amounts import DecimalMark
from lpclust_dask.schema.batches import Place, RawBatch
from lpclust_dask.schema.buffers import integers, plain, without_views
from lpclust_dask.schema.cells import BOOLEANS
from lpclust_dask.schema.spelling import standard_spelling

_WHOLE = re.compile(r"(-?[0-9]+)\.0+")
_COMMA_FRACTION = re.compile(r"-?[0-9]+,[0-9]+")


def with_codes(
    batch: RawBatch, categorical: pa.RecordBatch, gaps: Collection[float | str], mark: DecimalMark | None
) -> RawBatch:
    """Return the batch with a column of codes for each of the table's, NaN where a value is missing."""
    if not categorical.num_columns:
        return batch
    named = zip(categorical.schema.names, categorical.columns, strict=True)
    coded = []
    for name, column in named:
        places, texts = _encoded(column, name, batch.place, mark)
        own = np.where(_are_gaps(texts, gaps), math.nan, np.arange(len(texts)))
        coded.append((np.array([*own, math.nan])[places], texts))
    codes, values = zip(*coded, strict=True)
    return batch._replace(rows=np.column_stack([batch.rows, *codes]), values=values)


def spelled(
    column: pa.Array, name: str, gaps: Collection[float | str], place: Place, mark: DecimalMark | None
) -> pa.Array:
    """Return a category's values as text that is the same in every format, and null where one is missing."""
    places, texts = _encoded(column, name, place, mark)
    pairs = zip(texts, _are_gaps(texts, gaps), strict=True)
    values = [None if is_gap else standard_spelling(text) for text, is_gap in pairs]
    return pa.array([*values, None], pa.large_string()).take(places)


def _are_gaps(texts: list[str], gaps: Collection[float | str]) -> list[bool]:
    missing = {"", *map(_as_text, gaps)}
    return [text in missing for text in texts]


def _encoded(column: pa.Array, name: str, place: Place, mark: DecimalMark | None) -> tuple[Array, list[str]]:
    """Return each row's place among the distinct values, and those. A null comes after the last."""
    try:
        column = plain(column)
        encoded = column.cast(without_views(column.type)).dictionary_encode()
        values = [_as_text(value) for value in encoded.dictionary.to_pylist()]
    except (pa.ArrowException, ValueError, OverflowError):
        raise InputError(
            f"the values of column {name!r} of {place.name} ({column.type}) cannot be read as the text of a "
            "category; convert them to strings"
        ) from None
    if mark and mark.sign == ",":
        values = [
            _as_text(text.replace(",", ".")) if _COMMA_FRACTION.fullmatch(text) else text for text in values
        ]
    return integers(encoded.indices, null=len(values)), values


def _as_text(value: object) -> str:
    """Spell a value so that it is the same in every format, and a missing one as nothing.

    Saved models hold these spellings, so they must not change.
    """
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return ""
    text = (value.decode() if isinstance(value, bytes) else str(value)).strip()
    if text in BOOLEANS:
        return str(bool(BOOLEANS[text]))
    whole = _WHOLE.fullmatch(text)  # pandas turns integers into floats if one is missing
    return whole[1] if whole else text
