"""Judge what a column holds, from its type, its name and its first values.

Features in a form that cannot be read must be noticed too, or an id would be clustered in their place.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence, Sized
from contextlib import suppress
from itertools import islice
from numbers import Number

import numpy as np
import pyarrow as pa

from lpclust_dask.compat import BYTE_VIEWS
from lpclust_dask.schema import written
from lpclust_dask.schema.amounts import is_amount, unit_of
from lpclust_dask.schema.buffers import is_number, null_mask, plain, plain_type
from lpclust_dask.schema.cells import looks_numeric
from lpclust_dask.schema.columns import Column, Kind, is_embedding_name, is_vector_name
from lpclust_dask.schema.vectors import depth, is_list, is_spark_vector, is_text

FIRST_CELLS = 256  # that tell whether a column holds numbers
FIRST_VECTORS = 32  # and whether it holds vectors
_SEARCHED_CELLS = 1 << 16
LONGEST_HASH = 64  # bytes
LONG_VECTOR = 16  # so many whole numbers are no date, colour or telephone number

UNFIT = (pa.ArrowException, OverflowError, TypeError, UnicodeError)  # raised for a Python value

_ENCODED = re.compile(rf"(?:\\x)?[A-Za-z0-9+/]{{{2 * LONGEST_HASH + 1},}}=*")  # base64 or hexadecimal


def describe(
    schema: pa.Schema, index_names: Collection[str] = (), values: Mapping[str, Sequence[object]] | None = None
) -> list[Column]:
    """Say what each column holds. Numbers and vectors as text or bytes show in its first `values`."""
    stored = (schema.pandas_metadata or {}).get("index_columns", [])
    index = {*index_names, *(name for name in stored if isinstance(name, str)), "__null_dask_index__"}
    columns = []
    for field in schema:
        kind = kind_of(field.name, field.type, (values or {}).get(field.name, ()))
        is_index = field.name in index or field.name.startswith("__index_level_")
        columns.append(
            Column(field.name, Kind.INDEX if is_index and kind in (Kind.NUMBER, Kind.EMPTY) else kind)
        )
    return columns


def first_cells(column: pa.Array, gaps: Collection[str] = (), most: int = FIRST_CELLS) -> list[object]:
    """Return the first values that are no gaps."""
    column = plain(column)
    present: Iterable[object]
    if is_text(column.type):
        runs = (column.slice(start, most) for start in range(0, len(column), most))
        cells = (cell for run in runs if run.null_count < len(run) for cell in run.to_pylist())
        present = (
            cell for cell in cells if cell and cell.strip() not in written.ABSENT and cell.strip() not in gaps
        )
    else:
        rows = np.flatnonzero(~null_mask(column))[:_SEARCHED_CELLS]
        values = (column[int(row)].as_py() for row in rows)
        present = islice((value for value in values if value or value == 0), FIRST_VECTORS)
    try:
        return list(islice(present, most))
    except UnicodeDecodeError:  # whatever that is, it is no feature
        return ["\ufffd"]


def needs_values(kind: pa.DataType) -> bool:
    """Whether the type alone leaves open if the column holds numbers or vectors."""
    kind = plain_type(kind)
    return is_text(kind) or _is_bytes(kind) or depth(kind) > 1 or (is_list(kind) and is_text(kind.value_type))


def kind_of(name: str, kind: pa.DataType, values: Sequence[object] = ()) -> Kind:
    """`values` are the first that are not null, for a type that `needs_values`."""
    if is_number(kind.value_type if pa.types.is_dictionary(kind) else kind):
        return Kind.NUMBER
    kind = plain_type(kind)
    if is_spark_vector(kind) or depth(kind) == 1:
        return Kind.VECTOR
    if depth(kind):
        has_several = any(isinstance(value, Sized) and len(value) > 1 for value in values)
        return Kind.NESTED if has_several else Kind.VECTOR
    if pa.types.is_null(kind):
        return Kind.VECTOR if is_embedding_name(name) else Kind.EMPTY
    if is_text(kind):
        return kind_of_text(name, [value for value in values if isinstance(value, str)])
    if _is_bytes(kind):
        cells = [value for value in values if isinstance(value, bytes)]
        return Kind.BYTES if is_vector_name(name) or _are_packed(cells) else Kind.OTHER
    if is_list(kind) and is_text(kind.value_type):
        as_one = [",".join(map(str, value)) for value in values if isinstance(value, Iterable)]
        return Kind.GARBLED if kind_of_text(name, as_one) is Kind.VECTOR else Kind.OTHER
    is_named = kind.num_fields > 0 and is_embedding_name(name)
    return Kind.NESTED if is_named or _hides_vectors(kind) else Kind.OTHER


def kind_of_text(name: str, cells: Sequence[str]) -> Kind:
    """Half of the cells decide, so that a fault in one cannot hide the column."""
    cells = [cell for cell in map(str.strip, cells) if cell not in written.ABSENT]
    if not cells:
        return Kind.VECTOR if is_embedding_name(name) else Kind.EMPTY
    if _are_numbers(cells):
        return Kind.NUMBER
    cells = cells[:FIRST_VECTORS]
    parsed = {}
    for cell in cells:
        with suppress(ValueError):
            parsed[cell] = len(written.parse(cell))
    good = [cell for cell in cells if cell in parsed]
    broken = [cell for cell in cells if cell not in parsed and written.starts_like_vector(cell)]
    if 2 * (len(good) + len(broken)) < len(cells):
        if len(set(map(len, cells))) == 1 and all(map(_ENCODED.fullmatch, cells)):
            return Kind.BYTES
        return Kind.GARBLED if is_embedding_name(name) and max(map(len, cells)) > 10 else Kind.OTHER
    if len(broken) > len(good):
        if "..." in broken[0]:
            return Kind.VECTOR  # reading it says what happened
        is_range = all(re.fullmatch(r"[\[(][^,]*,[^,]*[\])]", cell) for cell in broken)  # as pandas.cut makes
        return Kind.OTHER if is_range else Kind.GARBLED
    return Kind.VECTOR if is_vector_name(name) or _are_vectors(good, parsed) else Kind.LISTS


def are_all_vectors(cells: Sequence[object]) -> bool:
    try:
        return len({len(written.parse(str(cell))) for cell in cells[:FIRST_VECTORS]}) <= 1
    except ValueError:
        return False


def type_of_values(values: Sequence[object]) -> pa.DataType:
    """Return the Arrow type of Python objects. Where they differ, it is that of the most common sort.

    So a stray word among numbers or vectors is a mistake to report, not a column to leave out.
    """

    def sort(value: object) -> type:
        if isinstance(value, list | tuple):
            return list
        return Number if isinstance(value, Number) else object

    present = [value for value in values if value is not None]
    with suppress(*UNFIT):
        return pa.array(present).type
    sorts = Counter(map(sort, present))
    if 2 * sorts[Number] >= len(present):
        return pa.float64()
    if 2 * sorts[list] < len(present):
        return pa.string()
    inner = [item for value in present if isinstance(value, list | tuple) for item in value]
    return pa.list_(type_of_values(inner))


def _are_numbers(cells: list[str]) -> bool:
    """(3,4) is as likely a pair, so brackets alone do not make an amount."""
    with suppress(ValueError):
        return bool(list(map(float, cells))) and "_" not in "".join(cells)
    numbers = [cell for cell in cells if looks_numeric(cell) or is_amount(cell)]
    is_open = any(not cell.startswith("(") or "." in cell or unit_of([cell]) for cell in numbers)
    return 2 * len(numbers) >= len(cells) and is_open


def _are_vectors(cells: list[str], lengths: dict[str, int]) -> bool:
    """Tell vectors from lists of ids, from places such as (48.1, 11.6) and from colours."""
    counts = Counter(lengths[cell] for cell in cells if lengths[cell])
    if not counts:
        return False
    length, count = counts.most_common(1)[0]
    is_even = 2 * count >= counts.total()
    has_fractions = any("." in cell for cell in cells)
    if any("[" in cell or "{" in cell for cell in cells):
        return length > 1 and (is_even or has_fractions)
    if has_fractions:
        return length > 2
    return is_even and length >= LONG_VECTOR


def _is_bytes(kind: pa.DataType) -> bool:
    return kind in (pa.binary(), pa.large_binary(), *BYTE_VIEWS) or pa.types.is_fixed_size_binary(kind)


def _are_packed(values: Sequence[bytes]) -> bool:
    """Packed vectors are equally long. Short ones differ from hashes in making floats of ordinary size."""
    if len(set(map(len, values))) != 1 or len(values[0]) < 8:
        return False
    if len(values[0]) > LONGEST_HASH:
        return True
    packed = b"".join(values)
    if re.fullmatch(rb"[ -~]*", packed):
        return False
    with np.errstate(invalid="ignore"):
        readings = [np.abs(np.frombuffer(packed, f"<f{n}")) for n in (4, 8) if not len(values[0]) % n]
        return any(((sizes == 0) | ((sizes > 1e-8) & (sizes < 1e8))).all() for sizes in readings)


def _hides_vectors(kind: pa.DataType, in_list: bool = False) -> bool:
    """Whether a struct, a map or a list has a run of floats somewhere in it."""
    if pa.types.is_map(kind):
        return pa.types.is_integer(kind.key_type) and pa.types.is_floating(kind.item_type)
    inner = [plain_type(kind.field(index).type) for index in range(kind.num_fields)]
    in_list = is_list(kind) or (in_list and len(inner) == 1)  # a record of several fields is no element
    if sum(map(pa.types.is_floating, inner)) >= (1 if in_list else LONG_VECTOR):
        return True
    return any(_hides_vectors(child, in_list) for child in inner)
