"""Choose what to tell of each described column, from its first values: its words, its shares or its mean."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow as pa

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.schema import doubts, gap_codes, identifiers
from lpclust_dask.schema.amounts import Notation, is_amount, notation_of
from lpclust_dask.schema.buffers import floats, is_number, plain, plain_type
from lpclust_dask.schema.columns import Kind, matching
from lpclust_dask.schema.first_rows import Table
from lpclust_dask.schema.kinds import first_cells, kind_of_text
from lpclust_dask.schema.options import ALL, ReadOptions
from lpclust_dask.schema.schema import Trait
from lpclust_dask.schema.table import TableSchema
from lpclust_dask.schema.vectors import is_text

_JUDGED_CELLS = 1024
_FEW_NUMBERS = 12  # whole ones, which may be grades or the codes of a category
_MOST_GAP_WORDS = 2
_MANY_NAMES = 200  # of several words each, beyond which they are text
_LONGEST_NAME = 50  # characters, on average
_WORDS_A_NAME = 5  # at most, on average


def with_traits(schema: TableSchema, table: Table) -> TableSchema:
    """Add the traits of the described columns, and the notations of those that are numbers as text."""
    options = schema.options
    keys = {key.name for key in schema.folder_keys}
    traits = []
    notations = {}
    for name in _describable(schema, table):
        kind = plain_type(table.schema.field(name).type)
        has_cells = table.has_rows and name not in keys and not pa.types.is_temporal(kind)
        cells = _judged_cells(table, name, options.gap_words) if has_cells else []
        if is_number(kind):
            traits += _of_numbers(name, np.array(cells, float), (), options, table.name)
        elif notation := _notation(name, cells, options, table):
            notations[name] = notation
            traits += _of_numbers(name, notation.numbers(cells)[0], cells, options, table.name)
        elif has_cells and _is_prose(cells):
            traits.append(Trait(name, "words"))
        else:
            traits.append(Trait(name, "shares"))
    return replace(schema, traits=tuple(traits), notations=notations | dict(schema.notations))


def _describable(schema: TableSchema, table: Table) -> Iterator[str]:
    """The pattern * passes over what cannot be described."""
    named = matching(set(schema.options.describe) - {ALL}, schema.described)
    tests = is_number, is_text, pa.types.is_temporal, pa.types.is_null
    for name in schema.described:
        kind = plain_type(table.schema.field(name).type)
        if name != schema.vector and any(test(kind) for test in tests):
            yield name
        elif name in named:
            raise InputError(
                f"`describe` takes text, categories and numbers, but column {name!r} of {table.name} holds "
                f"{'vectors' if name == schema.vector else kind}; leave it out"
            )


def _judged_cells(table: Table, name: str, gaps: Collection[str]) -> list[str]:
    """Return the first values that are no gaps, as text. `heads` reach those that start far down."""
    cells = list(islice(_cells((table.first_rows or table.heads)([name]), name, gaps), _JUDGED_CELLS))
    return cells or list(islice(_cells(table.heads([name]), name, gaps), _JUDGED_CELLS))


def _cells(heads: Iterable[pa.RecordBatch], name: str, gaps: Collection[str]) -> Iterator[str]:
    for head in heads:
        column = plain(head.column(name))
        if is_number(column.type):
            yield from map(str, floats(column.drop_null()[:_JUDGED_CELLS]).tolist())
        else:
            yield from map(str, first_cells(column, gaps, _JUDGED_CELLS))


def _notation(name: str, cells: list[str], options: ReadOptions, table: Table) -> Notation | None:
    """Return None unless the text is amounts. Grades such as 4 and 5+, or codes such as 17 and B3, are not.

    A word or two among many amounts may mark gaps, which the pass then reports.
    """
    if kind_of_text(name, cells) is not Kind.NUMBER:
        return None
    notation = notation_of(cells, options, table.mark)
    words = {cell for _, cell in notation.numbers(cells)[1] if not is_amount(cell)}
    are_names = len(words) > _MOST_GAP_WORDS or (words and len(set(cells)) <= _FEW_NUMBERS)
    return None if are_names else notation


def _of_numbers(
    name: str, values: Array, cells: Sequence[str], options: ReadOptions, source: str
) -> list[Trait]:
    values = values[np.isfinite(values) & ~gap_codes.are_among(values, options.gap_numbers)]
    if len(values) >= identifiers.FEWEST_ROWS:
        if identifiers.is_code(name, values, cells):
            return [Trait(name, "shares")]
        codes = gap_codes.codes_in(values[:, None], np.ones(len(values)))
        found = doubts.of_codes([(name, code) for _, code in codes], replace(options, missing="drop"))
        doubts.refuse(found, options, source)
    are_few = len(np.unique(values)) <= _FEW_NUMBERS and (values == np.rint(values)).all()
    return [Trait(name, "mean"), Trait(name, "shares")] if are_few else [Trait(name, "mean")]


def _is_prose(cells: Sequence[str]) -> bool:
    """Tell text from the names of a category, such as "Home & Garden", which are short and repeat."""
    if not cells:
        return True
    words = np.mean([len(cell.split()) for cell in cells])
    if words > _WORDS_A_NAME or np.mean(list(map(len, cells))) > _LONGEST_NAME:
        return True
    return bool(words >= 2 and len(set(cells)) > min(_MANY_NAMES, len(cells) / 2))
