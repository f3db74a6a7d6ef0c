"""The final stage: solve, suggest a k, and look for faults. It needs the summary alone."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lpclust_dask.engine.blas import limit_pool_thread, one_blas_thread
from lpclust_dask.engine.passes import OnProgress
from lpclust_dask.errors import InputError
from lpclust_dask.selection.choice import choose_k
from lpclust_dask.selection.projection import Projection, project
from lpclust_dask.selection.suggest import LOOK_AHEAD, Suggestion
from lpclust_dask.sketch.interface import Estimate
from lpclust_dask.solve import diagnostics, exact
from lpclust_dask.solve.curve import Point, prepared, solve
from lpclust_dask.solve.effort import is_every_k_affordable
from lpclust_dask.solve.samples import Samples
from lpclust_dask.solve.thread_pool import ThreadPool
from lpclust_dask.summary.state import SummaryState

_WORTH_SHOWING = 5e7  # rows x columns x k; a smaller search is over in a second or two
_WORK_AT_ANY_K = 100  # for progress, beside a unit for each centre


@dataclass(frozen=True, eq=False)
class Report:
    ks: tuple[int, ...]  # that were asked for
    points: dict[int, Point]  # for those, and for others that a suggestion looks at
    cost_of_one: float
    linear: Estimate  # cost(1) again, from the linear sketch
    warnings: tuple[str, ...]
    suggestion: Suggestion | None  # None until it is asked for


def run_final_stage(
    summary: SummaryState,
    ks: Sequence[int],
    solver: str,
    suggest: bool,
    threads: int,
    on_progress: OnProgress,
) -> Report:
    _check(summary, ks, solver)
    solved = _ks_to_solve(summary, ks)
    with one_blas_thread(), ThreadPool(threads, limit_pool_thread) as pool:
        samples = prepared(summary, solved[-1], pool)
        progress = _Progress(solved, on_progress, samples.whole.points.size * solved[-1] > _WORTH_SHOWING)
        points = solve(summary, samples, solved, solver == "exhaustive", progress.count)
        progress.finish()
        suggesting = pool.start(lambda: _suggestion(summary, samples, ks, points)) if suggest else None
        linear = summary.linear_cost()
        warnings = diagnostics.warnings(summary, {k: points[k] for k in ks}, points[1], linear)
        suggestion = suggesting.result() if suggesting else None
    return Report(tuple(ks), points, points[1].cost, linear, warnings, suggestion)


def with_suggestion(summary: SummaryState, report: Report) -> Report:
    with one_blas_thread():
        samples = prepared(summary, max(report.points), ThreadPool())
        return replace(report, suggestion=_suggestion(summary, samples, report.ks, report.points))


def _suggestion(
    summary: SummaryState, samples: Samples, ks: Sequence[int], points: dict[int, Point]
) -> Suggestion:
    costs = {k: point.fitted for k, point in points.items()}
    silhouettes = {k: point.silhouette for k, point in points.items() if point.silhouette is not None}
    rows = samples.whole.points
    return choose_k(summary, rows, samples.order, ks, costs, silhouettes, lambda k: points[k].labels())


def projection(summary: SummaryState, report: Report, k: int) -> Projection:
    coreset = summary.coreset
    rng = np.random.default_rng(summary.spec.seed)
    with one_blas_thread():
        coordinates = summary.sketch.search_coordinates(coreset.points)
        return project(coordinates, coreset.weights, report.points[k].labels(), k, rng)


def _check(summary: SummaryState, ks: Sequence[int], solver: str) -> None:
    if max(ks) > summary.spec.k_max:
        raise InputError(
            f"the summary covers k up to {summary.spec.k_max}, not {max(ks)}; "
            f"summarize the data with `k_max={max(ks)}`"
        )
    if not summary.rows:
        raise InputError("the data has no rows")
    if solver == "exhaustive":
        exact.check_enumerable(summary.coreset)


def _ks_to_solve(summary: SummaryState, ks: Sequence[int]) -> list[int]:
    """Return the ks that were asked for, and those that a suggestion among them looks at."""
    last = max(ks)
    columns = min(summary.schema.d, summary.spec.width)
    if is_every_k_affordable(len(summary.coreset), columns, last + LOOK_AHEAD):
        return list(range(1, last + LOOK_AHEAD + 1))
    beyond = range(last + 1, last + LOOK_AHEAD + 1) if last - 1 in ks else ()
    return sorted({1, *ks, *beyond})


class _Progress:
    """Counts the ks that any thread solves, and reports from the calling thread alone."""

    def __init__(self, ks: Sequence[int], on_progress: OnProgress, is_shown: bool) -> None:
        self._on_progress = on_progress
        self._total = sum(ks) + _WORK_AT_ANY_K * len(ks)
        self._solved: list[int] = []
        self._reporter = threading.current_thread() if is_shown else None
        self._report(0)

    def count(self, k: int) -> None:
        self._solved.append(k + _WORK_AT_ANY_K)
        self._report(min(sum(self._solved), self._total - 1))

    def finish(self) -> None:
        self._report(self._total)

    def _report(self, done: int) -> None:
        if threading.current_thread() is self._reporter:
            self._on_progress("Solving", done, self._total, 0)
