"""From a chosen k, or from given centres, to the clusters: a label for each row, and the exact cost."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Literal, Unpack

import numpy as np

from lpclust_dask._version import __version__
from lpclust_dask.api.assignment import Assignment
from lpclust_dask.api.centre_sources import Chosen, Fitted, Given
from lpclust_dask.api.curve import Curve
from lpclust_dask.api.inputs import planned_audience, planned_files
from lpclust_dask.api.job_setup import JobSetup
from lpclust_dask.api.options import Keywords, Options, given
from lpclust_dask.api.saved import is_saved
from lpclust_dask.arrays import Array
from lpclust_dask.engine import labelling
from lpclust_dask.engine.cluster_records import describe_clusters
from lpclust_dask.engine.label_tally import kept_names
from lpclust_dask.engine.labelling import Labelled
from lpclust_dask.engine.passes import Job
from lpclust_dask.errors import InputError
from lpclust_dask.model import files
from lpclust_dask.model.model import Model
from lpclust_dask.model.numbering import movements
from lpclust_dask.solve.curve import check_finite
from lpclust_dask.sources import ReadOptions
from lpclust_dask.sources.batches import listed
from lpclust_dask.sources.in_memory import is_spark
from lpclust_dask.sources.schema import doubts
from lpclust_dask.sources.schema.doubts import Doubt
from lpclust_dask.sources.schema.findings import Findings
from lpclust_dask.spec import summary_spec, whole
from lpclust_dask.store import results
from lpclust_dask.store.publishing import Publication
from lpclust_dask.store.writing import refuse_replacing
from lpclust_dask.summary.schema import Schema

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
    setup = JobSetup(options, may_sample=True, keep=keep, allow_drift=init is not None or allow_drift)
    refine = whole("refine", refine, 0, _MOST_PASSES)
    if is_saved(data):
        raise InputError("`lp.assign` needs the data itself; give a saved summary beside it, with `summary`")
    on_spark = is_spark(data)
    if on_spark:
        from lpclust_dask.engine.spark import labels as lazy  # pyspark is an extra

        lazy.refuse_output(output)
    source: Fitted | Given
    settings = given(eps=eps, seed=seed, width=width, coreset_size=coreset_size)
    asked = given(p=p, metric=metric)
    if setup.options.get("sample", 1) != 1 and (centres is not None or summary is not None):
        raise InputError(
            "`sample` has no use with `centres` or `summary`, since all rows get labels; leave it out"
        )
    if centres is None:
        source = Fitted.of(setup, data, k, k_max, summary, init, refine, asked, settings)
    elif init is not None:
        raise InputError("give `centres` to label by them, or `init` to fit again from them, but not both")
    elif summary is not None or refine:
        raise InputError("given centres are used as they are; leave `summary` and `refine` out")
    else:
        _warn_of_unused(setup, settings | given(k_max=k_max))
        source = Given.of(setup, data, centres, k, asked)
    storage = setup.reading.storage_options
    folder = None if output is None else Publication(os.fspath(output), storage, overwrite, results.holdings)

    with folder.drafting() if folder else nullcontext():
        with setup.job(data, source.spec, like=source.like) as (job, schema):
            if folder:
                folder.audience = planned_audience(job.dataset)
            if folder and folder.replaces:
                read = planned_files(job.dataset).union(
                    source.centres.files if isinstance(source, Given) else ()
                )
                refuse_replacing(folder.replaces, read, storage)
            if on_spark:
                lazy.check_size(job, source.centre_bytes(job.dataset))
            chosen = source.choose(setup, job, schema)
            done = labelling.label(job, chosen.centres, folder, hold=not on_spark)
            if isinstance(source, Given):
                _refuse_strays(done.findings, schema, job.dataset.options)
            _warn(setup, source, done, schema)
            result = _assignment(setup, job, chosen, done)
        if on_spark:
            result = replace(result, labels=lazy.labelled(job, result.model))
        if folder:
            made_by = {"version": __version__, **source.settings, **setup.settings}
            files.publish(folder, result.model, result.to_dict(), made_by, done.files)
    return result


def _refuse_strays(findings: Findings, schema: Schema, options: ReadOptions) -> None:
    """Stop before anything is published if the rows are unlike those of the fit."""
    found = doubts.of_codes(findings.gap_codes(schema), options)
    drift = findings.drift(schema)
    if drift and not found and not options.allow_drift:
        found = [Doubt(f"{drift} `allow_drift=True` labels it as it is.", {"allow_drift": True})]
    doubts.refuse(found, options, "the new data")


def _assignment(setup: JobSetup, job: Job, chosen: Chosen, done: Labelled) -> Assignment:
    """Only now do the centres leave the workers."""
    model = job.workers.fetch(chosen.model)
    curve = Curve(chosen.solved.result()) if chosen.solved else None
    point = chosen.solved.report.points[chosen.k] if chosen.solved else None
    if model.k < chosen.k:
        setup.warn(f"There are only {model.k} distinct clusters, not {chosen.k}.")
    cost = float(done.tally.costs.sum())
    weight = float(done.tally.sizes.sum())
    if curve and not done.rows:
        raise InputError("the data has no rows" + (" without missing values" if done.dropped else ""))
    check_finite(cost)
    clusters = describe_clusters(done.tally, model._centres_for(job.dataset.sparse), model._schema)
    moved = None
    if chosen.start:
        moved = tuple(None if np.isnan(one) else one for one in movements(model, chosen.start).tolist())
        clusters = tuple(cluster | {"moved": one} for cluster, one in zip(clusters, moved, strict=True))
        _warn_of_empty(setup, done.tally.sizes)
    cost_per_row = cost / weight if curve and weight else model._cost_per_row
    return Assignment(
        k=model.k,
        p=model.p,
        n=done.rows,
        dropped=done.dropped,
        cost=cost,
        estimate=point.cost if point else None,
        low=point.low if point else None,
        high=point.high if point else None,
        sizes=tuple(done.tally.sizes.tolist()),
        centres=model.centres,
        labels=np.concatenate([labels for labels, _ in done.held]) if done.held else None,
        distances=np.concatenate([distances for _, distances in done.held]) if done.held else None,
        clusters=clusters,
        curve=curve,
        metric=model.metric,
        moved=moved,
        warnings=tuple(setup.warnings),
        _model=Model._of(model._centres, model._objective, model._schema, cost_per_row),
    )


def _warn_of_empty(setup: JobSetup, sizes: Array) -> None:
    if empty := list(map(str, np.flatnonzero(sizes == 0))):
        setup.warn(f"These clusters have no rows here, and keep their numbers and centres: {listed(empty)}.")


def _warn_of_unused(setup: JobSetup, settings: Keywords) -> None:
    """Settings for fitting have nothing to act on when the centres are given."""
    summary_spec(**settings)  # refuses those that are invalid
    unused = [*settings, *setup.options.keys() & {"checkpoint"}]
    if unused:
        names = ", ".join(f"`{name}`" for name in unused)
        setup.warn(f"Given centres are used as they are, so these have no effect: {names}.")


def _warn(setup: JobSetup, source: Fitted | Given, done: Labelled, schema: Schema) -> None:
    summary = source.summary if isinstance(source, Fitted) else None
    if summary and not np.isclose(done.tally.sizes.sum(), summary.folded.weight):
        setup.warn("The summary was made from other rows than these, so its estimate is not of their cost.")
    setup.warn_of_rows(done.dropped, done.zeros)
    setup.warn_of_values(done.findings, schema)
    kept = done.tally.central.kept
    names = [] if kept is None else kept.column_names
    for name, new in zip(names, kept_names(names), strict=True):
        if new != name:
            setup.warn(f"The labels have a column {name.lower()!r} of their own, so the kept one is {new!r}.")
