"""What each cluster is, in values that JSON can hold: its size, cost, exemplars and telling columns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.contrasts import contrasts
from lpclust_dask.model.labels import Labels, Tally, kept_names
from lpclust_dask.records import Record
from lpclust_dask.schema.schema import Schema, Trait

if TYPE_CHECKING:
    import pyarrow as pa

FEATURES = 5
_SHARE_DIGITS = 12  # beyond which a sum's rounding shows


def describe_clusters(
    tally: Tally, centres: Centres, schema: Schema, traits: Sequence[Trait]
) -> tuple[Record, ...]:
    features = _features(tally, centres, schema)
    exemplars = _exemplars(tally.central, centres.k)
    records = [
        {"cluster": c, "size": size, "cost": cost, "exemplars": exemplars[c], "features": features[c]}
        for c, (size, cost) in enumerate(zip(tally.sizes.tolist(), tally.costs.tolist(), strict=True))
    ]
    if schema.categories:
        for record, means in zip(records, _value_means(tally), strict=True):
            record["shares"] = _shares(means, schema)
    if traits:
        for record, about in zip(records, _about(tally, traits), strict=True):
            record["about"] = about
    return tuple(records)


def _about(tally: Tally, traits: Sequence[Trait]) -> list[Record]:
    """Data without rows has no profiles."""
    about: list[Record] = [{column: {} for column, _ in traits} for _ in tally.sizes]
    for (column, measure), profile in zip(traits, tally.profiles, strict=False):
        for own, value in zip(about, profile.told(), strict=True):
            own[column][measure] = value
    return about


def _value_means(tally: Tally) -> Array:
    return tally.by_value / np.where(tally.sizes, tally.sizes, 1)[:, None]


def _shares(means: Array, schema: Schema) -> dict[str, dict[str, float]]:
    """Return the share of each value that a cluster has, by category, the most common first."""
    assert schema.factors is not None
    shares = np.minimum(means / schema.factors[schema.numeric :], 1).round(_SHARE_DIGITS)
    found: dict[str, dict[str, float]] = {name: {} for name in schema.categorical}
    values = schema.category_values
    for column in np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]:
        name, value = values[column]
        found[name][value] = float(shares[column])
    return found


def _features(tally: Tally, centres: Centres, schema: Schema) -> list[list[Record]]:
    """A category counts by the shares of its values, which a centre holds only at p = 2."""
    if schema.categories:
        centres = replace(
            centres, values=np.hstack([centres.values[:, : schema.numeric], _value_means(tally)])
        )
    columns, own, rest = contrasts(centres, tally.sizes, FEATURES)
    factors = 1.0 if schema.factors is None else schema.factors[columns]
    by_cluster = zip(columns.tolist(), (own / factors).tolist(), (rest / factors).tolist(), strict=True)
    numeric = schema.numeric
    values = schema.category_values

    def named(column: int) -> Record:
        if column < numeric:
            return {"name": schema.name(column)}
        return dict(zip(["name", "value"], values[column - numeric], strict=True))

    return [
        [
            named(column) | {"column": column, "centre": value, "rest": other}
            for column, value, other in zip(*contrast, strict=True)
            if not math.isclose(value, other, rel_tol=1e-12) and (column < numeric or value > other)
        ]
        for contrast in by_cluster
    ]


def _exemplars(central: Labels, k: int) -> list[list[Record]]:
    kept = {}
    if central.kept is not None:
        columns = ([_value(cell) for cell in column] for column in central.kept.columns)
        kept = dict(zip(kept_names(central.kept.column_names), columns, strict=True))
    table = {"row": central.rows.tolist(), "distance": central.distances.tolist(), **kept}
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
