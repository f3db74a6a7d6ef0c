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

_WHOLE = re.compile(r"(-?[0-9]+)\.0+")
_COMMA_FRACTION = re.compile(r"-?[0-9]+,[0-9]+")


def with_codes(
    batch: RawBatch, categorical: pa.RecordBatch, gaps: Collection[float | str], mark: DecimalMark | None
) -> RawBatch:
    """Return the batch with a column of codes for each of the table's, NaN where a value is missing."""
    if not categorical.num_columns:
        return batch
    named = zip(categorical.schema.names, categorical.columns, strict=True)
    missing = {"", *map(_as_text, gaps)}
    coded = []
    for name, column in named:
        places, texts = _encoded(column, name, batch.place)
        if mark and mark.sign == ",":
            texts = [
                _as_text(text.replace(",", ".")) if _COMMA_FRACTION.fullmatch(text) else text
                for text in texts
            ]
        own = [math.nan if text in missing else code for code, text in enumerate(texts)]
        coded.append((np.array([*own, math.nan])[places], texts))
    codes, values = zip(*coded, strict=True)
    return batch._replace(rows=np.column_stack([batch.rows, *codes]), values=values)


def _encoded(column: pa.Array, name: str, place: Place) -> tuple[Array, list[str]]:
    """Return each row's place among the distinct values, and those. A null comes after the last."""
    try:
        column = plain(column)
        encoded = column.cast(without_views(column.type)).dictionary_encode()
        values = [_as_text(value) for value in encoded.dictionary.to_pylist()]
    except (pa.ArrowException, ValueError, OverflowError):
        raise InputError(
            f"`categorical`: the values of column {name!r} of {place.name} ({column.type}) cannot be read as "
            "text; convert them to strings"
        ) from None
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
