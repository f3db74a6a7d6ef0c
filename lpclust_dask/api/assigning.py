"""From a chosen k, or from given centres, to the clusters: a label for each row, and the exact cost."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Literal, Unpack

import numpy as np

from lpclust_dask.api import model
from lpclust_dask.api.assignment import Assignment, describe_clusters
from lpclust_dask.api.fitting import Chosen, Fitted, Given
from lpclust_dask.api.inputs import planned_files
from lpclust_dask.api.job_setup import JobSetup
from lpclust_dask.api.model import Model
from lpclust_dask.api.options import Options, given, log
from lpclust_dask.api.saved import is_saved
from lpclust_dask.engine import labelling
from lpclust_dask.engine.label_tally import own_columns
from lpclust_dask.engine.labelling import Labelled
from lpclust_dask.engine.spark import is_spark
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.sparse import dense_if_small
from lpclust_dask.spec import summary_spec, whole
from lpclust_dask.store import results
from lpclust_dask.store.publishing import Publication
from lpclust_dask.store.writing import refuse_replacing
from lpclust_dask.summary.schema import Schema


def assign(
    data: Any,
    k: int | Literal["auto"] | None = None,
    output: str | os.PathLike[str] | None = None,
    *,
    centres: Any = None,
    k_max: int | None = None,
    summary: Any = None,
    keep: Sequence[str] = (),
    refine: int = 0,
    overwrite: bool = False,
    p: float | None = None,
    eps: float | None = None,
    seed: int | None = None,
    width: int | None = None,
    coreset_size: int | None = None,
    **options: Unpack[Options],
) -> Assignment:
    """Cluster all rows into k, measure the exact cost, and describe each cluster.

    k = "auto" takes the suggested k, up to `k_max`. In place of k, `centres` labels the rows by an
    earlier result, its folder, or an array, in one pass.

    With `output`, write centres.npy, clusters.json and labels/*.parquet (row, cluster, distance and the
    `keep` columns) there. Without it, return the labels in memory, or as a lazy frame on Spark.
    A `summary` of the data, or its .lpc
    files, saves the first pass and brings its own settings. `refine` adds that many Lloyd passes.
    """
    setup, refine = JobSetup(options, keep), whole("refine", refine, 0, 1000)
    if is_saved(data):
        raise InputError("assign needs the data itself; give a saved summary beside it, with --summary")
    own_columns(setup.reading.keep)  # refuses a clash before any pass
    if on_spark := is_spark(data):
        from lpclust_dask.engine.spark import labels as lazy

        lazy.check(data, output)
    source: Fitted | Given
    settings = given(eps=eps, seed=seed, width=width, coreset_size=coreset_size)
    if centres is None:
        source = Fitted.of(setup, k, k_max, summary, refine, settings | given(p=p))
    elif summary is not None or refine:
        raise InputError("given centres are used as they are; leave --summary and --refine out")
    else:
        _warn_of_unused(setup, settings | given(k_max=k_max))
        source = Given.of(setup, data, centres, k, p)
    storage = setup.reading.storage_options
    folder = None if output is None else Publication(os.fspath(output), storage, overwrite, results.holdings)

    with folder.drafting() if folder else nullcontext():
        with setup.job(data, source.spec, like=source.like) as (job, schema):
            if folder and folder.replaces:
                read = planned_files(job.dataset).union(source.files if isinstance(source, Given) else ())
                refuse_replacing(folder.replaces, read, storage)
            if on_spark:
                lazy.check_size(job, source.centre_bytes(job.dataset))
            chosen = source.choose(setup, job, schema)
            done = labelling.label(job, chosen.centres, folder, hold=not on_spark)
        result, fitted = _assignment(source, chosen, schema, done)
        if on_spark:
            result = replace(result, labels=lazy.labelled(job, chosen.centres))
        if folder:
            model.publish(folder, fitted, result.to_dict(), done.files)
    _warn(setup, source, done)
    return result


def _assignment(
    source: Fitted | Given, chosen: Chosen, schema: Schema, done: Labelled
) -> tuple[Assignment, Model]:
    if not done.rows and isinstance(source, Fitted):
        raise InputError("the data has no rows" + (" without missing values" if done.dropped else ""))
    cost, weight = float(done.tally.costs.sum()), float(done.tally.sizes.sum())
    if not np.isfinite(cost):
        raise InputError("the cost is too large for float64; divide the values or the weights by a constant")
    if isinstance(source, Given):
        saved = source.model.schema
        schema = replace(saved if saved.columns or saved.vector else schema, factors=schema.factors)
        fitted = replace(source.model, schema=schema)
    else:
        matrix = dense_if_small(schema.unscaled(chosen.centres.matrix(schema.d)))
        fitted = Model(matrix, source.spec.p, schema, cost / weight if weight else None)
    points = chosen.curve.to_dict()["curve"] if chosen.curve else []
    point: dict[str, Any] = next((point for point in points if point["k"] == chosen.k), {})
    labels, distances = map(np.concatenate, zip(*done.held, strict=True)) if done.held else (None, None)
    result = Assignment(
        k=chosen.centres.k,
        p=fitted.p,
        n=done.rows,
        dropped=done.dropped,
        cost=cost,
        estimate=point.get("cost"),
        low=point.get("low"),
        high=point.get("high"),
        sizes=tuple(done.tally.sizes.tolist()),
        centres=fitted.centres,
        labels=labels,
        distances=distances,
        clusters=describe_clusters(done.tally, chosen.centres, schema),
        curve=chosen.curve,
        _model=fitted,
    )
    return result, fitted


def _warn_of_unused(setup: JobSetup, settings: dict[str, Any]) -> None:
    """Settings for fitting have nothing to act on when the centres are given."""
    summary_spec(**settings)  # refuses those that are invalid
    unused = [*settings, *setup.options.keys() & {"checkpoint"}]
    if unused:
        log.warning("Given centres are used as they are, so these have no effect: %s.", ", ".join(unused))


def _warn(setup: JobSetup, source: Fitted | Given, done: Labelled) -> None:
    digest = source.digest if isinstance(source, Fitted) else None
    if digest and not np.isclose(done.tally.sizes.sum(), digest.folded.weight):
        log.warning("The summary was made from other rows than these, so its estimate is not of their cost.")
    setup.warn_of_rows(done.dropped, done.zeros)
    kept = done.tally.central.kept
    if kept is not None and (name := own_columns(kept.column_names)[2]) != "distance":
        log.warning("The kept column 'distance' keeps its name, so the distance to the centre is %r.", name)
