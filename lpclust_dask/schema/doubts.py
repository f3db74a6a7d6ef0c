"""Where the data could be meant in two ways, stop once, and propose all the options that are needed.

The first rows are judged before a pass. The coreset, which holds the far rows of all the data, is judged by
the same rules before anything is fitted to it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError
from lpclust_dask.records import Record
from lpclust_dask.schema import gap_codes, units
from lpclust_dask.schema.batches import listed
from lpclust_dask.schema.identifiers import FEWEST_ROWS, lacks_repeats
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import Schema

_UNIT_ROWS = 2048  # on which units are judged
_MATRIX_VALUES = 1 << 15
_MATRIX_ROWS = 128  # at least
_MOST_NAMED = 5
_WHOLE_TOLERANCE = 1e-14  # relative; scaling and unscaling round


class Doubt(NamedTuple):
    cause: str  # with its way out, and the other way
    options: Record  # that settle it; a list is added to the one that was given


def refuse(doubts: Sequence[Doubt], options: ReadOptions, source: str) -> None:
    if not doubts:
        return
    proposed: Record = {}
    for name, value in (item for doubt in doubts for item in doubt.options.items()):
        if isinstance(value, list):
            value = list(dict.fromkeys([*proposed.get(name, getattr(options, name) or ()), *value]))
        proposed[name] = value
    causes = " ".join(doubt.cause for doubt in doubts)
    raise InputError(f"{source}: {causes}", options=proposed)


def of_first_rows(
    rows: Array, names: Sequence[str], options: ReadOptions, categorical: Sequence[str]
) -> list[Doubt]:
    """Judge the numeric features of a table, with NaN in their gaps."""
    rows = np.where(gap_codes.are_among(rows, options.gap_numbers), np.nan, rows)
    return _of_sample(rows, np.ones(len(rows)), Schema(len(names), tuple(names)), options, categorical)


def of_matrix(rows: Rows, schema: Schema, options: ReadOptions) -> list[Doubt]:
    """Judge the first rows of an array or a file of vectors, before they are normalized or sketched."""
    if not isinstance(rows, np.ndarray):
        return []
    rows = rows[: max(_MATRIX_VALUES // rows.shape[1], _MATRIX_ROWS)]
    return _of_sample(rows, np.ones(len(rows)), schema, options, None)


def of_coreset(points: Rows, weights: Array, count: int, schema: Schema, options: ReadOptions) -> list[Doubt]:
    """Judge a coreset of `count` rows, which has the data's own columns."""
    if options.normalize or not len(weights):
        return []
    rows = points if schema.factors is None else schema.unscaled(points)
    rows = rows[:, : schema.numeric] if schema.categories else rows
    counts = np.maximum(weights * (count / weights.sum()), 1)
    if not schema.is_table or not isinstance(rows, np.ndarray):
        return _of_sample(rows, counts, schema, options, None)
    may_have_ids = schema.may_hide_ids and not options.wanted and schema.d > 1
    ids = _ids(rows, schema, count) if may_have_ids else []
    if ids:
        return [of_likeness(name, "an id, with whole numbers that never repeat") for name in ids]
    return _of_sample(rows, counts, schema, options, schema.categorical)


def of_likeness(name: str, likeness: str) -> Doubt:
    cause = f"{name!r} looks like {likeness}; `exclude` it, or name it in `columns` if it is a feature."
    return Doubt(cause, {"exclude": [name]})


def of_codes(found: Iterable[tuple[str, float]], options: ReadOptions, may_fill: bool = True) -> list[Doubt]:
    """`found` are the names of columns, each with a code that it holds."""
    pairs = list(found)
    if not pairs or options.na_values == ():
        return []
    names = list(dict.fromkeys(name for name, _ in pairs))
    codes = list(dict.fromkeys(gap_codes.spelled(code) for _, code in pairs))
    remedy = gap_remedy(options, may_fill)
    also = "".join(f' with `missing="{way}"`' for way in remedy.values())
    cause = (
        f"{_named(names)} {' and '.join(map(str, codes[:_MOST_NAMED]))}, far from all other values, as a "
        f"code for a gap would be; `na_values={codes}`{also} reads it as one, and `na_values=[]` takes all "
        "numbers as real."
    )
    return [Doubt(cause, {"na_values": codes, **remedy})]


def gap_remedy(options: ReadOptions, may_fill: bool = True) -> Record:
    """Return the option that gets past a gap. Filling keeps every row, where there are means to fill with."""
    if options.missing != "error":
        return {}
    has_means = may_fill and not (options.normalize or options.fitted or options.is_stream)
    return {"missing": "mean" if has_means else "drop"}


def of_gaps(names: Sequence[str], options: ReadOptions) -> list[Doubt]:
    remedy = gap_remedy(options)
    if not names or not remedy:
        return []
    ways = '`missing="drop"` leaves such rows out'
    if remedy["missing"] == "mean":
        ways = f'`missing="mean"` fills them, and {ways}'
    return [Doubt(f"{_named(names)} missing values; {ways}.", remedy)]


def _of_sample(
    rows: Rows, counts: Array, schema: Schema, options: ReadOptions, categorical: Sequence[str] | None
) -> list[Doubt]:
    """Each row stands for so many `counts`. What is no table has None for `categorical`."""
    if counts.sum() < FEWEST_ROWS:
        return []
    codes = [] if options.na_values == () else list(gap_codes.codes_in(rows, counts))
    named = [(schema.name(column), code) for column, code in codes]
    doubts = of_codes(named, options, may_fill=isinstance(rows, np.ndarray) and not schema.vector)
    if categorical is None or not options.doubts_units:
        return doubts
    rows = np.where(np.isfinite(rows), rows, np.nan).astype(np.float64)
    for column, code in codes:
        rows[gap_codes.are_among(rows[:, column], [code]), column] = np.nan
    rows = _drawn(rows, counts)
    filled = np.flatnonzero(np.isfinite(rows).any(axis=0))
    names = [schema.name(column) for column in filled.tolist()]
    return [*doubts, *_of_units(rows[:, filled], names, categorical, options)]


def _of_units(
    rows: Array, names: list[str], categorical: Sequence[str], options: ReadOptions
) -> Iterator[Doubt]:
    found = units.drowning(rows, names, categorical) if names else None
    if found is None:
        return
    yield Doubt(
        f"{found.loud!r} varies {found.ratio:,.0f} times as much as {_quoted(found.quiet)}, which would "
        "count for nothing; `standardize=True` gives each column the same say, and `standardize=False` "
        "keeps the units.",
        {"standardize": True},
    )
    if flags := [name for name in units.unrelated_flags(rows, names) if name not in options.columns]:
        yield Doubt(
            f"{_named(flags)} two values that go with no other column, and once standardized would cut every "
            "cluster in two; `exclude` prevents that.",
            {"exclude": flags},
        )


def _ids(rows: Array, schema: Schema, count: int) -> list[str]:
    """Find those that planning could not, in a short first file or a very wide table."""
    whole = np.rint(rows)
    suspects = np.flatnonzero((np.abs(rows - whole) <= _WHOLE_TOLERANCE * np.abs(rows)).all(axis=0))
    return [schema.name(column) for column in suspects.tolist() if lacks_repeats(whole[:, column], count)]


def _drawn(rows: Array, counts: Array) -> Array:
    """Return rows that each stand for as many as any other."""
    size = min(_UNIT_ROWS, round(counts.sum()))
    ends = np.cumsum(counts)
    return rows[np.searchsorted(ends, (np.arange(size) + 0.5) * ends[-1] / size)]


def _quoted(names: Sequence[str]) -> str:
    return listed([repr(name) for name in names], _MOST_NAMED)


def _named(names: Sequence[str]) -> str:
    return f"{_quoted(names)} {'has' if len(names) == 1 else 'have'}"
