"""From data to a summary or a median sketch, which can be saved and merged."""

from typing import Unpack

from lpclust_dask.api.jobs import open_job
from lpclust_dask.api.saved import is_saved, open_median_sketch, refuse_reading
from lpclust_dask.api.summaries import MedianSketch, Summary
from lpclust_dask.errors import InputError
from lpclust_dask.passes import summarize_rows
from lpclust_dask.schema.schema import Schema
from lpclust_dask.settings import Options, Settings
from lpclust_dask.sources.inputs import planned_audience
from lpclust_dask.spec import (
    DEFAULT_EPS,
    DEFAULT_K_MAX,
    DEFAULT_P,
    DEFAULT_SEED,
    DEFAULT_SKETCH,
    LP,
    Spec,
    median_spec,
)
from lpclust_dask.store.audience import Audience
from lpclust_dask.summary.state import SummaryState


def summarize(
    data: object,
    k_max: int = DEFAULT_K_MAX,
    p: float = DEFAULT_P,
    eps: float = DEFAULT_EPS,
    seed: int = DEFAULT_SEED,
    sketch: str = DEFAULT_SKETCH,
    *,
    metric: str = LP,
    width: int | None = None,
    coreset_size: int | None = None,
    **options: Unpack[Options],
) -> Summary:
    """Read the data once, and return a small summary that can be saved, merged and given to `elbow`.

    Parameters
    ----------
    data : path, URL, array, sparse matrix or data frame
        The rows to summarize, as for `elbow`.
    k_max : int, default 20
        The largest k that the summary will be asked for.
    p, eps, seed, sketch, width, coreset_size
        As for `elbow`, with the same defaults.
    metric : "lp" or "cosine", default "lp"
        "cosine" scales each row to length 1, as `elbow` and `assign` need under that metric. Give it to
        them too.
    **options
        As for `elbow`, except for `sample`.

    Returns
    -------
    Summary
        All that `elbow` needs for any k up to `k_max`.

    Raises
    ------
    InputError
        If the data or a setting cannot be used.
    ClusterError
        If the cluster cannot run the job.

    Examples
    --------
    >>> import lpclust_dask as lp
    >>> monday = lp.summarize([[0, 0], [0, 2]])
    >>> tuesday = lp.summarize([[10, 0], [10, 2]])
    >>> lp.elbow(monday + tuesday, k=2).costs
    {2: 4.0}
    """
    settings = Settings.of(
        options, p=p, metric=metric, eps=eps, seed=seed, sketch=sketch, width=width, coreset_size=coreset_size
    )
    spec = settings.spec(k_max)
    if is_saved(data):
        raise InputError("these are summaries already; combine them with `lp.Summary.merge`")
    return Summary.of(*_summarized(data, settings, spec))


def median_sketch(
    data: object,
    p: float | None = None,
    eps: float | None = None,
    seed: int | None = None,
    sketch: str | None = None,
    *,
    minus: object = None,
    width: int | None = None,
    trees: int | None = None,
    **options: Unpack[Options],
) -> MedianSketch:
    """Read the data once, and return a sketch that estimates the cost of one cluster and can delete rows.

    Parameters
    ----------
    data : path, URL, array, sparse matrix, data frame or median sketch
        The rows to add, as for `elbow`. Saved median sketches stand in for their data.
    p, seed, sketch
        As for `elbow`, with the same defaults.
    eps : float, default 0.1
        The relative error that the cost stays within, in 9 runs of 10.
    minus : data or median sketches, optional
        Rows to delete. They must have been added in the same files or arrays.
    width : int, optional
        How many numbers a row is compressed to. The default follows from `eps`.
    trees : int, optional
        How many trees the rows are summed into. The default follows from `eps`.
    **options
        As for `elbow`, except for `sample`.

    Returns
    -------
    MedianSketch
        Its `cost` method gives the estimate.

    Raises
    ------
    InputError
        If the data or a setting cannot be used. Also if the rows of `minus` were never added.
    ClusterError
        If the cluster cannot run the job.

    Examples
    --------
    >>> import lpclust_dask as lp
    >>> round(lp.median_sketch([[0, 0], [0, 2], [10, 0], [10, 2]], p=1).cost())
    24
    """
    settings = Settings.of(options, p=p, eps=eps, seed=seed, sketch=sketch, width=width, trees=trees)
    if is_saved(data):
        if minus is None or is_saved(minus):
            refuse_reading(settings)
        whole = open_median_sketch(data, settings.storage_options)
        settings = settings.of_summary(whole.state.spec)
    else:
        whole = MedianSketch.of(*_summarized(data, settings, median_spec(**settings.sizes)))
    if minus is None:
        return whole
    if is_saved(minus):
        return whole - open_median_sketch(minus, settings.storage_options)
    if settings.row_weights is not None:
        raise InputError(
            "an array of weights cannot serve both data and `minus`; subtract two sketches instead"
        )
    return whole - MedianSketch.of(*_summarized(minus, settings, whole.state.spec, like=whole.state.schema))


def _summarized(
    data: object, settings: Settings, spec: Spec, like: Schema | None = None
) -> tuple[SummaryState, Audience]:
    with open_job(data, settings, spec, like) as job:
        audience = planned_audience(job.source)
        return summarize_rows.summarize(job), audience
