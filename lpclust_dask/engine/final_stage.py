"""The final stage on a coreset that one task holds: solve, suggest a k, and look for faults."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.engine.blas import one_blas_thread
from lpclust_dask.geometry.distances import nearest
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.model.centres import Centres
from lpclust_dask.selection.choice import choose_k
from lpclust_dask.selection.projection import Projection, project
from lpclust_dask.selection.suggest import Suggestion
from lpclust_dask.sketch import row_sketch
from lpclust_dask.sketch.interface import Estimate
from lpclust_dask.solve import diagnostics, exact, pricing
from lpclust_dask.solve.curve import Point, never_rising, prepared, refit, solve, with_search_scatter
from lpclust_dask.solve.thread_pool import ThreadPool
from lpclust_dask.solve.workers import OnShare
from lpclust_dask.spec import LP
from lpclust_dask.summary.state import Facts, SummaryState

_WORTH_SHOWING = 5e7  # rows x columns x k; a smaller search is over in a second or two
_WORK_AT_ANY_K = 100  # for progress, beside a unit for each centre


class Request(NamedTuple):
    ks: tuple[int, ...]
    solver: str = "auto"
    suggest: bool = True
    metric: str = LP


@dataclass(frozen=True, eq=False)
class Report:
    ks: tuple[int, ...]  # that were asked for
    points: dict[int, Point]  # for those, and for others that a suggestion looks at
    cost_of_one: float
    linear: Estimate  # cost(1) again, from the linear sketch
    warnings: tuple[str, ...]
    suggestion: Suggestion | None  # None until it is asked for
    metric: str = LP

    def without_rows(self) -> "Report":
        """Return what can be shown, without the labels of the coreset's rows."""
        return replace(self, points={k: replace(point, partition=None) for k, point in self.points.items()})

    @property
    def pictured_k(self) -> int:
        assert self.suggestion is not None
        return self.suggestion.k or next(iter(self.suggestion.candidates), self.ks[0])


class Solution(NamedTuple):
    summary: SummaryState  # whose coreset is a sample of the whole, if that was searched in shards
    facts: Facts  # of the whole
    report: Report

    @property
    def objective(self) -> Objective:
        return Objective(self.facts.spec.p, self.report.metric)


class Searched(NamedTuple):
    points: dict[int, Point]
    rows: Array  # of the coreset, as the search saw them
    order: Array  # each one's place in the coreset


class InShards(NamedTuple):
    """What was found for the larger ks, on a coreset of which the summary holds a sample."""

    points: Mapping[int, Point]
    facts: Facts
    coreset_rows: int


def solve_whole(
    pool: ThreadPool, on_share: OnShare, summary: SummaryState, ks: Sequence[int], request: Request
) -> Solution:
    """`ks` are those to solve, which include the request's."""
    searched = search(pool, on_share, summary, ks, request)
    return conclude(pool, on_share, summary, searched, request, None)


def refit_whole(
    pool: ThreadPool, on_share: OnShare, summary: SummaryState, start: Centres, request: Request
) -> Solution:
    """Reach the request's one k from given centres."""
    (k,) = request.ks
    samples = prepared(summary, start.objective, k, pool)
    points = solve(summary, samples, [1], False, lambda _: None)
    if k > 1:
        points[k] = refit(summary, samples, _nearest_of(start, summary), start.k, k)
    searched = Searched(points, samples.whole.points, samples.order)
    return conclude(pool, on_share, summary, searched, request, None)


def _nearest_of(centres: Centres, summary: SummaryState) -> Array:
    """Return each coreset row's nearest centre. If the rows were sketched, so are the centres."""
    points = summary.coreset.points
    if summary.sketch.keeps_columns:
        return centres.nearest(points)[0]
    d = summary.schema.d
    sketched = row_sketch(summary.spec, d).apply(centres.matrix(d))
    both = pricing.search_coordinates(summary, centres.objective, np.vstack([points, sketched]))
    return nearest(both[: len(points)], both[len(points) :], centres.objective.p)[0]


def search(
    pool: ThreadPool, on_share: OnShare, summary: SummaryState, ks: Sequence[int], request: Request
) -> Searched:
    is_exhaustive = request.solver == "exhaustive"
    if is_exhaustive:
        exact.check_enumerable(summary.coreset)
    samples = prepared(summary, Objective(summary.spec.p, request.metric), ks[-1], pool)
    progress = _Progress(ks, on_share, samples.whole.points.size * ks[-1] > _WORTH_SHOWING)
    points = solve(summary, samples, ks, is_exhaustive, progress.count)
    progress.finish()
    return Searched(points, samples.whole.points, samples.order)


def conclude(
    pool: ThreadPool,
    _: OnShare,
    summary: SummaryState,
    searched: Searched,
    request: Request,
    in_shards: InShards | None,
) -> Solution:
    points, facts, coreset_rows = in_shards or InShards({}, summary.facts, len(summary.coreset))
    points = never_rising(with_search_scatter(searched.points | dict(points), summary.spec.p))
    searched = searched._replace(points=points)
    ks = request.ks
    suggesting = None
    if request.suggest or in_shards:
        suggesting = pool.start(lambda: _suggestion(summary, searched, ks, coreset_rows))
    linear = pricing.linear_cost(summary, Objective(summary.spec.p, request.metric))
    as_asked = replace(summary, spec=facts.spec)  # so that advice names the user's own settings
    suggestion = suggesting.result() if suggesting else None
    suggested = suggestion.k if suggestion else None
    warnings = diagnostics.warnings(as_asked, {k: points[k] for k in ks}, points[1], linear, suggested)
    report = Report(ks, points, points[1].cost, linear, warnings, suggestion, request.metric)
    return Solution(summary, facts, report)


def with_suggestion(summary: SummaryState, report: Report) -> Report:
    if report.suggestion is not None:
        return report
    with one_blas_thread():
        objective = Objective(summary.spec.p, report.metric)
        samples = prepared(summary, objective, max(report.points), ThreadPool())
        searched = Searched(report.points, samples.whole.points, samples.order)
        return replace(report, suggestion=_suggestion(summary, searched, report.ks, len(summary.coreset)))


def _suggestion(
    summary: SummaryState, searched: Searched, ks: Sequence[int], coreset_rows: int
) -> Suggestion:
    points, rows, order = searched
    costs = {k: point.fitted for k, point in points.items()}
    silhouettes = {k: point.silhouette for k, point in points.items() if point.silhouette is not None}
    return choose_k(
        summary,
        rows,
        order,
        coreset_rows,
        ks,
        costs,
        silhouettes,
        lambda k: points[k].valleys or points[k].labels(),
    )


def projection(summary: SummaryState, report: Report, centres: Array | None) -> Projection:
    """`centres` are those at the pictured k, and are needed only if it was found in shards."""
    coreset = summary.coreset
    k = report.pictured_k

    def labels_of(rows: Array) -> Array:
        if report.points[k].partition is not None:
            return report.points[k].labels()[rows]
        assert centres is not None
        return nearest(coreset.points[rows], centres, summary.spec.p)[0]

    rng = np.random.default_rng(summary.spec.seed)
    with one_blas_thread():
        coordinates = summary.sketch.search_coordinates(coreset.points)
        return project(coordinates, coreset.weights, labels_of, k, rng)


class _Progress:
    """Counts the ks that any thread solves, and reports from the calling thread alone."""

    def __init__(self, ks: Sequence[int], on_share: OnShare, is_shown: bool) -> None:
        self._on_share = on_share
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
            self._on_share(done / self._total)
