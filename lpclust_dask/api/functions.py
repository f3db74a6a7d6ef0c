"""The functions that read data and answer with a curve, a summary, a sketch or a medoid."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from lpclust_dask.api.curve import Curve
from lpclust_dask.api.job_setup import JobSetup
from lpclust_dask.api.options import Options, given
from lpclust_dask.api.saved import is_saved, open_saved, refuse_reading, require_kind, require_settings
from lpclust_dask.api.stream import Stream
from lpclust_dask.api.summaries import MedianSketch, Summary
from lpclust_dask.errors import InputError
from lpclust_dask.spec import DEFAULT_K_MAX, SOLVERS, checked_ks, median_spec, summary_spec


def elbow(
    data: Any,
    k: int | Iterable[int] | None = None,
    p: float | None = None,
    eps: float | None = None,
    seed: int | None = None,
    sketch: str | None = None,
    *,
    solver: str = "auto",
    width: int | None = None,
    coreset_size: int | None = None,
    **options: Unpack[Options],
) -> Curve:
    """Estimate, for each k, the least sum of w * ||row - its nearest of k centres||_p^p.

    `data` is a path, folder, glob or URL, a list of those, a NumPy, SciPy or Dask array, or a pandas,
    Dask or Spark frame, and is read once. It may instead be summaries or .lpc files, which bring their
    own settings. The defaults are k = 1..20, p = 2, eps = 0.05, seed = 0 and sketch = "fold".

    At least 9 costs in 10 are within eps, as measured. Beyond 14 distinct rows the search is a
    heuristic, so a cost is that of the best clustering found.
    """
    setup = JobSetup(options)
    settings = given(p=p, eps=eps, seed=seed, sketch=sketch, width=width, coreset_size=coreset_size)
    if solver not in SOLVERS:
        raise InputError(f"solver must be one of {', '.join(SOLVERS)}; got {solver!r}")
    if is_saved(data):
        refuse_reading(setup.options)
        summary = require_kind(open_saved(data, options.get("storage_options")), Summary)._state
        require_settings(summary.spec, **settings)
        ks = checked_ks(range(1, summary.spec.k_max + 1) if k is None else k)
    else:
        ks = checked_ks(range(1, DEFAULT_K_MAX + 1) if k is None else k)
        spec = summary_spec(k_max=max(ks), **settings)
        with setup.job(data, spec) as (job, schema):
            summary = setup.summarize(job, spec, schema, solver)
    return Curve(setup.solve(summary, ks, solver))


def summarize(
    data: Any,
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
    """Read the data once and return what `elbow` needs for any k up to k_max."""
    setup = JobSetup(options)
    spec = summary_spec(
        p=p, eps=eps, seed=seed, sketch=sketch, k_max=k_max, width=width, coreset_size=coreset_size
    )
    if is_saved(data):
        raise InputError("these are summaries already; combine them with `lpclust merge` or Summary.merge")
    with setup.job(data, spec) as (job, schema):
        return Summary._of(setup.summarize(job, spec, schema))


def median_sketch(
    data: Any,
    p: float | None = None,
    eps: float | None = None,
    seed: int | None = None,
    sketch: str | None = None,
    *,
    minus: Any = None,
    width: int | None = None,
    trees: int | None = None,
    **options: Unpack[Options],
) -> MedianSketch:
    """Return a linear sketch whose `cost()` is within eps of cost(1), in 9 runs of 10.

    `data` and `minus`, whose rows are deleted, may each be data or saved sketches. The defaults are
    p = 2, eps = 0.1, seed = 0 and sketch = "fold".
    """
    setup = JobSetup(options)
    settings = given(p=p, eps=eps, seed=seed, sketch=sketch, width=width, trees=trees)
    if is_saved(data):
        if minus is None or is_saved(minus):
            refuse_reading(setup.options)
        whole = require_kind(open_saved(data, options.get("storage_options")), MedianSketch)
        require_settings(whole._state.spec, **settings)
    else:
        spec = median_spec(**settings)
        with setup.job(data, spec) as (job, schema):
            whole = MedianSketch._of(setup.summarize(job, spec, schema))
    if minus is None:
        return whole
    if is_saved(minus):
        return whole - require_kind(open_saved(minus, options.get("storage_options")), MedianSketch)
    if not isinstance(options.get("weights"), str | None):
        raise InputError(
            "an array of weights cannot serve both data and minus; subtract two sketches instead"
        )
    with setup.job(minus, whole._state.spec, like=whole._state.schema) as (job, schema):
        return whole - MedianSketch._of(setup.summarize(job, whole._state.spec, schema))


@dataclass(frozen=True, eq=False)
class Medoid:
    """The row about which all rows cost least."""

    cost: float
    row: int  # its position in the data, from 0
    point: Any  # its values: a NumPy vector, or a sparse matrix of one row

    def to_dict(self) -> dict[str, Any]:
        if isinstance(self.point, np.ndarray):
            point: Any = self.point.tolist()
        else:
            point = {"indices": self.point.indices.tolist(), "values": self.point.data.tolist()}
        return {"cost": self.cost, "row": self.row, "point": point}


def medoid(
    data: Any,
    p: float = 2,
    eps: float = 0.05,
    seed: int = 0,
    *,
    width: int | None = None,
    coreset_size: int | None = None,
    **options: Unpack[Options],
) -> Medoid:
    """Find, in two passes, a row whose cost is within eps of the medoid's, and estimate that cost."""
    from lpclust_dask.engine.medoid import find_medoid

    if isinstance(data, Stream) or is_saved(data):
        raise InputError(
            "a medoid needs a second pass over the data: from one pass, no small summary can do better "
            "than a factor of 2 (Charikar and Waingarten); give the data itself"
        )
    setup = JobSetup(options)
    spec = summary_spec(p=p, eps=eps, seed=seed, k_max=1, width=width, coreset_size=coreset_size)
    with setup.job(data, spec) as (job, schema):
        cost, row, point = find_medoid(job, setup.summarize(job, spec, schema))
    point = schema.unscaled(point)
    return Medoid(cost, row, point[0] if isinstance(point, np.ndarray) else point)
