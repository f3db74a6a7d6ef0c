"""A solution that an executor holds, and how the calling process gets it in few bytes."""

from __future__ import annotations

from dataclasses import dataclass, replace

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.curve.solution import Solution
from lpclust_dask.executors.executor import Executor, Held, OnShare
from lpclust_dask.executors.thread_pool import ThreadPool

_CENTRE_BYTES = 8  # of a value that is fitted to the coreset


@dataclass(frozen=True, eq=False)
class Solved:
    executor: Executor
    solution: Held[Solution]
    sharded_centres: dict[int, Held[Array]]  # by the k that they were found for
    outline: Solution  # without rows, in this process

    @classmethod
    def of(
        cls, executor: Executor, solution: Held[Solution], sharded_centres: dict[int, Held[Array]]
    ) -> Solved:
        return cls(
            executor,
            solution,
            sharded_centres,
            executor.fetch(executor.call(Solution.without_rows, solution)),
        )

    def centres_from_shards(self, k: int) -> Held[Array] | None:
        return self.sharded_centres.get(self.outline.points[k].k)

    def fetch(self, with_centres: bool = True, with_projection: bool = True) -> Solution:
        """Bring the centres at each k or, if that is less, the coreset from which they can be fitted."""
        executor = self.executor
        outline = self.outline
        sharded = {k: self.centres_from_shards(k) for k in outline.ks}
        others = [k for k, held in sharded.items() if not held]
        brings_rows = not executor.is_remote or (
            with_centres and executor.fetch(executor.call(_are_rows_smaller, self.solution, tuple(others)))
        )
        centres: dict[int, Rows] = {}
        if with_centres or brings_rows:
            centres = {k: executor.fetch(held) for k, held in sharded.items() if held}
        if brings_rows:
            return replace(executor.fetch(self.solution), centres=centres)

        solution = self.solution
        if outline.suggestion is None:
            solution = executor.call(Solution.with_suggestion, solution)
            outline = executor.fetch(executor.call(Solution.without_rows, solution))
        projection = None
        if with_projection:
            projection = executor.fetch(
                executor.call(Solution.projected, solution, sharded.get(outline.pictured_k))
            )
        if with_centres and outline.facts.keeps_columns:
            centres |= executor.fetch(executor.call_on_threads(_centres, None, solution, tuple(others)))
        return replace(outline, centres=centres, projection=projection)


def _are_rows_smaller(solution: Solution, ks: tuple[int, ...]) -> bool:
    summary = solution.held_summary
    centre_bytes = sum(len(solution.points[k].sizes) for k in ks) * summary.schema.d * _CENTRE_BYTES
    return solution.facts.keeps_columns and (summary.coreset.is_sparse or summary.nbytes < centre_bytes)


def _centres(pool: ThreadPool, _: OnShare, solution: Solution, ks: tuple[int, ...]) -> dict[int, Rows]:
    return dict(zip(ks, pool.map(solution.centres_at, ks), strict=True))
