"""From a chosen k, or from given centres, to the clusters: a label for each row, and the exact cost."""

import os
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Literal, Unpack

import numpy as np

from lpclust_dask._version import __version__
from lpclust_dask.api.assignment import Assignment
from lpclust_dask.api.centre_plans import FitPlan, LabelPlan
from lpclust_dask.api.curve import Curve
from lpclust_dask.api.jobs import guard, open_job
from lpclust_dask.api.saved import is_saved
from lpclust_dask.arrays import Array
from lpclust_dask.curve.point import check_finite
from lpclust_dask.errors import InputError
from lpclust_dask.executors.executor import Held
from lpclust_dask.model import files
from lpclust_dask.model.cluster_records import describe_clusters
from lpclust_dask.model.labels import kept_names
from lpclust_dask.model.model import Model
from lpclust_dask.model.numbering import movements
from lpclust_dask.model.prices import is_exceeded
from lpclust_dask.notices import Warnings
from lpclust_dask.passes.even_out import corrected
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
from lpclust_dask.spec import MAX_PASSES, whole
from lpclust_dask.store import results
from lpclust_dask.store.publishing import Publication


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
    describe: Sequence[str] = (),
    partition: bool = False,
    max_size: float | None = None,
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
        Columns to copy into the files of labels, such as an id. With "*" they hold the whole table, and
        the features stay as they are.
    describe : list of str, optional
        Columns to profile each cluster by: the telling words of a text, the shares of a category, or the
        mean of a number. Each of `clusters` has them under "about".
    partition : bool, default False
        Write the labels in a folder for each cluster, such as `labels/cluster=0/`. On Spark, the labels
        are partitioned by cluster, ready for `write.partitionBy("cluster")`.
    max_size : float, optional
        Keep each cluster within this multiple of the mean size, such as 1.1. The model carries the rule.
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
        describe=describe,
        max_size=max_size,
        allow_drift=init is not None or allow_drift,
        **given(p=p, metric=metric, eps=eps, seed=seed, width=width, coreset_size=coreset_size, k_max=k_max),
    )
    refine = whole("refine", refine, 0, MAX_PASSES)
    if is_saved(data):
        raise InputError("`lp.assign` needs the data itself; give a saved summary beside it, with `summary`")
    on_spark = is_spark(data)
    if on_spark and output is not None:
        raise InputError(
            "`output` does not apply to the Spark DataFrame: its labels are one too; use labels.write"
        )
    if partition and output is None and not on_spark:
        raise InputError("`partition` writes a folder for each cluster, so it needs `output`")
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
    elif summary is not None or refine or max_size is not None:
        raise InputError("given centres are used as they are; leave `summary`, `refine` and `max_size` out")
    else:
        plan = LabelPlan.of(data, centres, k, settings, warnings)
    storage = settings.storage_options
    folder = None if output is None else Publication(os.fspath(output), storage, overwrite, results.holdings)

    with folder.drafting() if folder else nullcontext():
        if folder and partition:
            folder.require_deletes()
        with open_job(data, plan.settings, plan.spec, plan.like, warnings) as job:
            if folder:
                guard(folder, job, plan.given.files if isinstance(plan, LabelPlan) else ())
            job.executor.check_centres_fit(plan.centre_bytes(job.schema))
            label_by = partial(_labelled, job, folder, partition, hold=not on_spark)
            if isinstance(plan, FitPlan):
                result, done = _fit_and_label(job, plan, label_by)
            else:
                result, done = _label(job, plan, label_by)
        if on_spark:
            from lpclust_dask.passes.spark_labels import labelled  # pyspark is an extra

            result = replace(result, labels=labelled(job, result.model, partition))
        elif not folder:
            labels, distances = map(np.concatenate, zip(*done.labels, strict=True))
            result = replace(result, labels=labels, distances=distances)
        result = replace(result, warnings=tuple(warnings))
        if folder:
            made_by = {"version": __version__, **plan.recorded(job), **settings.recorded}
            files.publish(folder, result.model, result.to_dict(), made_by, done.labels)
    return result


def _labelled(
    job: Job, folder: Publication | None, partition: bool, model: Held[Model], hold: bool
) -> Labelled:
    if folder is None:
        return label(job, model, hold)
    from lpclust_dask.passes.label_files import label_to_files  # an array needs no pyarrow

    return label_to_files(job, model, folder, partition)


def _fit_and_label(
    job: Job, plan: FitPlan, label_by: Callable[[Held[Model]], Labelled]
) -> tuple[Assignment, Labelled]:
    start = plan.given.on(job.schema).restated(prices=None) if plan.given else None
    solved, k = plan.solve(job, start)
    held_model = fit_model(job, solved, k, plan.refine, start, plan.max_size)
    done = label_by(held_model)
    if plan.max_size and is_exceeded(done.tally.sizes, plan.max_size):
        held_model = corrected(job, held_model, plan.max_size)
        done = label_by(held_model)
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
    sizes = done.tally.sizes
    _warn_of_sizes(sizes, plan.max_size, job.warnings)
    result = _assignment(job, model, done)
    shares = sizes / sizes.sum() if sizes.any() else None
    point = solved.outline.points[k]
    result = replace(
        result,
        model=model.restated(cost_per_row=result.cost_per_row, shares=shares),
        curve=Curve(solved.fetch()),
        estimate=point.cost,
        low=point.low,
        high=point.high,
    )
    return _with_movements(result, start, job.warnings) if start else result, done


def _label(
    job: Job, plan: LabelPlan, label_by: Callable[[Held[Model]], Labelled]
) -> tuple[Assignment, Labelled]:
    model = plan.given.on(job.schema)
    done = label_by(Held(model))
    _refuse_strays(done.findings, job.schema, job.source.options)
    _warn_of_rows(job, done)
    result = _assignment(job, model, done)
    if model.shares is not None:
        result = _with_each(result, "fitted_share", model.shares.tolist())
    return result, done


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


def _warn_of_sizes(sizes: Array, max_size: float | None, warnings: Warnings) -> None:
    if max_size and is_exceeded(sizes, max_size):
        warnings.add(
            f"`max_size` could not be met: cluster {sizes.argmax()} has {sizes.max() / sizes.mean():.3f} "
            "times the mean size. Tied rows, such as copies, and heavy rows cannot be split; raise the limit."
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
        labels=None,
        clusters=describe_clusters(
            done.tally, model.prepared(job.schema.sparse), model.schema, job.schema.traits
        ),
    )


def _with_movements(result: Assignment, start: Model, warnings: Warnings) -> Assignment:
    moved = tuple(None if np.isnan(one) else one for one in movements(result.model, start).tolist())
    if empty := [str(cluster) for cluster, size in enumerate(result.sizes) if not size]:
        warnings.add(
            f"These clusters have no rows here, and keep their numbers and centres: {listed(empty)}."
        )
    return replace(_with_each(result, "moved", moved), moved=moved)


def _with_each(result: Assignment, key: str, values: Sequence[object]) -> Assignment:
    clusters = tuple(cluster | {key: value} for cluster, value in zip(result.clusters, values, strict=True))
    return replace(result, clusters=clusters)
