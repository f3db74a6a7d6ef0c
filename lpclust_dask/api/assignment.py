"""The answer of `assign`."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lpclust_dask.api import cluster_table
from lpclust_dask.api.curve import Curve
from lpclust_dask.api.model import Model
from lpclust_dask.arrays import Array
from lpclust_dask.engine.label_tally import Labels, Tally, own_columns
from lpclust_dask.solve.centres import Centres
from lpclust_dask.solve.contrasts import contrasts
from lpclust_dask.summary.schema import Schema

FEATURES = 5
_NUMBERS = "k", "p", "n", "dropped", "cost", "estimate", "low", "high", "cost_per_row", "fitted_cost_per_row"


@dataclass(frozen=True, eq=False, repr=False)
class Assignment:
    """A clustering of all rows. Give it to `assign` as `centres` to label other rows by it."""

    k: int
    p: float
    n: int
    dropped: int
    cost: float  # exact, for these centres on all rows
    estimate: float | None  # of the optimum, from the summary, and its 90% interval; None for given centres
    low: float | None
    high: float | None
    sizes: tuple[float, ...]  # each cluster's rows, or their total weight
    centres: Any  # a row for each cluster, in the data's own columns; sparse if dense would be huge
    labels: Any  # one for each row, -1 where it was dropped; None if they were written to files
    distances: Array | None = None  # from each row to its centre, beside `labels`; NaN where it was dropped
    clusters: tuple[dict[str, Any], ...] = ()  # each one's size, cost, exemplars and features
    curve: Curve | None = None  # behind the choice of centres; None if they were given
    _model: Model | None = field(default=None, kw_only=True)

    @property
    def cost_per_row(self) -> float | None:
        """The cost for each row, or for each unit of weight."""
        return self.cost / sum(self.sizes) if any(self.sizes) else None

    @property
    def fitted_cost_per_row(self) -> float | None:
        """The same on the rows that the centres were fitted to, if it is known."""
        return self._model.cost_per_row if self._model else None

    def to_dict(self) -> dict[str, Any]:
        """Return what `lpclust assign --json` prints."""
        numbers = {name: getattr(self, name) for name in _NUMBERS}
        return numbers | {"d": self.centres.shape[1], "sizes": [*self.sizes], "clusters": [*self.clusters]}

    def __repr__(self) -> str:
        return cluster_table.as_text(self.to_dict())

    def _repr_html_(self) -> str:
        return cluster_table.as_html(self.to_dict())


def describe_clusters(tally: Tally, centres: Centres, schema: Schema) -> tuple[dict[str, Any], ...]:
    """Return what each cluster is, in values that JSON can hold."""
    columns, own, rest = contrasts(centres, tally.sizes, FEATURES)
    factors = 1.0 if schema.factors is None else schema.factors[columns]
    by_cluster = zip(columns.tolist(), (own / factors).tolist(), (rest / factors).tolist(), strict=True)
    features = [
        [
            {"name": schema.name(column), "column": column, "centre": value, "rest": other}
            for column, value, other in zip(*contrast, strict=True)
            if not math.isclose(value, other, rel_tol=1e-12)
        ]
        for contrast in by_cluster
    ]
    exemplars = _exemplars(tally.central, len(features))
    return tuple(
        {"cluster": c, "size": size, "cost": cost, "exemplars": exemplars[c], "features": features[c]}
        for c, (size, cost) in enumerate(zip(tally.sizes.tolist(), tally.costs.tolist(), strict=True))
    )


def _exemplars(central: Labels, k: int) -> list[list[dict[str, Any]]]:
    kept = {} if central.kept is None else {x: _values(central.kept[x]) for x in central.kept.column_names}
    row, _, distance = own_columns(list(kept))
    table = {row: central.rows.tolist(), distance: central.distances.tolist(), **kept}
    found: list[list[dict[str, Any]]] = [[] for _ in range(k)]
    for cluster, *values in zip(central.clusters, *table.values(), strict=True):
        found[cluster].append(dict(zip(table, values, strict=True)))
    return found


def _values(column: Any) -> list[Any]:
    """A cell that Python cannot hold, such as a date in the year 50,000, must not lose a finished pass."""

    def value(cell: Any) -> Any:
        try:
            return _plain(cell.as_py())
        except (ValueError, OverflowError, LookupError):
            return None

    return list(map(value, column))


def _plain(value: Any) -> Any:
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
