"""From a chosen k, or from given centres, to the clusters: a label for each row, and the exact cost."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Literal, Unpack

import numpy as np

from lpclust_dask._version import __version__
from lpclust_dask.api.assignment import Assignment
from lpclust_dask.api.centre_plans import FitPlan, LabelPlan
from lpclust_dask.api.curve import Curve
from lpclust_dask.api.jobs import open_job
from lpclust_dask.api.saved import is_saved
from lpclust_dask.curve.point import check_finite
from lpclust_dask.errors import InputError
from lpclust_dask.executors.executor import Held
from lpclust_dask.model import files
from lpclust_dask.model.cluster_records import describe_clusters
from lpclust_dask.model.labels import kept_names
from lpclust_dask.model.model import Model
from lpclust_dask.model.numbering import movements
from lpclust_dask.notices import Warnings
from lpclust_dask.passes.fit_model import fit_model
from lpclust_dask.passes.job import Job
from lpclust_dask.passes.label_rows import Labelled, label
from lpclust_dask.schema import doubts
from lpclust_dask.schema.batches import listed
from lpclust_dask.schema.doubts import Doubt
from lpclust_dask.schema.findings import Findings
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import Schema
from lpclust_dask.settings import Options, Settings, given
from lpclust_dask.sources.in_memory import is_spark
from lpclust_dask.sources.inputs import planned_audience, planned_files
from lpclust_dask.spec import whole
from lpclust_dask.store import results
from lpclust_dask.store.publishing import Publication
from lpclust_dask.store.writing import refuse_replacing

_MOST_PASSES = 1000


def assign(
    data: object,
    k: int | Literal["auto"] | None = None,
    output: str | os.PathLike[str] | None = None,
    *,
    centres: object = None,
    init: object = None,
    k_max: int | None = None,
    summary: object = None,
    keep: Sequence[str] = (),
    refine: int = 0,
    overwrite: bool = False,
    allow_drift: bool = False,
    p: float | None = None,
    metric: str | None = None,
    eps: float | None = None,
    seed: int | None = None,
    width: int | None = None,
    coreset_size: int | None = None,
    **options: Unpack[Options],
) -> Assignment:
    """Give every row a cluster, measure the exact cost, and describe each cluster.

    Give `k` to fit new centres, `centres` to label by earlier ones, or `init` to fit again from them.

    Parameters
    ----------
    data : path, URL, array, sparse matrix or data frame
        The rows to label, as for `elbow`. A summary is not enough.
    k : int or "auto", optional
        The number of clusters. "auto" takes the suggested k, and stops if no k is clear.
    output : path or URL, optional
        A folder for `centres.npy`, `clusters.json` and `labels/`. It is written whole or not at all.
        Without it, the result holds the labels.
    centres : Model, Assignment, folder, array or data frame, optional
        Label the rows by these centres, in one pass, and fit nothing. A folder is an earlier `output`.
    init : Model, Assignment, folder, array or data frame, optional
        Start the fit from these centres, under their settings. Each cluster keeps its number, and a larger
        `k` adds the next numbers. The result never costs more than the start.
    k_max : int, optional
        The largest k that "auto" may choose. The default is 20, or a summary's own.
    summary : Summary or .lpc files, optional
        A summary of this data. It saves the first pass, and brings its own settings.
    keep : list of str, optional
        Columns to copy into the files of labels, such as an id.
    refine : int, default 0
        How many passes of Lloyd's method to make over all rows, after the fit to the summary.
    overwrite : bool, default False
        Replace an earlier result in `output`.
    allow_drift : bool, default False
        Label by `centres` even if the data lies far from that of their fit, or is in another currency.
    p, metric, eps, seed, width, coreset_size
        As for `elbow`, with the same defaults.
    **options
        As for `elbow`. With `sample`, the fit reads that share of the files, and all rows get labels.

    Returns
    -------
    Assignment
        The centres, the cost, and a model that labels new rows.

    Raises
    ------
    InputError
        If the data or a setting cannot be used. Also if `k` is "auto" and no k is clear.
    ClusterError
        If the cluster cannot run the job.

    Examples
    --------
    >>> import lpclust_dask as lp
    >>> result = lp.assign([[0], [2], [4], [100], [102]], 2)
    >>> result.labels.tolist(), result.cost
    ([0, 0, 0, 1, 1], 10.0)
    >>> result.model.predict([[90]]).tolist()
    [1]
    """
    settings = Settings.of(
        options,
        may_sample=True,
        keep=keep,
        allow_drift=init is not None or allow_drift,
        **given(p=p, metric=metric, eps=eps, seed=seed, width=width, coreset_size=coreset_size, k_max=k_max),
    )
    refine = whole("refine", refine, 0, _MOST_PASSES)
    if is_saved(data):
        raise InputError("`lp.assign` needs the data itself; give a saved summary beside it, with `summary`")
    on_spark = is_spark(data)
    if on_spark and output is not None:
        raise InputError(
            "`output` does not apply to the Spark DataFrame: its labels are one too; use labels.write"
        )
    if settings.sample != 1 and (centres is not None or summary is not None):
        raise InputError(
            "`sample` has no use with `centres` or `summary`, since all rows get labels; leave it out"
        )
    warnings = Warnings()
    plan: FitPlan | LabelPlan
    if centres is None:
        plan = FitPlan.of(data, k, summary, init, refine, settings)
    elif init is not None:
        raise InputError("give `centres` to label by them, or `init` to fit again from them, but not both")
    elif summary is not None or refine:
        raise InputError("given centres are used as they are; leave `summary` and `refine` out")
    else:
        plan = LabelPlan.of(data, centres, k, settings, warnings)
    storage = settings.storage_options
    folder = None if output is None else Publication(os.fspath(output), storage, overwrite, results.holdings)

    with folder.drafting() if folder else nullcontext():
        with open_job(data, plan.settings, plan.spec, plan.like, warnings) as job:
            if folder:
                _guard(folder, job, plan)
            job.executor.check_centres_fit(plan.centre_bytes(job.schema))
            if isinstance(plan, FitPlan):
                result, label_files = _fit_and_label(job, plan, folder, hold=not on_spark)
            else:
                result, label_files = _label(job, plan, folder, hold=not on_spark)
        if on_spark:
            from lpclust_dask.passes.spark_labels import labelled  # pyspark is an extra

            result = replace(result, labels=labelled(job, result.model))
        result = replace(result, warnings=tuple(warnings))
        if folder:
            made_by = {"version": __version__, **plan.recorded(job), **settings.recorded}
            files.publish(folder, result.model, result.to_dict(), made_by, label_files)
    return result


def _guard(folder: Publication, job: Job, plan: FitPlan | LabelPlan) -> None:
    """The result must not give its data away, or replace what it is made from."""
    folder.audience = planned_audience(job.source)
    if folder.replaces:
        read = planned_files(job.source).union(plan.given.files if isinstance(plan, LabelPlan) else ())
        refuse_replacing(folder.replaces, read, job.settings.storage_options)


def _fit_and_label(
    job: Job, plan: FitPlan, folder: Publication | None, hold: bool
) -> tuple[Assignment, list[str]]:
    start = plan.given.on(job.schema) if plan.given else None
    solved, k = plan.solve(job, start)
    held_model = fit_model(job, solved, k, plan.refine, start)
    done = label(job, held_model, folder, hold)
    if plan.summary and not np.isclose(done.tally.sizes.sum(), plan.summary.folded.weight):
        job.warnings.add(
            "The summary was made from other rows than these, so its estimate is not of their cost."
        )
    _warn_of_rows(job, done)
    if not done.rows:
        raise InputError("the data has no rows" + (" without missing values" if done.dropped else ""))
    model = job.executor.fetch(held_model)  # only now do the centres leave the workers
    if model.k < k:
        job.warnings.add(f"There are only {model.k} distinct clusters, not {k}.")
    result = _assignment(job, model, done)
    point = solved.outline.points[k]
    result = replace(
        result,
        model=model.restated(model.schema, result.cost_per_row),
        curve=Curve(solved.fetch()),
        estimate=point.cost,
        low=point.low,
        high=point.high,
    )
    return _with_movements(result, start, job.warnings) if start else result, done.files


def _label(job: Job, plan: LabelPlan, folder: Publication | None, hold: bool) -> tuple[Assignment, list[str]]:
    model = plan.given.on(job.schema)
    done = label(job, Held(model), folder, hold)
    _refuse_strays(done.findings, job.schema, job.source.options)
    _warn_of_rows(job, done)
    return _assignment(job, model, done), done.files


def _refuse_strays(findings: Findings, schema: Schema, options: ReadOptions) -> None:
    """Stop before anything is published if the rows are unlike those of the fit."""
    found = doubts.of_codes(findings.gap_codes(schema), options)
    drift = findings.drift(schema)
    if drift and not found and not options.allow_drift:
        found = [Doubt(f"{drift} `allow_drift=True` labels it as it is.", {"allow_drift": True})]
    doubts.refuse(found, options, "the new data")


def _warn_of_rows(job: Job, done: Labelled) -> None:
    job.warn_of_rows(done.dropped, done.zeros)
    job.warnings.add(*done.findings.warnings(job.schema))
    names = [name for name, _ in job.schema.kept]
    for name, new in zip(names, kept_names(names), strict=True):
        if new != name:
            job.warnings.add(
                f"The labels have a column {name.lower()!r} of their own, so the kept one is {new!r}."
            )


def _assignment(job: Job, model: Model, done: Labelled) -> Assignment:
    cost = float(done.tally.costs.sum())
    check_finite(cost)
    return Assignment(
        k=model.k,
        p=model.p,
        metric=model.metric,
        n=done.rows,
        dropped=done.dropped,
        cost=cost,
        estimate=None,
        low=None,
        high=None,
        sizes=tuple(done.tally.sizes.tolist()),
        centres=model.centres,
        model=model,
        labels=np.concatenate([labels for labels, _ in done.held]) if done.held else None,
        distances=np.concatenate([distances for _, distances in done.held]) if done.held else None,
        clusters=describe_clusters(done.tally, model.prepared(job.schema.sparse), model.schema),
    )


def _with_movements(result: Assignment, start: Model, warnings: Warnings) -> Assignment:
    moved = tuple(None if np.isnan(one) else one for one in movements(result.model, start).tolist())
    if empty := [str(cluster) for cluster, size in enumerate(result.sizes) if not size]:
        warnings.add(
            f"These clusters have no rows here, and keep their numbers and centres: {listed(empty)}."
        )
    clusters = tuple(cluster | {"moved": one} for cluster, one in zip(result.clusters, moved, strict=True))
    return replace(result, moved=moved, clusters=clusters)
