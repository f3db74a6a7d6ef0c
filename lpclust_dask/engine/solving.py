"""Lead the final stage: in one task or, for large k on a large coreset, in shards.

A union of coresets is a coreset, so the tree of merges may stop at shards that stay on the workers.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from lpclust_dask.arrays import Array, nbytes
from lpclust_dask.engine.final_stage import InShards, Request, conclude, refit_whole, search, solve_whole
from lpclust_dask.engine.passes import OnProgress, tree
from lpclust_dask.engine.solved import Solved
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.model.centres import Centres, as_dense
from lpclust_dask.selection.suggest import LOOK_AHEAD
from lpclust_dask.solve.curve import Point
from lpclust_dask.solve.effort import ROWS_A_CELL, is_every_k_affordable
from lpclust_dask.solve.samples import rows_to_hold_out
from lpclust_dask.solve.sharded import layout
from lpclust_dask.solve.sharded.cells import Cells, find_cells
from lpclust_dask.solve.sharded.refit import refit as refit_regions
from lpclust_dask.solve.sharded.regions import deal
from lpclust_dask.solve.sharded.search import search as search_regions
from lpclust_dask.solve.thread_pool import blocks
from lpclust_dask.solve.workers import Held, OnShare, Workers
from lpclust_dask.spec import Spec
from lpclust_dask.summary.coreset import Coreset, merge_and_reduce
from lpclust_dask.summary.state import Facts, SummaryState, merge
from lpclust_dask.summary.survey import Survey

_PROGRESS_STEPS = 1000
_DEALING_SHARE = 0.15  # of the work in shards, as progress counts it


class _Shard(NamedTuple):
    facts: Facts
    coreset_rows: int
    coreset_bytes: int


def solve(
    workers: Workers,
    shards: list[Held[SummaryState]],
    request: Request,
    on_progress: OnProgress,
    start: Held[Centres] | None = None,
) -> Solved:
    """The summary is the union of the `shards`. This empties that list, so that they can be freed.

    With a `start`, the request's one k is reached from those centres.
    """
    described = _describe(workers, shards, request)
    facts = described[0].facts
    if not any(shard.facts.rows for shard in described):
        raise InputError("the data has no rows")
    rows = sum(shard.coreset_rows for shard in described)
    ks = _ks_to_solve(facts, min(rows, facts.spec.coreset_size), request.ks)
    if start:
        ks = sorted({1, *request.ks})

    def on_share(share: float) -> None:
        on_progress("Solving", math.floor(share * _PROGRESS_STEPS), _PROGRESS_STEPS, 0)

    if large_ks := layout.ks_in_shards(facts.spec, facts.schema.d, rows, ks):
        small_ks = ks[: -len(large_ks)]
        return solve_in_shards(workers, shards, small_ks, large_ks, request, on_share, start)
    whole = _merged(workers, shards)
    shards.clear()
    if start:
        solution = workers.call_on_threads(refit_whole, None, whole, start, request)
    else:
        solution = workers.call_on_threads(solve_whole, on_share, whole, ks, request)
    return Solved.of(workers, solution, {})


def _merged(workers: Workers, shards: list[Held[SummaryState]]) -> Held[SummaryState]:
    """Finish the tree that stopped at the shards."""
    return tree(shards, lambda group: workers.call(merge, group))


def _describe(workers: Workers, shards: list[Held[SummaryState]], request: Request) -> list[_Shard]:
    """Also refuse a request that they cannot answer."""
    return workers.fetch(workers.call(list, workers.map(_described, shards, request)))


def _described(shard: SummaryState, request: Request) -> _Shard:
    k = max(request.ks)
    if k > shard.spec.k_max:
        raise InputError(
            f"the summary covers k up to {shard.spec.k_max}, not {k}; summarize the data with `k_max={k}`"
        )
    return _Shard(shard.facts, len(shard.coreset), _coreset_bytes(shard.coreset))


def _coreset_bytes(coreset: Coreset) -> int:
    return sum(map(nbytes, vars(coreset).values()))


def _ks_to_solve(facts: Facts, coreset_rows: int, ks: Sequence[int]) -> list[int]:
    """Return the ks that were asked for, and those that a suggestion among them looks at."""
    last = max(ks)
    columns = min(facts.schema.d, facts.spec.width)
    if is_every_k_affordable(coreset_rows, columns, last + LOOK_AHEAD):
        return list(range(1, last + LOOK_AHEAD + 1))
    beyond = range(last + 1, last + LOOK_AHEAD + 1) if last - 1 in ks else ()
    return sorted({1, *ks, *beyond})


def solve_in_shards(
    workers: Workers,
    shards: list[Held[SummaryState]],
    small_ks: list[int],
    large_ks: list[int],
    request: Request,
    on_share: OnShare,
    start: Held[Centres] | None = None,
) -> Solved:
    """Meanwhile one task solves the small ks, on as large a sample as they would have had alone."""
    on_share(0)
    described = _describe(workers, shards, request)
    spec = described[0].facts.spec
    d = described[0].facts.schema.d
    objective = Objective(spec.p, request.metric)
    counts = [shard.coreset_rows for shard in described]
    rows = sum(counts)
    cell_count = layout.cell_count(large_ks)
    sample_spec = layout.sample_spec(spec, small_ks[-1], cell_count)
    shares = [count / rows for count in counts]
    sample = workers.call(merge, workers.map(_sampled, shards, sample_spec, shares))
    cells = workers.call(_cells, sample, objective, cell_count)

    coresets = _coresets(workers, shards, counts, layout.most_rows_in_a_shard(d))
    shards.clear()
    held_rows = rows_to_hold_out(rows, large_ks[-1])
    regions = deal(workers, coresets, cells, layout.region_count(rows, d), held_rows, spec.seed)
    on_share(_DEALING_SHARE / 2)
    searched = workers.call_on_threads(search, None, sample, small_ks, request)

    def on_search(share: float) -> None:
        on_share(_DEALING_SHARE + (1 - _DEALING_SHARE) * share)

    survey = workers.call(_survey, sample)
    if start:
        (k,) = large_ks
        matrix = workers.call(_as_matrix, start, d)
        found = {k: refit_regions(workers, regions, cells, survey, matrix, k, objective, on_search)}
    else:
        found = search_regions(workers, regions, cells, survey, large_ks, d, objective, on_search)
    facts = workers.call(_facts, sample, spec, sum(shard.coreset_bytes for shard in described))
    in_shards = workers.call(_in_shards, [one.point for one in found.values()], facts, rows)
    solution = workers.call_on_threads(conclude, None, sample, searched, request, in_shards)
    solved = Solved.of(workers, solution, {k: one.centres for k, one in found.items()})
    on_share(1)
    return solved


def _sampled(shard: SummaryState, spec: Spec, share: float) -> SummaryState:
    size = max(math.floor(share * spec.coreset_size), min(layout.FEWEST_SAMPLED_ROWS, spec.coreset_size))
    own = replace(spec, coreset_size=size, k_max=min(spec.k_max, size))
    coreset = merge_and_reduce([shard.coreset], own, shard.schema.d)
    return replace(shard, spec=spec, coreset=coreset, share=1.0)


def _cells(sample: SummaryState, objective: Objective, count: int) -> Cells:
    spec = replace(sample.spec, k_max=count, coreset_size=ROWS_A_CELL * count)
    return find_cells(merge_and_reduce([sample.coreset], spec, sample.schema.d), objective, count, spec.seed)


def _as_matrix(centres: Centres, d: int) -> Array:
    return as_dense(centres.matrix(d))


def _survey(sample: SummaryState) -> Survey | None:
    return sample.survey


def _coresets(
    workers: Workers, shards: list[Held[SummaryState]], counts: list[int], most_rows: int
) -> list[Held[Coreset]]:
    """A shard that is too large for a task, as a whole summary may be, is cut up."""
    coresets = []
    for shard, count in zip(shards, counts, strict=True):
        if count:
            parts = math.ceil(count / most_rows)
            coresets += workers.map(_some_rows, shard, blocks(count, math.ceil(count / parts)))
    return coresets


def _some_rows(shard: SummaryState, rows: slice) -> Coreset:
    return shard.coreset.take(rows)


def _in_shards(points: list[Point], facts: Facts, coreset_rows: int) -> InShards:
    return InShards({point.k: point for point in points}, facts, coreset_rows)


def _facts(sample: SummaryState, spec: Spec, coreset_bytes: int) -> Facts:
    return sample.facts._replace(
        spec=spec, nbytes=sample.nbytes - _coreset_bytes(sample.coreset) + coreset_bytes
    )
