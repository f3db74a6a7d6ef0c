"""The final stage: find and price a clustering for each k, suggest one, and look for faults.

One task solves the ks whose coreset it can hold. Any larger ones are solved in shards meanwhile.
"""

import math
import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpclust_dask.advice.bends import LOOK_AHEAD
from lpclust_dask.arrays import Array
from lpclust_dask.curve import whole
from lpclust_dask.curve.in_shards import ShardedCoreset
from lpclust_dask.curve.point import Point, never_rising, with_search_scatter
from lpclust_dask.curve.solution import Searched, Solution, suggested
from lpclust_dask.curve.solved import Solved
from lpclust_dask.curve.warnings import warnings
from lpclust_dask.errors import InputError
from lpclust_dask.executors.executor import Executor, Held, OnShare, ignore
from lpclust_dask.executors.map_combine import tree
from lpclust_dask.executors.thread_pool import ThreadPool
from lpclust_dask.geometry.nearest import nearest
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.model.centres import Centres
from lpclust_dask.search import exact
from lpclust_dask.search.effort import is_every_k_affordable
from lpclust_dask.search.sharded.layout import ks_in_shards
from lpclust_dask.sketch import row_sketch
from lpclust_dask.spec import DEFAULT_SOLVER
from lpclust_dask.summary import pricing
from lpclust_dask.summary.state import Facts, SummaryState, merge

_WORTH_SHOWING = 5e7  # rows x columns x k; a smaller search is over in a second or two
_WORK_AT_ANY_K = 100  # for progress, beside a unit for each centre
_PROGRESS_STEPS = 1000
_DEALING_SHARE = 0.15  # of the work in shards, as progress counts it


class Request(NamedTuple):
    ks: tuple[int, ...]
    objective: Objective
    solver: str = DEFAULT_SOLVER
    suggest: bool = True


def solve(
    executor: Executor, shards: list[Held[SummaryState]], request: Request, start: Held[Centres] | None = None
) -> Solved:
    """The summary is the union of the `shards`. This empties that list, so that they can be freed.

    With a `start`, the request's one k is reached from those centres.
    """
    described = executor.gather(executor.map(_described, shards, max(request.ks)))
    facts = described[0]
    if not any(shard.rows for shard in described):
        raise InputError("the data has no rows")
    rows = sum(shard.coreset_rows for shard in described)
    ks = (
        sorted({1, *request.ks})
        if start
        else _ks_to_solve(facts, min(rows, facts.spec.coreset_size), request.ks)
    )

    def on_share(share: float) -> None:
        executor.on_progress("Solving", math.floor(share * _PROGRESS_STEPS), _PROGRESS_STEPS, 0)

    large_ks = ks_in_shards(facts.spec, facts.schema.d, rows, ks)
    if not large_ks:
        summary = tree(shards, lambda group: executor.call(merge, group))  # the rest of the pass's tree
        shards.clear()
        return Solved.of(
            executor, executor.call_on_threads(_solved, on_share, summary, ks, request, start), {}
        )

    def on_search(share: float) -> None:
        on_share(_DEALING_SHARE + (1 - _DEALING_SHARE) * share)

    on_share(0)
    small_ks = ks[: -len(large_ks)]
    coreset = ShardedCoreset(executor, shards, described, small_ks[-1], large_ks, request.objective)
    on_share(_DEALING_SHARE / 2)
    searched = executor.call_on_threads(_searched, None, coreset.sample, small_ks, request, None)
    points, centres = coreset.refit(start, on_search) if start else coreset.solve(on_search)
    solution = executor.call_on_threads(
        _concluded, None, coreset.sample, coreset.facts, searched, request, *points
    )
    solved = Solved.of(executor, solution, centres)
    on_share(1)
    return solved


def _described(shard: SummaryState, k: int) -> Facts:
    if k > shard.spec.k_max:
        raise InputError(
            f"the summary covers k up to {shard.spec.k_max}, not {k}; summarize the data with `k_max={k}`"
        )
    return shard.facts


def _ks_to_solve(facts: Facts, coreset_rows: int, ks: Sequence[int]) -> list[int]:
    """Return the ks that were asked for, and those that a suggestion among them looks at."""
    last = max(ks)
    columns = min(facts.schema.d, facts.spec.width)
    if is_every_k_affordable(coreset_rows, columns, last + LOOK_AHEAD):
        return list(range(1, last + LOOK_AHEAD + 1))
    beyond = range(last + 1, last + LOOK_AHEAD + 1) if last - 1 in ks else ()
    return sorted({1, *ks, *beyond})


def _solved(
    pool: ThreadPool,
    on_share: OnShare,
    summary: SummaryState,
    ks: Sequence[int],
    request: Request,
    start: Centres | None,
) -> Solution:
    """Both steps are one task, so that the searched rows stay where they are."""
    searched = _searched(pool, on_share, summary, ks, request, start)
    return _concluded(pool, on_share, summary, summary.facts, searched, request)


def _searched(
    pool: ThreadPool,
    on_share: OnShare,
    summary: SummaryState,
    ks: Sequence[int],
    request: Request,
    start: Centres | None,
) -> Searched:
    is_exhaustive = request.solver == "exhaustive"
    if is_exhaustive:
        exact.check_enumerable(summary.coreset)
    k = ks[-1]
    samples = whole.prepared(summary, request.objective, k, pool)
    if start and k > 1:
        points = whole.solve(summary, samples, [1], False, ignore)
        points[k] = whole.refit(summary, samples, _nearest_of(start, summary), start.k, k)
    else:
        progress = _Progress(ks, on_share, samples.whole.points.size * k > _WORTH_SHOWING)
        points = whole.solve(summary, samples, ks, is_exhaustive, progress.count)
        progress.finish()
    return Searched(points, samples.whole.points, samples.order)


def _nearest_of(centres: Centres, summary: SummaryState) -> Array:
    """Return each coreset row's nearest centre. If the rows were sketched, so are the centres."""
    points = summary.coreset.points
    if summary.sketch.keeps_columns:
        return centres.nearest(points)[0]
    d = summary.schema.d
    sketched = row_sketch(summary.spec, d).apply(centres.matrix(d))
    both = pricing.search_coordinates(summary, centres.objective, np.vstack([points, sketched]))
    return nearest(both[: len(points)], both[len(points) :], centres.objective.p)[0]


def _concluded(
    pool: ThreadPool,
    _: OnShare,
    summary: SummaryState,
    facts: Facts,
    searched: Searched,
    request: Request,
    *from_shards: Point,
) -> Solution:
    """If some points are `from_shards`, the summary is a sample of the whole that the `facts` describe."""
    ks = request.ks
    points = searched.points | {point.k: point for point in from_shards}
    points = never_rising(with_search_scatter(points, summary.spec.p))
    searched = searched._replace(points=points)
    pricing_linearly = pool.start(lambda: pricing.linear_cost(summary, request.objective))
    suggestion = None
    if request.suggest or from_shards:
        suggestion = suggested(summary, searched, ks, facts.coreset_rows, pool)
    linear = pricing_linearly.result()
    as_asked = replace(summary, spec=facts.spec)  # so that advice names the user's own settings
    said = warnings(
        as_asked, {k: points[k] for k in ks}, points[1], linear, suggestion.k if suggestion else None
    )
    return Solution(facts, request.objective, ks, points, points[1].cost, linear, said, suggestion, summary)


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
