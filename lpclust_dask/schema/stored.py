"""A schema as a record. A .lpc file, clusters.json and a pickle all hold these keys."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.records import Record
from lpclust_dask.schema.schema import MAX_SPARSE_WIDTH, Category, Schema

_SCALINGS = "none", "normalize", "standardize"


def as_record(schema: Schema) -> Record:
    """`factors`, `fills` and `ranges` stay arrays."""
    return {
        "d": schema.d,
        "columns": schema.columns,
        "vector": schema.vector,
        "weights": schema.weights,
        "scaling": schema.scaling,
        "factors": schema.factors,
        "categories": [{"name": category.name, "values": category.values} for category in schema.categories],
        "fills": schema.fills,
        "ranges": schema.ranges,
        "na_values": schema.na_values,
        "units": dict(schema.units),
        "piece_bytes": schema.piece_bytes,
    }


def from_record(record: Record) -> Schema:
    """Check all that the kernels take on trust. An earlier version lacks the keys that are read with `get`.

    A record of the wrong form may also raise a KeyError, a TypeError or a ValueError.
    """
    d = record["d"]
    _require(type(d) is int and 1 <= d <= MAX_SPARSE_WIDTH, f"d must be from 1 to {MAX_SPARSE_WIDTH:,}")
    columns = None if record["columns"] is None else tuple(record["columns"])
    _require(columns is None or len(columns) == d, "its column names do not match d")
    categories = tuple(Category(one["name"], tuple(one["values"])) for one in record.get("categories", []))
    units = dict(record.get("units", {}))
    texts = [name for name in (record["vector"], record["weights"]) if name is not None]
    texts += [*(columns or ()), *units.values()]
    texts += [text for category in categories for text in (category.name, *category.values)]
    _require(all(isinstance(text, str) for text in texts), "a column's name is not text")
    values = tuple(name for category in categories for name in category.columns)
    _require(not values or (columns or ())[-len(values) :] == values, "its categories are not its columns")
    scaling = record["scaling"]
    _require(scaling in _SCALINGS, "its scaling is unknown")
    factors = _numbers(record, "factors", (d,))
    needs_factors = scaling == "standardize" or bool(categories)
    _require((factors is not None) == needs_factors, "the shape of factors does not fit its settings")
    _require(factors is None or (factors > 0).all(), "its factors are out of range")
    piece_bytes = record.get("piece_bytes")
    _require(piece_bytes is None or (type(piece_bytes) is int and piece_bytes > 0), "piece_bytes is no size")
    return Schema(
        d,
        columns,
        record["vector"],
        record["weights"],
        scaling,
        factors,
        piece_bytes,
        categorical=tuple(category.name for category in categories),
        categories=categories,
        fills=_numbers(record, "fills", (d,)),
        ranges=_numbers(record, "ranges", (2, d - len(values))),
        na_values=_gaps(record.get("na_values")),
        units=tuple(units.items()),
    )


def _numbers(record: Record, name: str, shape: tuple[int, ...]) -> Array | None:
    if record.get(name) is None:
        return None
    values = np.array(record[name], np.float64)
    _require(values.shape == shape, f"the shape of {name} does not fit its settings")
    _require(np.isfinite(values).all(), f"{name} holds values that are not finite")
    return values


def _gaps(stored: object) -> tuple[float | str, ...] | None:
    if stored is None:
        return None
    if not isinstance(stored, list | tuple) or not all(type(gap) in (str, float, int) for gap in stored):
        raise InputError("its na_values are not numbers and words")
    return tuple(stored)


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise InputError(otherwise)
