"""The final stage. It needs the summary alone, so it runs on the cores of the calling process."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from lpclust_dask.engine.blas import one_blas_thread
from lpclust_dask.engine.passes import OnProgress
from lpclust_dask.errors import InputError
from lpclust_dask.solve.crew import Crew
from lpclust_dask.solve.report import Report
from lpclust_dask.solve.sweep import sweep
from lpclust_dask.summary.state import SummaryState


def solve(
    summary: SummaryState, ks: Sequence[int], on_progress: OnProgress, solver: str, threads: int
) -> Report:
    if max(ks) > summary.spec.k_max:
        raise InputError(
            f"the summary covers k up to {summary.spec.k_max}, not {max(ks)}; "
            f"sketch the data with --k-max {max(ks)}"
        )
    if not summary.rows:
        raise InputError("the data has no rows")
    with one_blas_thread(), ThreadPoolExecutor(max(1, threads - 1)) as helpers:
        crew = Crew(helpers if threads > 1 else None)
        return sweep(summary, ks, solver, crew, lambda done, total: on_progress("Solving", done, total, 0))
