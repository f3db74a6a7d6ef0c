"""What each cluster is, in values that JSON can hold: its size, cost, exemplars and telling columns."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from lpclust_dask.engine.label_tally import Labels, Tally, own_columns
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.contrasts import contrasts
from lpclust_dask.records import Record
from lpclust_dask.summary.schema import Schema

if TYPE_CHECKING:
    import pyarrow as pa

FEATURES = 5


def describe_clusters(tally: Tally, centres: Centres, schema: Schema) -> tuple[Record, ...]:
    features = _features(tally, centres, schema)
    exemplars = _exemplars(tally.central, centres.k)
    return tuple(
        {"cluster": c, "size": size, "cost": cost, "exemplars": exemplars[c], "features": features[c]}
        for c, (size, cost) in enumerate(zip(tally.sizes.tolist(), tally.costs.tolist(), strict=True))
    )


def _features(tally: Tally, centres: Centres, schema: Schema) -> list[list[Record]]:
    columns, own, rest = contrasts(centres, tally.sizes, FEATURES)
    factors = 1.0 if schema.factors is None else schema.factors[columns]
    by_cluster = zip(columns.tolist(), (own / factors).tolist(), (rest / factors).tolist(), strict=True)
    return [
        [
            {"name": schema.name(column), "column": column, "centre": value, "rest": other}
            for column, value, other in zip(*contrast, strict=True)
            if not math.isclose(value, other, rel_tol=1e-12)
        ]
        for contrast in by_cluster
    ]


def _exemplars(central: Labels, k: int) -> list[list[Record]]:
    kept = {}
    if central.kept is not None:
        kept = {name: [_value(cell) for cell in central.kept[name]] for name in central.kept.column_names}
    row, _, distance = own_columns(list(kept))
    table = {row: central.rows.tolist(), distance: central.distances.tolist(), **kept}
    found: list[list[Record]] = [[] for _ in range(k)]
    for at, cluster in enumerate(central.clusters):
        found[cluster].append({name: values[at] for name, values in table.items()})
    return found


def _value(cell: pa.Scalar) -> object:
    """A cell that Python cannot hold, such as a date in the year 50,000, must not lose a finished pass."""
    try:
        return _plain(cell.as_py())
    except (ValueError, OverflowError, LookupError):
        return None


def _plain(value: object) -> object:
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, bytes):
        return value.hex()
    return value.isoformat() if hasattr(value, "isoformat") else str(value)
