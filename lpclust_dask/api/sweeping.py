"""From data, or from its summaries, to the cost for every k."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Unpack

from lpclust_dask.api.curve import Curve
from lpclust_dask.api.jobs import open_job, solve_data, solve_summary
from lpclust_dask.api.saved import (
    is_saved,
    open_summary,
    refuse_reading,
    require_directions,
)
from lpclust_dask.curve.final_stage import Request
from lpclust_dask.notices import Warnings
from lpclust_dask.settings import Options, Settings, given
from lpclust_dask.spec import DEFAULT_K_MAX, DEFAULT_SOLVER, checked_ks


def elbow(
    data: object,
    k: int | Iterable[int] | None = None,
    p: float | None = None,
    eps: float | None = None,
    seed: int | None = None,
    sketch: str | None = None,
    *,
    metric: str | None = None,
    solver: str = DEFAULT_SOLVER,
    width: int | None = None,
    coreset_size: int | None = None,
    **options: Unpack[Options],
) -> Curve:
    """Estimate what clustering the data would cost for each k, and suggest a k.

    The cost is the sum, over all rows, of `weight * distance ** p` to the nearest of k centres. At p=2 that
    is scikit-learn's inertia. Beyond 14 distinct rows the search is a heuristic, so each cost is that of
    the best clustering found.

    Parameters
    ----------
    data : path, URL, array, sparse matrix, data frame or summary
        The rows to cluster. A path or URL names a file, a folder or a glob, and a list names several.
        Arrays and frames may be in memory, on Dask or on Spark. Summaries and .lpc files stand in for their
        data, and bring their own settings.
    k : int or iterable of ints, optional
        The numbers of clusters to try. The default is 1 to 20, or 1 to a summary's `k_max`.
    p : float, default 2
        The exponent in the cost, from 1 to 2. It is 2 for k-means and 1 for k-medians.
    eps : float, default 0.05
        The relative error that at least 9 costs in 10 stay within, as measured. Halving it samples
        four times as many rows.
    seed : int, default 0
        Decides all random choices. The same data, settings and seed give the same result.
    sketch : "fold" or "paper", default "fold"
        How rows with many columns are compressed. "paper" is the paper's method, which is slower.
    metric : "lp" or "cosine", default "lp"
        Under "cosine" a row costs 1 - cos, and the centres have length 1.
    solver : "auto" or "exhaustive", default "auto"
        "exhaustive" tries every way to cluster the rows. It takes at most 16 distinct rows.
    width : int, optional
        How many numbers are kept for each sampled row. The default follows from `eps`: at 0.05, up to
        4,096 columns are kept as they are, and more are sketched into 2,560.
    coreset_size : int, optional
        How many rows are sampled. The default follows from `eps` and the largest k.
    **options
        How to read the data and where to run. Each is described below.

    Returns
    -------
    Curve
        The cost for each k with its interval, and the suggested k.

    Other Parameters
    ----------------
    columns : str or list of str, optional
        The columns to cluster on, as names or as patterns such as `f_*`. The default is the vector column
        if there is one, and otherwise all numeric columns but ids and codes.
    exclude : str or list of str, optional
        Columns to leave out, such as an id.
    categorical : str or list of str, optional
        Columns whose values are names, such as a plan. Two rows that differ in one lie at distance 1.
    weights : str or array, optional
        The name of a column of weights, or one weight for each row of an array or a frame.
    missing : "error", "drop" or "mean", default "error"
        What to do at a missing value: stop, leave its row out, or fill in its column's mean.
    na_values : list of numbers or words, optional
        What else stands for a missing value, such as -9999. By default, a number that looks like such a
        code stops the job. An empty list says that all values are real.
    normalize : bool, default False
        Scale each row to length 1.
    standardize : bool, optional
        True divides each column by its standard deviation, which takes one extra pass over the data. False
        keeps the units. By default, a table stops the job if its units are so unlike that some columns would
        count for nothing.
    format : str, optional
        The format of the files, such as "parquet" or "csv". By default it is detected.
    delimiter : str, optional
        The character between the cells of a CSV file. By default it is detected.
    decimal : "." or ",", optional
        The decimal mark in numbers that are stored as text. By default it is detected.
    encoding : str, optional
        The encoding of a CSV file. By default it is detected.
    header : bool, optional
        Whether a CSV file starts with the names of its columns. By default that is detected.
    piece_bytes : int, default 64 MiB
        About how many stored bytes make one piece of work.
    sample : float, optional
        Read only this share of the files, such as 0.02, and scale the costs to the whole.
    storage_options : dict, optional
        Arguments for fsspec, such as the `endpoint_url` of an S3 server.
    scheduler : str, Client or cluster, optional
        Where to run: "threads", "local", "synchronous", or a Dask scheduler's address or file. The default
        is the cluster that Dask is set up to use, and otherwise threads.
    timeout : float, optional
        How many seconds to wait for a cluster. The default is 30, and 600 for its first worker.
    checkpoint : path or URL, optional
        A folder that keeps each finished piece, so that a second run reads only the others.
    progress : callable, optional
        Called with the name of the stage, the pieces done, the pieces in all, and the rows so far. A long
        final stage is named "Solving", and counts units of work.

    Raises
    ------
    InputError
        If the data or a setting cannot be used. Its `options` are those that it proposes.
    ClusterError
        If the cluster cannot run the job.

    Examples
    --------
    >>> import lpclust_dask as lp
    >>> lp.elbow([[0, 0], [0, 2], [10, 0], [10, 2]], k=[1, 2, 3]).costs
    {1: 104.0, 2: 4.0, 3: 2.0}
    """
    sizes = given(p=p, eps=eps, seed=seed, sketch=sketch, width=width, coreset_size=coreset_size)
    return sweep(data, k, Settings.of(options, may_sample=True, metric=metric, solver=solver, **sizes))


def sweep(
    data: object,
    k: int | Iterable[int] | None,
    settings: Settings,
    with_centres: bool = True,
    with_projection: bool = True,
) -> Curve:
    """`elbow`, for a caller that may not want all that a curve can give. The rest stays on the workers."""
    warnings = Warnings()
    if is_saved(data):
        refuse_reading(settings)
        summary = open_summary(data, settings.storage_options).state
        settings = settings.of_summary(summary.spec)
        require_directions(summary, settings.objective)
        request = _request(k, summary.spec.k_max, settings)
        return Curve(solve_summary(summary, settings, request, warnings).fetch())
    request = _request(k, DEFAULT_K_MAX, settings)
    spec = settings.spec(max(request.ks))
    with open_job(data, settings, spec, warnings=warnings) as job:
        solution = solve_data(job, request).fetch(with_centres, with_projection)
    return Curve(replace(solution, warnings=tuple(warnings)))


def _request(k: int | Iterable[int] | None, k_max: int, settings: Settings) -> Request:
    return Request(checked_ks(range(1, k_max + 1) if k is None else k), settings.objective, settings.solver)
