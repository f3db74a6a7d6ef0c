"""Read what release 0.2.0 pickled: any result, a Clusterer or a Stream.

A pickle names the module of each class in it. Importing this module enters those that are gone into
`sys.modules`. That is always in time, because the outermost class is in `api`, which imports this.
No new module may take one of those names.
"""

from __future__ import annotations

import sys
from dataclasses import replace
from types import ModuleType

import numpy as np

from lpclust_dask.api.medoids import Medoid
from lpclust_dask.arrays import Array
from lpclust_dask.engine.final_stage import Report
from lpclust_dask.model.model import Model
from lpclust_dask.selection.projection import Projection
from lpclust_dask.selection.suggest import Evidence, Suggestion
from lpclust_dask.sketch.interface import Estimate
from lpclust_dask.solve.curve import Point
from lpclust_dask.solve.interval import Errors
from lpclust_dask.solve.partitions import PartitionChain
from lpclust_dask.summary.builder import Builder
from lpclust_dask.summary.coreset import Coreset
from lpclust_dask.summary.manifest import Manifest
from lpclust_dask.summary.state import Facts, SummaryState


class _OldPoint:
    k: int
    cost: float
    low: float
    high: float
    exact: bool
    sizes: tuple[float, ...]
    silhouette: float | None


class _OldCentres:
    _coreset: Coreset


class _OldReport:
    facts: Facts
    points: tuple[_OldPoint, ...]
    cost_of_one: float
    linear: Estimate
    suggestion: Suggestion
    warnings: tuple[str, ...]
    labels: dict[int, Array]
    centres: _OldCentres | None  # None if the columns were sketched


def curve_state(state: dict[str, object]) -> dict[str, object]:
    """Return the attributes of a Curve, from those that this release or 0.2.0 pickled."""
    old = state["_report"]
    if not isinstance(old, _OldReport):
        return state
    points = {point.k: _point(point) for point in old.points}
    summary = None
    if old.centres is not None:  # of a summary, centres and figures need the coreset alone
        empty = Builder(old.facts.spec, old.facts.schema).summary()
        summary = replace(empty, coreset=_coreset(old.centres._coreset))
        for k, labels in old.labels.items():
            partition = PartitionChain().add(labels.astype(np.int32))
            points[k] = replace(points[k], partition=partition, fewest_rows=int(np.bincount(labels).min()))
    return {
        "_summary": summary,
        "_facts": old.facts,
        "_keeps_columns": summary is not None,
        "_report": Report(tuple(points), points, old.cost_of_one, old.linear, old.warnings, old.suggestion),
        "_centres": {},
        "_projection": None,
    }


def summary_state(old: object) -> SummaryState:
    """Return a summary from 0.2.0's digest."""
    fields = dict(vars(old))
    fields["coreset"] = _coreset(fields["coreset"])
    fields["manifest"] = fields.pop("ledger")
    return SummaryState(**fields)


def stream_state(state: dict[str, object]) -> dict[str, object]:
    """Return the attributes of a Stream, from those that this release or 0.2.0 pickled."""
    if "_origin" not in state:
        return state
    builder = state["_builder"]
    if isinstance(builder, Builder):
        builder._levels = [[_coreset(old) for old in level] for level in builder._levels]
    renamed = {"_origin": "_source_id", "_buffered": "_buffered_bytes", "_bytes": "_bytes_read"}
    return {"_zeros": 0} | {renamed.get(name, name): value for name, value in state.items()}


def _point(old: _OldPoint) -> Point:
    return Point(
        k=old.k,
        fitted=old.cost,
        cost=old.cost,
        low=old.low,
        high=old.high,
        errors=Errors(),
        exact=old.exact,
        sizes=np.array(old.sizes),
        silhouette=old.silhouette,
        fewest_rows=0,
    )


def _coreset(old: Coreset) -> Coreset:
    return Coreset(vars(old)["slots"], old.weights, old.variances, old.ids)


def _stand_in(module: str, **classes: type) -> None:
    stand_in = ModuleType(f"lpclust_dask.{module}")
    vars(stand_in).update(classes)
    sys.modules[stand_in.__name__] = stand_in


_stand_in("api.functions", Medoid=Medoid)
_stand_in("api.model", Model=Model)
_stand_in("solve.projection", Projection=Projection)
_stand_in("solve.report", Report=_OldReport, Point=_OldPoint, _LazyCentres=_OldCentres)
_stand_in("solve.suggest", Suggestion=Suggestion, Evidence=Evidence)
_stand_in("summary.digest", Facts=Facts, Digest=SummaryState)
_stand_in("summary.ledger", Ledger=Manifest)
