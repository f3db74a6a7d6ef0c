"""Find near-duplicate rows, by cosine."""

import os
from dataclasses import replace
from numbers import Real
from typing import Unpack

from lpclust_dask._version import __version__
from lpclust_dask.api.jobs import guard, open_job
from lpclust_dask.api.vector_jobs import vector_settings
from lpclust_dask.curve.final_stage import Request, solve
from lpclust_dask.errors import InputError
from lpclust_dask.executors.executor import Held
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.duplicates import clusters_for
from lpclust_dask.model.model import Model
from lpclust_dask.passes.fit_model import fit_model
from lpclust_dask.passes.job import Job
from lpclust_dask.passes.summarize_rows import summarize_in_shards
from lpclust_dask.records import Record
from lpclust_dask.settings import Options
from lpclust_dask.spec import COSINE, DEFAULT_SEED, MAX_K, summary_spec, whole
from lpclust_dask.store import results
from lpclust_dask.store.publishing import Publication
from lpclust_dask.summary.builder import sizes_for

_ROWS_A_CENTRE = 32  # of the coreset; rough clusters serve as well as good ones
_FEWEST_SAMPLED = 256
_THRESHOLD_OF_A_FRACTION = 0.9  # which decides how many clusters a row is offered to


def deduplicate(
    data: object,
    similarity: float | None = None,
    output: str | os.PathLike[str] | None = None,
    *,
    fraction: float | None = None,
    id: str | None = None,
    k: int | None = None,
    seed: int = DEFAULT_SEED,
    overwrite: bool = False,
    **options: Unpack[Options],
) -> Record:
    """List the rows whose cosine to a row that stays is at least `similarity`.

    The files have the columns `row`, `id`, `duplicate_of` and `similarity`. Remove rows by `row`, their
    position in the data, since an id may occur twice. `select` does that with `without`.

    Parameters
    ----------
    data : path, URL, array, sparse matrix or data frame
        The rows, as for `elbow`. A summary or a Spark DataFrame will not do.
    similarity : float above 0 and up to 1
        The least cosine of a duplicate, such as 0.95. At 1, only copies are found.
    output : path or URL
        A folder for the Parquet files. While the job runs, it needs room for about three copies of the rows.
    fraction : float, optional
        In place of `similarity`: search for the one that removes this share of the rows.
    id : str, optional
        The column that names a row. Without it, a row is named by its position.
    k : int, optional
        The number of clusters within which rows are compared. The default follows from the number of rows.
    seed : int, default 0
        The same seed gives the same result.
    overwrite : bool, default False
        Replace an earlier list in `output`.
    **options
        As for `elbow`, except for those that weigh, scale or sample rows, and `categorical`.

    Returns
    -------
    dict
        What `lpclust deduplicate --json` prints. There are so many `duplicates` among `n` rows.

    Raises
    ------
    InputError
        If the data or a setting cannot be used.
    ClusterError
        If the cluster cannot run the job.

    Examples
    --------
    >>> import tempfile
    >>> import lpclust_dask as lp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lp.deduplicate([[1, 0], [0, 1], [2, 0.01]], 0.99, folder)["duplicates"]
    1
    """
    from lpclust_dask.passes import find_duplicates  # an array needs no pyarrow

    if (similarity is None) == (fraction is None):
        raise InputError("give either `similarity`, such as 0.95, or the `fraction` of the rows to remove")
    if output is None:
        raise InputError("give `output`, a folder for the list of duplicates")
    threshold = _checked_share("similarity", _THRESHOLD_OF_A_FRACTION if similarity is None else similarity)
    share = None if fraction is None else _checked_share("fraction", fraction)
    k = None if k is None else whole("k", k, 1, MAX_K)
    settings = vector_settings("deduplicate", data, options, id, metric=COSINE, seed=seed)
    folder = Publication(os.fspath(output), settings.storage_options, overwrite, results.list_holdings)

    with folder.drafting():
        folder.require_deletes()
        with open_job(data, settings, settings.spec(k_max=1)) as job:
            guard(folder, job)
            counted = job.count_rows()
            k = k or min(clusters_for(counted.value), MAX_K)
            dealt = find_duplicates.deal(job, _centres(job, k), threshold, counted.starts, folder)
            if share is None:
                gone = find_duplicates.sift(job, dealt.piles, threshold, folder)
            else:
                gone = find_duplicates.sift_out(job, dealt.piles, round(share * dealt.rows), folder)
                threshold = float(gone.similarities.min(initial=1))
                if len(gone.rows) < round(share * dealt.rows):
                    job.warnings.add("Too few rows are alike to remove this `fraction` of them.")
            files = find_duplicates.write_duplicates(job, gone, counted.starts, folder)
        figures = {
            "duplicates": len(gone.rows),
            "n": dealt.rows,
            "dropped": dealt.dropped,
            "similarity": threshold,
            "k": k,
            "seed": job.spec.seed,
            "warnings": [*job.warnings],
        }
        results.publish_list(
            folder, {"made_by": {"version": __version__, "command": "deduplicate"}, **figures}, files
        )
    return figures


def _checked_share(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= 1:
        raise InputError(f"`{name}` must be above 0 and at most 1; got {value!r}")
    return float(value)


def _centres(job: Job, k: int) -> Held[Centres]:
    """The curve's warnings are about its costs, which play no part here."""
    spec = summary_spec(seed=job.spec.seed, k_max=k, coreset_size=max(_ROWS_A_CENTRE * k, _FEWEST_SAMPLED))
    job = replace(job, spec=sizes_for(spec, job.schema))
    request = Request((k,), job.settings.objective, suggest=False)
    solved = solve(job.executor, summarize_in_shards(job, request.ks), request, None)
    return job.executor.call(Model.prepared, fit_model(job, solved, k, 0, None), job.schema.sparse)
