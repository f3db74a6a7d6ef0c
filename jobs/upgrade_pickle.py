"""Convert a pickle that lpclust-dask 0.2.0 or 0.3.0 wrote, so that this release and later ones load it.

    python jobs/upgrade_pickle.py OLD NEW

OLD may hold any result, a Clusterer or a Stream, also inside a Pipeline, a list or a dict. If joblib is
installed, OLD may be one of its files, or compressed. NEW is a plain pickle.

Loading a pickle can run any code, so convert only files that you wrote yourself.
"""

import argparse
import pickle
from collections.abc import Callable
from dataclasses import fields, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self
from unittest.mock import patch

import numpy as np

import lpclust_dask as lp
from lpclust_dask import lpc
from lpclust_dask.advice.suggest import Evidence, Suggestion
from lpclust_dask.api.online import Goal, OnlineFit
from lpclust_dask.curve.interval import Errors
from lpclust_dask.curve.partitions import PartitionChain
from lpclust_dask.curve.point import Point
from lpclust_dask.curve.solution import Solution
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.schema.schema import Category, Schema
from lpclust_dask.sketch.interface import Estimate
from lpclust_dask.sketch.row_fold import FoldedRows
from lpclust_dask.spec import LP, Spec
from lpclust_dask.store.access import write_bytes
from lpclust_dask.store.audience import Audience
from lpclust_dask.summary.builder import Builder
from lpclust_dask.summary.coreset import Coreset, merge_and_reduce
from lpclust_dask.summary.manifest import Manifest
from lpclust_dask.summary.state import Facts, SummaryState
from lpclust_dask.summary.survey import Drawn


class Old:
    """Stands in for any class of an earlier release. A named tuple has only its `items`."""

    items: tuple[Any, ...]

    def __new__(cls, *items: object) -> Self:
        old = super().__new__(cls)
        if items:
            old.items = items
        return old

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name)


def load(path: Path) -> object:
    """Load with stand-ins, and then turn each public object into its successor, the innermost first."""
    loaded: list[Old] = []
    find_class = pickle._Unpickler.find_class  # of the unpickler that joblib builds on

    def remember(old: Old, state: dict[str, object]) -> None:
        vars(old).update(state)
        loaded.append(old)

    def stand_in(unpickler: pickle._Unpickler, module: str, name: str) -> object:
        if module.startswith("lpclust_dask."):
            return type(name, (Old,), {"__setstate__": remember})
        return find_class(unpickler, module, name)

    with patch.object(pickle._Unpickler, "find_class", stand_in), path.open("rb") as file:
        if find_spec("joblib"):
            import joblib

            content = joblib.load(file)
        else:
            content = pickle._Unpickler(file).load()
    for old in loaded:
        if convert := SUCCESSORS.get(type(old).__name__):
            new = convert(old)
            old.__dict__ = vars(new)  # in place, since whatever holds it is not ours to rebuild
            old.__class__ = type(new)
    return content


def schema(old: Old) -> Schema:
    categories = tuple(Category(one.name, one.values) for one in getattr(old, "categories", ()))
    names = tuple(category.name for category in categories)
    return replace(Schema(**vars(old)), categorical=names, categories=categories)


def coreset(old: Old) -> Coreset:
    return Coreset(old.slots if hasattr(old, "slots") else old.points, old.weights, old.variances, old.ids)


def summary_state(old: Old) -> SummaryState:
    manifest = old.ledger if hasattr(old, "ledger") else old.manifest
    return SummaryState(
        Spec(**vars(old.spec)),
        schema(old.schema),
        coreset(old.coreset),
        FoldedRows(**vars(old.folded)),
        old.mixed,
        Manifest(*manifest.items),
        dropped=old.dropped,
        bytes_read=old.bytes_read,
        by_id=old.by_id,
        zeros=getattr(old, "zeros", 0),
    )


def saved(old: Old) -> object:
    state = summary_state(old._digest if hasattr(old, "_digest") else old._state)
    return lp.Summary.of(state) if state.spec.coreset_size else lp.MedianSketch.of(state)


def stream(old: Old) -> lp.Stream:
    """Its rows may be buffered, held for sampling, or in coresets."""
    renamed = {"_origin": "_source_id", "_bytes": "_bytes_read"}
    was = {renamed.get(name, name): value for name, value in vars(old).items()}
    earlier = None
    if old._builder is not None:
        counts = {"dropped": old._dropped, "zeros": was.get("_zeros", 0), "bytes_read": was["_bytes_read"]}
        earlier = lpc.dumps(replace(built(old._builder), schema=schema(old._schema), **counts))
    new = lp.Stream.__new__(lp.Stream)
    metric = old._objective.metric if "_objective" in was else LP
    settings = {"spec": vars(old._spec), "options": old._options, "metric": metric}
    new.__setstate__(settings | {"lpc": earlier, "source_id": was["_source_id"]})
    new._buffer = old._buffer
    return new


def built(old: Old) -> SummaryState:
    """Return the summary of all that a builder has taken in."""
    spec = Spec(**vars(old._spec))
    builder = Builder(spec, schema(old._schema))
    for rows, _, weights, ids in (held.items for held in old._held):
        builder.add(rows, weights, ids)
    held = builder.summary()
    coresets = [coreset(one) for level in reversed(old._levels) for one in level]
    return replace(
        held,
        coreset=merge_and_reduce([*coresets, held.coreset], spec, held.schema.d),
        folded=FoldedRows(old._folder._table, old._folder._totals, old._folder._rows),
        mixed=old._mixed,
        manifest=Manifest.of(old._signed_sums),
    )


def model(old: Old) -> lp.Model:
    objective = Objective(old.p, getattr(old, "metric", LP))
    return lp.Model.fitted(old.centres.copy(), objective, schema(old.schema), old.cost_per_row)


def assignment(old: Old) -> lp.Assignment:
    known = {
        field.name: getattr(old, field.name) for field in fields(lp.Assignment) if hasattr(old, field.name)
    }
    return lp.Assignment(**known, model=old._model)


def curve(old: Old) -> lp.Curve:
    report = old._report
    is_0_2 = not hasattr(old, "_facts")
    spec, columns, rows, weight, dropped, bytes_read, nbytes, *drawn = (
        report.facts if is_0_2 else old._facts
    ).items
    keeps_columns = report.centres is not None if is_0_2 else old._keeps_columns
    facts = Facts(
        Spec(**vars(spec)), schema(columns), rows, weight, dropped, bytes_read, nbytes, 0, 0, keeps_columns
    )
    if any(drawn):
        facts = facts._replace(drawn=Drawn(*drawn[0].items))
    points = (
        {one.k: point(one) for one in report.points}
        if is_0_2
        else {k: point(one) for k, one in report.points.items()}
    )
    suggestion = Suggestion(*report.suggestion.items)
    if suggestion.evidence:
        suggestion = suggestion._replace(evidence=Evidence(*report.suggestion.items[3].items))
    solution = Solution(
        facts,
        Objective(spec.p, getattr(report, "metric", LP)),
        getattr(report, "ks", tuple(points)),
        points,
        report.cost_of_one,
        Estimate(*report.linear.items),
        report.warnings,
        suggestion,
        summary=None,
        centres=getattr(old, "_centres", {}),
    )
    if not (is_0_2 and keeps_columns):
        return lp.Curve(solution)
    whole = lp.Curve(with_rows(solution, report))
    new = lp.Curve.__new__(lp.Curve)
    new.__setstate__(whole.__getstate__() | {"centres": {k: whole.centres(k) for k in whole.costs}})
    return new


def with_rows(solution: Solution, report: Old) -> Solution:
    """A curve of 0.2.0 has no centres, but the coreset and its labels, which give them at every k."""
    empty = Builder(solution.facts.spec, solution.facts.schema).summary()
    points = dict(solution.points)
    for k, labels in report.labels.items():
        points[k] = replace(points[k], partition=PartitionChain().add(labels.astype(np.int32)))
    return replace(solution, points=points, summary=replace(empty, coreset=coreset(report.centres._coreset)))


def point(old: Old) -> Point:
    return Point(
        k=old.k,
        fitted=old.cost,
        cost=old.cost,
        low=old.low,
        high=old.high,
        errors=Errors(),
        exact=old.exact,
        sizes=np.array(old.sizes),
        fewest_rows=getattr(old, "fewest_rows", 0),
        silhouette=old.silhouette,
    )


def online_fit(old: Old) -> OnlineFit:
    k, k_max, objective, eps = old.settings.items
    goal = Goal(k, k_max, objective.p, objective.metric, eps)
    return OnlineFit(goal, old._stream, old.curve, old._model)


def clusterer(old: Old) -> object:
    """Release 0.2.0 had fewer parameters, and no `partial_fit`."""
    new = lp.Clusterer()
    if hasattr(old, "cluster_centers_") and not hasattr(old, "_metric"):
        sizes = np.bincount(old.labels_, minlength=old.n_clusters_)
        new.__dict__.update(_metric=LP, _sizes=sizes, _online=None, _names=(), _weights_column=None)
    new.__dict__.update(vars(old))
    return new


SUCCESSORS: dict[str, Callable[[Old], Any]] = {
    "Assignment": assignment,
    "Clusterer": clusterer,
    "Curve": curve,
    "MedianSketch": saved,
    "Medoid": lambda old: lp.Medoid(**vars(old)),
    "Model": model,
    "OnlineFit": online_fit,
    "Stream": stream,
    "Summary": saved,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("old", type=Path, help="the pickle to convert, which stays as it is")
    parser.add_argument("new", type=Path, help="the file to write, which must not exist")
    arguments = parser.parse_args()
    if arguments.new.exists():
        parser.error(f"{arguments.new} exists; name another file")
    try:
        content = pickle.dumps(load(arguments.old))
    except Exception as error:  # a file that is no such pickle can cause any
        parser.error(f"cannot convert {arguments.old} ({error!r}); give a pickle from release 0.2.0 or 0.3.0")
    # A summary or a stream holds rows, so the new file is no more open than the old one.
    write_bytes(arguments.new, content, audience=Audience.of([str(arguments.old)]))


if __name__ == "__main__":
    main()
