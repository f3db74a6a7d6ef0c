"""From a chosen k to the clusters: centres, a label for each row, and the exact cost."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from lpclust_dask.api.inputs import planned_files
from lpclust_dask.api.options import Options, given, log
from lpclust_dask.api.saved import is_saved, open_saved, require_kind, require_settings
from lpclust_dask.api.session import Session
from lpclust_dask.api.summaries import Summary
from lpclust_dask.arrays import Array
from lpclust_dask.engine.solving import solve
from lpclust_dask.errors import InputError
from lpclust_dask.spec import MAX_K, summary_spec, whole
from lpclust_dask.store import results
from lpclust_dask.store.publishing import Publication
from lpclust_dask.store.writing import refuse_replacing

_DENSE_CENTRE_VALUES = 2**24


@dataclass(frozen=True, eq=False)
class Assignment:
    """A clustering of all rows."""

    k: int
    p: float
    n: int
    dropped: int
    cost: float  # exact, for these centres on all rows
    estimate: float  # of the optimum, from the summary, and its 90% interval
    low: float
    high: float
    sizes: tuple[float, ...]  # each cluster's rows, or their total weight
    centres: Any  # a row for each cluster, in the data's own columns; sparse if dense would be huge
    labels: Array | None  # one for each row, -1 where it was dropped; None if they were written to files

    def to_dict(self) -> dict[str, Any]:
        """Return what `lpclust assign --json` prints."""
        numbers = {name: value for name, value in vars(self).items() if name not in ("centres", "labels")}
        return numbers | {"d": self.centres.shape[1], "sizes": list(self.sizes)}


def assign(
    data: Any,
    k: int,
    output: str | os.PathLike[str] | None = None,
    *,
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
    """Cluster all rows into k, and measure the exact cost.

    With `output`, write centres.npy and labels/*.parquet (row, cluster and the `keep` columns)
    there. Without it, return the labels in memory. A `summary` of the data, or its .lpc files, saves
    the first pass and brings its own settings. `refine` adds that many Lloyd passes over all rows.
    """
    from lpclust_dask.engine import label_files, labelling

    session, k, refine = Session(options, keep), whole("k", k, 1, MAX_K), whole("refine", refine, 0, 1000)
    settings = given(p=p, eps=eps, seed=seed, width=width, coreset_size=coreset_size)
    if is_saved(data):
        raise InputError("assign needs the data itself; give a saved summary beside it, with --summary")
    if session.reading.keep and output is None:
        raise InputError("keep copies columns into the label files, so it needs an output folder")
    digest = None
    if summary is not None:
        digest = require_kind(open_saved(summary, options.get("storage_options")), Summary)._digest
        require_settings(digest.spec, **settings)
    spec = digest.spec if digest else summary_spec(k_max=k, **settings)
    storage = session.reading.storage_options
    folder = None if output is None else Publication(os.fspath(output), storage, overwrite, results.holdings)
    for name in set(label_files.OWN_COLUMNS) & set(session.reading.keep):
        raise InputError(f"cannot keep the column {name!r}: the label files have their own of that name")

    with (
        folder.drafting() if folder else nullcontext(),
        session.job(data, spec, like=digest.schema if digest else None) as (job, schema),
    ):
        refuse_replacing(folder.replaces if folder else [], planned_files(job.dataset), storage)
        digest = digest or session.summarize(job, spec, schema)
        report = solve(digest, (k,), session.progress)
        centres = labelling.refine(job, labelling.recover_centres(job, digest, report.labels[k]), refine)
        done = labelling.label(job, centres, folder, labelling.piece_starts(job) if folder else None)
        if not done.rows:
            raise InputError("the data has no rows")
        matrix = schema.unscaled(centres.matrix(schema.d))
        if not isinstance(matrix, np.ndarray) and k * schema.d <= _DENSE_CENTRE_VALUES:
            matrix = matrix.toarray()
        if folder:
            label_files.publish(folder, done.files, matrix)

    for warning in report.warnings:
        log.warning("%s", warning)
    if matrix.shape[0] < k:
        log.warning("There are only %d distinct clusters, not %d.", matrix.shape[0], k)
    if not np.isclose(done.sizes.sum(), digest.folded.weight):
        log.warning("The summary was made from other rows than these, so its estimate is not of their cost.")
    (point,), labels = report.points, None if folder else np.concatenate(done.labels)
    costs = done.cost, point.cost, point.low, point.high
    return Assignment(k, spec.p, done.rows, done.dropped, *costs, tuple(done.sizes.tolist()), matrix, labels)
