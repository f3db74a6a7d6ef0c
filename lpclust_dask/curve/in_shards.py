"""Points for large k, from a coreset that no one task holds.

A union of coresets is a coreset, so the tree of merges may stop at shards that stay on the workers.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from lpclust_dask.arrays import Array
from lpclust_dask.curve.point import Point
from lpclust_dask.curve.regions import point_and_centres
from lpclust_dask.executors.executor import Executor, Held, OnShare
from lpclust_dask.executors.thread_pool import ThreadPool, blocks
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.model.centres import Centres, as_dense
from lpclust_dask.search.effort import ROWS_A_CELL
from lpclust_dask.search.samples import rows_to_hold_out
from lpclust_dask.search.sharded import layout
from lpclust_dask.search.sharded.cells import Cells, find_cells
from lpclust_dask.search.sharded.refit import refit
from lpclust_dask.search.sharded.regions import deal
from lpclust_dask.search.sharded.rounds import SharedClustering
from lpclust_dask.search.sharded.search import search
from lpclust_dask.search.sharded.swaps import polished
from lpclust_dask.spec import Spec
from lpclust_dask.summary.coreset import Coreset, merge_and_reduce
from lpclust_dask.summary.state import Facts, SummaryState, merge
from lpclust_dask.summary.survey import Survey


class ShardedCoreset:
    """The rows of some shards, dealt into regions for the rising `ks`.

    Its `sample` is a summary that serves the ks up to `small_k`, and its `facts` are those of the whole.
    """

    def __init__(
        self,
        executor: Executor,
        shards: list[Held[SummaryState]],
        described: list[Facts],
        small_k: int,
        ks: Sequence[int],
        objective: Objective,
    ) -> None:
        """This empties `shards`, so that they can be freed."""
        spec = described[0].spec
        counts = [shard.coreset_rows for shard in described]
        rows = sum(counts)
        cell_count = layout.cell_count(ks)
        sample_spec = layout.sample_spec(spec, small_k, cell_count)
        shares = [count / rows for count in counts]
        self.sample = executor.call(merge, executor.map(_sampled, shards, sample_spec, shares))
        self.facts = executor.call(
            _of_whole, self.sample, spec, rows, sum(one.coreset_bytes for one in described)
        )
        self._executor = executor
        self.ks = ks
        self._d = described[0].schema.d
        self._objective = objective
        self._survey = executor.call(_survey, self.sample)
        self._cells = executor.call_on_threads(_cells, None, self.sample, objective, cell_count)
        coresets = _coresets(executor, shards, counts, layout.most_rows_in_a_shard(self._d))
        shards.clear()
        region_count = layout.region_count(rows, self._d)
        held_rows = rows_to_hold_out(rows, ks[-1])
        self._regions = deal(executor, coresets, self._cells, region_count, held_rows, spec.seed)

    def solve(self, on_share: OnShare) -> tuple[list[Held[Point]], dict[int, Held[Array]]]:
        """Return the points, and the centres at each k. One k is priced while the next one grows."""
        return self._priced(search(self._executor, self._regions, self._cells, self.ks, self._d, on_share))

    def refit(
        self, start: Held[Centres], on_share: OnShare
    ) -> tuple[list[Held[Point]], dict[int, Held[Array]]]:
        """The same for the one k, which is reached from these centres."""
        executor = self._executor
        (k,) = self.ks
        matrix = executor.call(_as_matrix, start, self._d)
        shared, idle = refit(executor, self._regions, self._cells, matrix, k, on_share)
        (point,), centres = self._priced([shared])
        return [executor.call(_with_idle, point, idle)], centres

    def _priced(self, found: Iterable[SharedClustering]) -> tuple[list[Held[Point]], dict[int, Held[Array]]]:
        points = {}
        centres = {}
        for k, shared in zip(self.ks, found, strict=True):
            shared = polished(shared, self._objective)
            points[k], centres[k] = point_and_centres(shared, self._cells, self._survey, self.facts, k)
        return list(points.values()), centres


def _of_whole(sample: SummaryState, spec: Spec, coreset_rows: int, coreset_bytes: int) -> Facts:
    facts = sample.facts
    nbytes = facts.nbytes - facts.coreset_bytes + coreset_bytes
    return facts._replace(spec=spec, nbytes=nbytes, coreset_rows=coreset_rows, coreset_bytes=coreset_bytes)


def _with_idle(point: Point, idle: Array) -> Point:
    return replace(point, idle=tuple(idle.tolist()))


def _sampled(shard: SummaryState, spec: Spec, share: float) -> SummaryState:
    size = max(math.floor(share * spec.coreset_size), min(layout.FEWEST_SAMPLED_ROWS, spec.coreset_size))
    own = replace(spec, coreset_size=size, k_max=min(spec.k_max, size))
    coreset = merge_and_reduce([shard.coreset], own, shard.schema.d)
    return replace(shard, spec=spec, coreset=coreset, share=1.0)


def _cells(pool: ThreadPool, _: OnShare, sample: SummaryState, objective: Objective, count: int) -> Cells:
    spec = replace(sample.spec, k_max=count, coreset_size=ROWS_A_CELL * count)
    coreset = merge_and_reduce([sample.coreset], spec, sample.schema.d)
    return find_cells(coreset, objective, count, spec.seed, pool)


def _as_matrix(centres: Centres, d: int) -> Array:
    return as_dense(centres.matrix(d))


def _survey(sample: SummaryState) -> Survey | None:
    return sample.survey


def _coresets(
    executor: Executor, shards: list[Held[SummaryState]], counts: list[int], most_rows: int
) -> list[Held[Coreset]]:
    """A shard that is too large for a task, as a whole summary may be, is cut up."""
    coresets = []
    for shard, count in zip(shards, counts, strict=True):
        if count:
            parts = math.ceil(count / most_rows)
            coresets += executor.map(_some_rows, shard, blocks(count, math.ceil(count / parts)))
    return coresets


def _some_rows(shard: SummaryState, rows: slice) -> Coreset:
    return shard.coreset.take(rows)
