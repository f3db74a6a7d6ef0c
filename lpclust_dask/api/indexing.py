"""Fill an inverted index of faiss, which is an extra, around centres that are fitted on the executor."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Unpack

import numpy as np

from lpclust_dask.api.jobs import open_job
from lpclust_dask.api.vector_jobs import vector_settings
from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.objective import K_MEANS, Objective
from lpclust_dask.geometry.sphere import lengths_of
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.fitting import Fit
from lpclust_dask.passes.fill_lists import draw_rows, list_rows
from lpclust_dask.passes.job import Job
from lpclust_dask.passes.memory import check_held_here
from lpclust_dask.passes.refine import refined
from lpclust_dask.settings import Options
from lpclust_dask.sources.extras import require
from lpclust_dask.sources.inputs import planned_audience, planned_files
from lpclust_dask.spec import COSINE, DEFAULT_SEED, LP, MAX_K, MAX_PASSES, whole
from lpclust_dask.store.access import folders_for, writing
from lpclust_dask.store.signals import stopping_cleanly
from lpclust_dask.store.writing import OutputKind, refuse_losing, refuse_replacing, require_writable

if TYPE_CHECKING:
    import faiss

_INDEX = OutputKind("an index", (), lambda file: file.read(0, 4) == b"IwFl")
_UNIT_TOLERANCE = 1e-2  # of a length; vectors that were stored in 16 bits are within it
_ROWS_A_CENTRE = 256  # in the sample
_SAMPLED_VALUES = 2**24
_STEPS_ON_SAMPLE = 10
_REPAIRS = 5  # how often empty lists get new centres, before they are left out


def index(
    data: object,
    k: int,
    output: str | os.PathLike[str] | None = None,
    *,
    id: str | None = None,
    metric: str = LP,
    refine: int = 5,
    seed: int = DEFAULT_SEED,
    overwrite: bool = False,
    **options: Unpack[Options],
) -> faiss.IndexIVFFlat:
    """Cluster the rows, and fill an `IndexIVFFlat` of faiss with them. It must fit this process's memory.

    Parameters
    ----------
    data : path, URL, array, sparse matrix or data frame
        The rows, as for `elbow`. A summary or a Spark DataFrame will not do.
    k : int
        The number of lists. None is empty, so there are fewer if the rows are too much alike.
    output : path or URL, optional
        A file for the index, as `faiss.read_index` opens it. It is written whole or not at all.
    id : str, optional
        A column of whole numbers, which a search gives for its hits. Without it, it gives their positions.
    metric : "lp" or "cosine", default "lp"
        "lp" searches by Euclidean distance. Under "cosine" the index holds rows of length 1, and searches by
        inner product.
    refine : int, default 5
        How many passes of Lloyd's method to make over all rows.
    seed : int, default 0
        The same seed gives the same result.
    overwrite : bool, default False
        Replace an earlier index in `output`.
    **options
        As for `elbow`, except for those that weigh, scale or sample rows, and `categorical`.

    Returns
    -------
    faiss.IndexIVFFlat
        The filled index.

    Raises
    ------
    InputError
        If the data or a setting cannot be used, or faiss is not installed.
    ClusterError
        If the cluster cannot run the job.

    Examples
    --------
    >>> import lpclust_dask as lp
    >>> found = lp.index([[0, 0], [0, 2], [10, 0], [10, 2]], 2)
    >>> found.ntotal, found.nlist
    (4, 2)
    """
    faiss = require("faiss", "faiss", "building an index", library="faiss-cpu")
    k = whole("k", k, 1, MAX_K)
    refine = whole("refine", refine, 0, MAX_PASSES)
    settings = vector_settings("index", data, options, id, metric=metric, seed=seed)
    storage = settings.storage_options
    url = None if output is None else os.fspath(output)
    if url is not None:
        require_writable(url, storage)
        refuse_losing(url, storage, _INDEX, "`output`", overwrite)
    with open_job(data, settings, settings.spec(k_max=1)) as job:
        refuse_replacing([url] if url else [], planned_files(job.source), storage)
        found = _without_empty_lists(job, k, refine)
    if found.nlist < k:
        job.warnings.add(f"The rows are too much alike to fill {k:,} lists, so there are {found.nlist:,}.")
    if url is not None:
        refuse_losing(url, storage, _INDEX, "`output`", overwrite)  # again, since hours may have passed
        with (
            stopping_cleanly(),
            folders_for(url),
            writing(url, storage, planned_audience(job.source)) as file,
        ):
            faiss.write_index(found, faiss.PyCallbackIOWriter(file.write))
    return found


def _without_empty_lists(job: Job, k: int, refine: int) -> faiss.IndexIVFFlat:
    counted = job.count_rows()
    if k > counted.value:
        raise InputError(f"`k` must be at most the number of rows, {counted.value:,}; got {k:,}")
    check_held_here(4 * counted.value * job.schema.d, "the index needs", "index a part of the rows")
    centres = _fitted(job, k, refine)
    repairs = 0
    while True:
        found = _filled(job, centres, counted.starts)
        is_used = np.array([found.invlists.list_size(at) > 0 for at in range(found.nlist)])
        if is_used.all():
            return found
        del found  # two need not fit the memory
        centres = centres[is_used]
        if repairs < _REPAIRS:
            centres = _topped_up(job, centres, k)
            repairs += 1


def _filled(job: Job, centres: Array, starts: Array) -> faiss.IndexIVFFlat:
    import faiss
    from faiss.contrib.ivf_tools import add_preassigned

    quantizer = _quantizer(job, centres)
    found = faiss.IndexIVFFlat(quantizer, job.schema.d, len(centres), quantizer.metric_type)
    dropped = 0
    for listed in list_rows(job, _prepared(centres), starts):
        dropped += listed.dropped
        for entries in listed.entries:
            add_preassigned(found, entries.vectors, entries.lists.astype(np.int64), entries.ids)
    job.warn_of_rows(dropped, 0)
    return found


def _fitted(job: Job, k: int, refine: int) -> Array:
    """Two choices raise the recall: a start from random rows, and centres of length 1 for such rows."""
    sample = draw_rows(job, max(k, min(_ROWS_A_CENTRE * k, _SAMPLED_VALUES // job.schema.d)), None)
    if not len(sample):
        raise InputError("the data has no rows without missing values")
    start = _topped_up(job, _distinct(job, sample[:k]), k)
    are_unit = np.allclose(lengths_of(start), 1, atol=_UNIT_TOLERANCE)
    objective = Objective(2.0, COSINE) if are_unit else K_MEANS
    fit = job.executor.call(_fitted_to, sample, Centres.given(start, objective, sparse_data=False))
    return job.executor.fetch(refined(job, fit, refine, may_probe=True)).values.astype(np.float32)


def _fitted_to(sample: Array, centres: Centres) -> Fit:
    """Steps on a sample are cheap, and leave less for the passes to do. Means need no spreads."""
    from lpclust_dask.model.lloyd import MeanStep  # scipy.sparse is slow to import

    step = MeanStep(centres)
    for _ in range(_STEPS_ON_SAMPLE):
        step = step.taken(step.sums([(sample, np.ones(len(sample)))]))
    return Fit(step.centres, np.empty(0), 0)


def _topped_up(job: Job, centres: Array, k: int) -> Array:
    """Add rows until there are k centres, or until no row differs from them."""
    while len(centres) < k:
        more = _distinct(job, np.concatenate([centres, draw_rows(job, k - len(centres), _prepared(centres))]))
        if len(more) <= len(centres):
            break
        centres = more
    return centres


def _distinct(job: Job, centres: Array) -> Array:
    """Keep one of the centres that faiss cannot tell apart."""
    return centres[np.unique(_quantizer(job, centres).assign(centres, 1))]


def _prepared(centres: Array) -> Centres:
    return Centres.given(centres, K_MEANS, sparse_data=False)


def _quantizer(job: Job, centres: Array) -> faiss.IndexFlat:
    import faiss

    metric = faiss.METRIC_INNER_PRODUCT if job.settings.objective.is_cosine else faiss.METRIC_L2
    quantizer = faiss.IndexFlat(centres.shape[1], metric)
    quantizer.add(centres)
    return quantizer
