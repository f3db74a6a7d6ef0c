"""From data to a summary or a median sketch, which can be saved and merged."""

from typing import Unpack

from lpclust_dask.api.job_setup import JobSetup
from lpclust_dask.api.options import Options, given
from lpclust_dask.api.saved import is_saved, open_median_sketch, refuse_reading, require_settings
from lpclust_dask.api.summaries import MedianSketch, Summary
from lpclust_dask.errors import InputError
from lpclust_dask.spec import DEFAULT_K_MAX, median_spec, summary_spec


def summarize(
    data: object,
    k_max: int = DEFAULT_K_MAX,
    p: float = 2,
    eps: float = 0.05,
    seed: int = 0,
    sketch: str = "fold",
    *,
    width: int | None = None,
    coreset_size: int | None = None,
    **options: Unpack[Options],
) -> Summary:
    """Read the data once and return what `elbow` needs for any k up to k_max.

    Parameters
    ----------
    data
        As for `elbow`, but not summaries.
    k_max : int, default 20
        The largest k that the summary will be asked for.
    p, eps, seed, sketch, width, coreset_size, **options
        As for `elbow`, with the same defaults.

    Returns
    -------
    Summary

    Raises
    ------
    InputError, ClusterError
        As `elbow` does.

    Examples
    --------
    >>> import lpclust_dask as lp
    >>> monday = lp.summarize([[0, 0], [0, 2]])
    >>> tuesday = lp.summarize([[10, 0], [10, 2]])
    >>> lp.elbow(monday + tuesday, k=2).costs
    {2: 4.0}
    """
    setup = JobSetup(options)
    spec = summary_spec(
        p=p, eps=eps, seed=seed, sketch=sketch, k_max=k_max, width=width, coreset_size=coreset_size
    )
    if is_saved(data):
        raise InputError("these are summaries already; combine them with `lp.Summary.merge`")
    with setup.job(data, spec) as (job, schema):
        return Summary._of(setup.summarize(job, spec, schema))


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
    """Return a linear sketch whose `cost()` is within eps of cost(1), in 9 runs of 10.

    Parameters
    ----------
    data
        Data as for `elbow`, or saved median sketches.
    p : float from 1 to 2, default 2
    eps : float, default 0.1
    seed : int, default 0
    sketch : "fold" or "paper", default "fold"
    minus : data or saved median sketches, default None
        Rows to delete. They must have been added in the same files or arrays.
    width, trees : int, default from eps
        The numbers kept for a row, and the trees that rows are summed into.
    **options
        As for `elbow`.

    Returns
    -------
    MedianSketch

    Raises
    ------
    InputError, ClusterError
        As `elbow` does, and InputError if the rows of `minus` were never added.

    Examples
    --------
    >>> import lpclust_dask as lp
    >>> round(lp.median_sketch([[0, 0], [0, 2], [10, 0], [10, 2]], p=1).cost())
    24
    """
    setup = JobSetup(options)
    storage_options = setup.reading.storage_options
    settings = given(p=p, eps=eps, seed=seed, sketch=sketch, width=width, trees=trees)
    if is_saved(data):
        if minus is None or is_saved(minus):
            refuse_reading(setup.options)
        whole = open_median_sketch(data, storage_options)
        require_settings(whole._state.spec, settings)
    else:
        spec = median_spec(**settings)
        with setup.job(data, spec) as (job, schema):
            whole = MedianSketch._of(setup.summarize(job, spec, schema))
    if minus is None:
        return whole
    if is_saved(minus):
        return whole - open_median_sketch(minus, storage_options)
    if not isinstance(options.get("weights"), str | None):
        raise InputError(
            "an array of weights cannot serve both data and `minus`; subtract two sketches instead"
        )
    with setup.job(minus, whole._state.spec, like=whole._state.schema) as (job, schema):
        return whole - MedianSketch._of(setup.summarize(job, whole._state.spec, schema))
