"""A final stage that has ended, and what of it the calling process is given."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.engine.final_stage import Report, Solution, projection, with_suggestion
from lpclust_dask.selection.projection import Projection
from lpclust_dask.solve.curve import centres_of
from lpclust_dask.solve.thread_pool import ThreadPool
from lpclust_dask.solve.workers import Held, OnShare, Workers
from lpclust_dask.summary.state import Facts, SummaryState

_CENTRE_BYTES = 8  # of a value that is fitted to the coreset


class Wanted(NamedTuple):
    """Of a curve, beside its numbers."""

    centres: bool
    projection: bool


EVERYTHING = Wanted(centres=True, projection=True)


class Result(NamedTuple):
    """All that a curve knows. It outlasts the workers."""

    facts: Facts
    keeps_columns: bool
    report: Report
    summary: SummaryState | None  # from which centres and the projection can be made when they are wanted
    centres: dict[int, Rows]  # that could not be, for ks that were asked for
    projection: Projection | None  # likewise


class _Outline(NamedTuple):
    facts: Facts
    keeps_columns: bool
    report: Report
    are_rows_smaller: bool  # than the centres that they would give


@dataclass(frozen=True, eq=False)
class Solved:
    workers: Workers
    solution: Held[Solution]
    sharded_centres: dict[int, Held[Array]]  # by the k that they were found for
    facts: Facts
    keeps_columns: bool
    report: Report  # without rows
    _are_rows_smaller: bool

    @classmethod
    def of(
        cls, workers: Workers, solution: Held[Solution], sharded_centres: dict[int, Held[Array]]
    ) -> Solved:
        return cls(workers, solution, sharded_centres, *workers.fetch(workers.call(_outline, solution)))

    def centres_from_shards(self, k: int) -> Held[Array] | None:
        return self.sharded_centres.get(self.report.points[k].k)

    def result(self, wanted: Wanted = EVERYTHING) -> Result:
        """Fetch the centres at each k or, if that is less, the coreset from which they can be fitted."""
        workers = self.workers
        sharded = {k: self.centres_from_shards(k) for k in self.report.ks}
        has_rows = not workers.are_remote or (wanted.centres and self._are_rows_smaller)
        centres: dict[int, Rows] = {}
        if wanted.centres or has_rows:
            centres = {k: workers.fetch(held) for k, held in sharded.items() if held}
        if has_rows:
            summary, _, report = workers.fetch(self.solution)
            return Result(self.facts, self.keeps_columns, report, summary, centres, None)

        solution = self.solution
        report = self.report
        if report.suggestion is None:
            solution = workers.call(_with_suggestion, solution)
            report = workers.fetch(workers.call(_outline, solution)).report
        picture = None
        if wanted.projection:
            picture = workers.fetch(workers.call(_projection, solution, sharded.get(report.pictured_k)))
        if wanted.centres and self.keeps_columns:
            ks = [k for k, held in sharded.items() if not held]
            centres |= workers.fetch(workers.call_on_threads(_centres, None, solution, ks))
        return Result(self.facts, self.keeps_columns, report, None, centres, picture)


def _outline(solution: Solution) -> _Outline:
    summary, facts, report = solution
    keeps_columns = summary.sketch.keeps_columns
    centres = sum(len(report.points[k].sizes) for k in report.ks if report.points[k].partition)
    centre_bytes = centres * facts.schema.d * _CENTRE_BYTES
    are_rows_smaller = keeps_columns and (summary.coreset.is_sparse or summary.nbytes < centre_bytes)
    return _Outline(facts, keeps_columns, report.without_rows(), are_rows_smaller)


def _with_suggestion(solution: Solution) -> Solution:
    return solution._replace(report=with_suggestion(solution.summary, solution.report))


def _projection(solution: Solution, centres: Array | None) -> Projection:
    return projection(solution.summary, solution.report, centres)


def _centres(pool: ThreadPool, _: OnShare, solution: Solution, ks: list[int]) -> dict[int, Rows]:
    summary = solution.summary
    points = [solution.report.points[k] for k in ks]
    return dict(
        zip(ks, pool.map(lambda point: centres_of(summary, solution.objective, point), points), strict=True)
    )
