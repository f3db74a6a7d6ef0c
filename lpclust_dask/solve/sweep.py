"""The final stage, as a few pure steps that threads run side by side.

The steps and their seeds are fixed, so the curve does not depend on how many cores run them.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.sketch.interface import Estimate
from lpclust_dask.solve.bounds import optimism, spread
from lpclust_dask.solve.clustering import Clustering
from lpclust_dask.solve.enumerate import best_partitions, subsets
from lpclust_dask.solve.report import Priced, Report, report
from lpclust_dask.solve.search import Found, search
from lpclust_dask.solve.silhouette import silhouette
from lpclust_dask.solve.space import Space, search_space
from lpclust_dask.solve.suggest import LOOK_AHEAD
from lpclust_dask.summary.coreset import Coreset
from lpclust_dask.summary.digest import Digest

MAX_EXHAUSTIVE_ROWS = 16
_ENUMERATED_ROWS = 14  # without being asked, where the answer is then exact
_ENUMERATED_SKETCHED_ROWS = 8
_SEARCHES = 2
_PRICING_TASKS = 2
_SUBSETS_AT_ONCE = 1024


class Problem(NamedTuple):
    digest: Digest
    k_top: int  # partitions are needed up to here; from the number of distinct rows on, the cost is 0
    enumerated: bool
    space: Space

    def generator(self, *step: int) -> np.random.Generator:
        return np.random.default_rng([self.digest.spec.seed, *step])


def sweep(digest: Digest, ks: Sequence[int], solver: str, pool: Executor) -> Report:
    linear = pool.submit(digest.linear_cost)
    problem = prepare(digest, max(ks) + LOOK_AHEAD, solver)
    lanes = pool.map(partial(find, problem), range(_SEARCHES))
    halves = pool.map(partial(cross_fit, problem, max(ks)), range(2))
    shares = pool.map(partial(price, problem, list(lanes)), range(_PRICING_TASKS))
    return assemble(problem, list(shares), list(halves), linear.result(), ks)


def check_enumerable(coreset: Coreset) -> None:
    if len(coreset) > MAX_EXHAUSTIVE_ROWS:
        raise InputError(
            f"the exhaustive solver takes at most {MAX_EXHAUSTIVE_ROWS} distinct rows, and there are more; "
            f"use --solver auto, or enumerate a sample with --coreset-size {MAX_EXHAUSTIVE_ROWS}"
        )


def prepare(digest: Digest, k_top: int, solver: str) -> Problem:
    spec, coreset, sketch = digest.spec, digest.coreset, digest.sketch
    if solver == "exhaustive":
        check_enumerable(coreset)
    few = len(coreset) <= (_ENUMERATED_ROWS if sketch.keeps_columns else _ENUMERATED_SKETCHED_ROWS)
    coordinates, rng = sketch.search_space(coreset.slots), np.random.default_rng(spec.seed)
    space = search_space(coordinates, coreset.weights, spec.p, spec.anchors, k_top, rng)
    return Problem(digest, max(1, min(k_top, len(coreset) - 1)), few or solver == "exhaustive", space)


def find(problem: Problem, lane: int) -> list[Found]:
    """Return a partition for each k up to k_top. Each lane searches in its own way."""
    if not problem.enumerated:
        return search(problem.space, problem.k_top, problem.generator(1, lane))
    if lane > 0:
        return []
    members = subsets(len(problem.digest.coreset))[1:]
    batches = np.split(members.astype(np.int32) - 1, range(_SUBSETS_AT_ONCE, len(members), _SUBSETS_AT_ONCE))
    costs = [0.0, *(estimate.cost for batch in batches for estimate in _estimates(problem, batch))]
    return [Found(0.0, labels) for labels in best_partitions(np.array(costs), problem.k_top)]


def cross_fit(problem: Problem, k_last: int, half: int) -> Array:
    """Return one half's measure of the optimism, for each k up to k_top. Past k_last it is not needed."""
    variances, count = problem.digest.coreset.variances, min(k_last, problem.k_top)
    found = np.zeros(problem.k_top)
    if variances.any():
        found[:count] = optimism(problem.space, variances, count, half, problem.generator(2))
    return found


def price(problem: Problem, searches: Sequence[list[Found]], share: int) -> dict[int, Priced]:
    """Polish and price the best partition for one share of the ks."""
    ks, p = range(1 + share, problem.k_top + 1, _PRICING_TASKS), problem.digest.spec.p
    space, partitions, spreads, silhouettes = problem.space.with_p(p), [], [], {}
    for k in ks:
        best = min((found[k - 1] for found in searches if found), key=lambda found: found.cost)
        clustering = Clustering(space, best.labels, k)
        if not problem.enumerated:
            clustering.refine(*((20, 1e-5) if p == problem.space.p else (8, 5e-4)))
        partitions.append(clustering.labels)
        spreads.append(spread(clustering, problem.digest.coreset.variances))
        if k > 1:
            silhouettes[k] = silhouette(clustering.costs, clustering.runners_up()[1], space.weights, p)
    estimates = _estimates(problem, np.array(partitions)) if ks else []
    priced = zip(ks, map(Priced, partitions, estimates, spreads), strict=True)
    return {k: found._replace(silhouette=silhouettes.get(k)) for k, found in priced}


def assemble(
    problem: Problem,
    shares: Sequence[dict[int, Priced]],
    halves: Sequence[Array],
    linear: Estimate,
    ks: Sequence[int],
) -> Report:
    by_k = {k: found for share in shares for k, found in share.items()}
    gains = np.maximum(np.mean(halves, axis=0), 0).tolist()
    overfit = problem.digest.sketch.overfit
    priced = [by_k[k]._replace(optimism=gain, overfit=(k - 1) * overfit) for k, gain in enumerate(gains, 1)]
    return report(problem.digest, priced, problem.enumerated, linear, ks, problem.space.points)


def _estimates(problem: Problem, partitions: Array) -> list[Estimate]:
    coreset = problem.digest.coreset
    slots = coreset.slots.astype(np.float64) if problem.enumerated else coreset.slots
    return problem.digest.sketch.price(slots, coreset.weights, partitions)
