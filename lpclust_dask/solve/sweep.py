"""The final stage: find a partition of the coreset for each k, and price it.

Its steps and their seeds are fixed, so the curve does not depend on how many cores run them.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.sketch.interface import Estimate
from lpclust_dask.solve import small_sample
from lpclust_dask.solve.bounds import HeldOut, optimism, spread
from lpclust_dask.solve.clustering import Clustering
from lpclust_dask.solve.crew import Crew
from lpclust_dask.solve.enumerate import best_partitions, subsets
from lpclust_dask.solve.narrowing import is_worth_narrowing, narrowed
from lpclust_dask.solve.report import Priced, Report, report
from lpclust_dask.solve.search import Found, affordable_rounds, affordable_top, search
from lpclust_dask.solve.silhouette import Probe, silhouette
from lpclust_dask.solve.space import Space, search_space
from lpclust_dask.solve.strides import Strides
from lpclust_dask.solve.suggest import LOOK_AHEAD
from lpclust_dask.summary.coreset import Coreset
from lpclust_dask.summary.state import SummaryState

MAX_EXHAUSTIVE_ROWS = 16
_ENUMERATED_ROWS = 14  # without being asked, where the answer is then exact
_ENUMERATED_SKETCHED_ROWS = 8
_LADDER_TOP, _LADDER_WORK = 32, 1.5e8  # within either, the ladder goes all the way
_SEARCHES = 2
# Steps and tolerance: where the search ran, after a narrowed search, and at another p than the search's.
_POLISH, _POLISH_WIDENED, _POLISH_ELSEWHERE = (20, 1e-5), (2, 3e-4), (8, 5e-4)
_WORK_AT_ANY_K = 100  # for progress, beside a unit for each centre
_WORTH_SHOWING = 5e7  # rows x columns x k; a smaller search is over in a second or two
_PRICED_AT_ONCE = 16
_SUBSETS_AT_ONCE = 1024

OnWork = Callable[[int, int], None]  # units of work done, and in all


class Problem(NamedTuple):
    summary: SummaryState
    space: Space
    crew: Crew
    on_work: OnWork

    def generator(self, *step: int) -> np.random.Generator:
        return np.random.default_rng([self.summary.spec.seed, *step])


class Partition(NamedTuple):
    labels: Array
    spread: float = 0.0
    optimism: float = 0.0
    silhouette: float | None = None


def sweep(summary: SummaryState, ks: Sequence[int], solver: str, crew: Crew, on_work: OnWork) -> Report:
    spec, coreset, sketch = summary.spec, summary.coreset, summary.sketch
    if solver == "exhaustive":
        check_enumerable(coreset)
    few = len(coreset) <= (_ENUMERATED_ROWS if sketch.keeps_columns else _ENUMERATED_SKETCHED_ROWS)
    enumerated = few or solver == "exhaustive"
    # From the number of its rows on, the coreset needs no search.
    top = max(1, min(max(ks) + LOOK_AHEAD, len(coreset) - 1))
    coordinates, rng = sketch.search_coordinates(coreset.points), np.random.default_rng(spec.seed)
    problem = Problem(
        summary, search_space(coordinates, coreset.weights, spec.p, spec.anchors, top, rng), crew, on_work
    )
    if enumerated:
        find = partial(_by_enumeration, problem, top, max(ks))
    elif max(ks) <= _LADDER_TOP or top <= affordable_top(problem.space, _LADDER_WORK):
        find = partial(_by_ladder, problem, top, max(ks))
    else:
        beyond = range(max(ks), top + 1) if max(ks) - 1 in ks else ()
        find = partial(_by_strides, problem, sorted(k for k in {1, *ks, *beyond} if k <= top))
    found, linear = crew.run(find, summary.linear_cost)
    priced = _priced(problem, found, enumerated)
    if len(coreset) <= max(ks) + LOOK_AHEAD:
        apart = Priced(np.arange(len(coreset), dtype=np.int32), Estimate(0.0, 0.0), silhouette=1.0)
        priced.setdefault(len(coreset), apart)
    priced |= _with_few_rows_a_centre(problem, priced)
    return report(summary, priced, enumerated, linear, ks, problem.space.points)


def check_enumerable(coreset: Coreset) -> None:
    if len(coreset) > MAX_EXHAUSTIVE_ROWS:
        raise InputError(
            f"the exhaustive solver takes at most {MAX_EXHAUSTIVE_ROWS} distinct rows, and there are more; "
            f"use --solver auto, or enumerate a sample with --coreset-size {MAX_EXHAUSTIVE_ROWS}"
        )


def _by_enumeration(problem: Problem, top: int, last: int) -> dict[int, Partition]:
    members = subsets(len(problem.summary.coreset))[1:]
    batches = np.split(members.astype(np.int32) - 1, range(_SUBSETS_AT_ONCE, len(members), _SUBSETS_AT_ONCE))
    costs = [0.0, *(one.cost for batch in batches for one in _estimates(problem.summary, batch, True))]
    space = problem.space.with_p(problem.summary.spec.p)
    gains = np.mean([_cross_fit(problem, top, last, half) for half in range(2)], axis=0)
    return {
        k: _described(problem, Clustering(space, labels, k), gains[k - 1])
        for k, labels in enumerate(best_partitions(np.array(costs), top), start=1)
    }


def _by_ladder(problem: Problem, top: int, last: int) -> dict[int, Partition]:
    """Search twice, cross-fit, and polish the better partition for each k, in all columns at the true p."""
    summary, space, crew, on_work = problem
    narrow, rounds = is_worth_narrowing(space, summary.coreset.variances, top), affordable_rounds(space, top)

    def searches() -> list[list[Found]]:
        searched = narrowed(space, problem.generator(6)) if narrow else space
        return crew.map(
            lambda lane: search(searched, top, rounds, problem.generator(1, lane)), range(_SEARCHES)
        )

    if space.points.size * top <= _WORTH_SHOWING:
        on_work = _silently
    on_work(0, 2)
    lanes, *halves = crew.run(searches, *(partial(_cross_fit, problem, top, last, half) for half in range(2)))
    on_work(1, 2)
    gains, true_space = np.mean(halves, axis=0), space.with_p(summary.spec.p)
    polish = _POLISH_ELSEWHERE if true_space is not space else _POLISH_WIDENED if narrow else _POLISH

    def polished(k: int) -> Partition:
        best = min((found[k - 1] for found in lanes), key=lambda found: found.cost)
        return _described(problem, Clustering(true_space, best.labels, k).refine(*polish), gains[k - 1])

    found = dict(enumerate(crew.map(polished, range(1, top + 1)), start=1))
    on_work(2, 2)
    return found


def _silently(done: int, total: int) -> None:
    pass


def _described(problem: Problem, clustering: Clustering, gain: float) -> Partition:
    space, costs = clustering.space, clustering.costs
    shape = (
        silhouette(costs, clustering.runners_up()[1], space.weights, space.p) if clustering.k > 1 else None
    )
    return Partition(
        clustering.labels,
        spread(space, costs, problem.summary.coreset.variances),
        max(0.0, float(gain)),
        shape,
    )


def _cross_fit(problem: Problem, top: int, last: int, half: int) -> Array:
    """Return one half's measure of the optimism, for each k up to top. Past `last` it is not needed."""
    variances, count = problem.summary.coreset.variances, min(last, top)
    found = np.zeros(top)
    if variances.any():
        found[:count] = optimism(problem.space, variances, count, half, problem.generator(2))
    return found


def _by_strides(problem: Problem, ks: Sequence[int]) -> dict[int, Partition]:
    (summary, space, crew, on_work), found = problem, {}
    p, variances = summary.spec.p, summary.coreset.variances
    held, probe = HeldOut(space, variances, problem.generator(3)), Probe(space, p, problem.generator(5), crew)
    done, total = 0, sum(ks) + _WORK_AT_ANY_K * len(ks)
    on_work(done, total)
    for k, labels, costs, centres in Strides(space, p, held.rows, problem.generator(4), crew).partitions(ks):
        gain, error = held.optimism(labels, costs)
        errors = math.hypot(spread(space, costs, variances), error)
        found[k] = Partition(labels.astype(np.uint16), errors, gain, probe.silhouette(centres))
        on_work(done := done + k + _WORK_AT_ANY_K, total)
    return found


def _priced(problem: Problem, found: dict[int, Partition], precise: bool) -> dict[int, Priced]:
    ks, overfit = sorted(found), problem.summary.sketch.overfit
    tasks = max(2, math.ceil(len(ks) / _PRICED_AT_ONCE))

    def price(share: list[int]) -> dict[int, Priced]:
        estimates = _estimates(problem.summary, np.array([found[k].labels for k in share], np.int32), precise)
        return {
            k: Priced(
                found[k].labels,
                estimate,
                found[k].spread,
                found[k].optimism,
                (k - 1) * overfit,
                found[k].silhouette,
            )
            for k, estimate in zip(share, estimates, strict=True)
        }

    shares = problem.crew.map(price, [ks[start::tasks] for start in range(min(tasks, len(ks)))])
    return {k: one for share in shares for k, one in share.items()}


def _with_few_rows_a_centre(problem: Problem, priced: dict[int, Priced]) -> dict[int, Priced]:
    """Return the partitions that the sample is too small for, with the optimism that this brings."""
    summary = problem.summary
    unseen = small_sample.unseen_shares(summary)
    ks = [k for k in priced if k > 1 and k * small_sample.ENOUGH_ROWS_A_CENTRE > len(unseen)]
    if not ks or not unseen.any():
        return {}
    space, cost_of_one = problem.space.with_p(summary.spec.p), priced[1].estimate.cost
    shares = {k: small_sample.optimism(space, unseen, priced[k].labels, problem.crew) for k in ks}
    return {k: priced[k]._replace(least_optimism=share * cost_of_one) for k, share in shares.items()}


def _estimates(summary: SummaryState, partitions: Array, precise: bool) -> list[Estimate]:
    slots = summary.coreset.points.astype(np.float64) if precise else summary.coreset.points
    return summary.sketch.estimate_costs(slots, summary.coreset.weights, partitions)
