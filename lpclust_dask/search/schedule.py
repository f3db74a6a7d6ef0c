"""The search: how a clustering is reached for each k that is wanted.

One clustering grows by bisecting, on a sample that grows with it. It settles at the largest k of each run of
nearby ks. The run is reached by dropping centres, from a little above that k: a clustering that has only
grown is worse, so the curve would have a step between runs. Swaps then improve the run, as far as the effort
allows. A small problem is the case in which every sample is all of the rows.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.search.candidates import CANDIDATES, nearest_centres
from lpclust_dask.search.clustering import Clustering
from lpclust_dask.search.effort import (
    BRIEF,
    CLOSE_LOOK,
    FEWEST_ROWS,
    MERGED_GROUPS,
    NEARBY,
    NEARLY,
    OVERSHOOT,
    REFIT_STEPS,
    ROWS_TO_GROW,
    ROWS_TO_SETTLE,
    SETTLING_TOLERANCE,
    SURPRISE,
    WORTH_REFITTING,
    effort_for,
    is_one_k_affordable,
)
from lpclust_dask.search.local_search import refine
from lpclust_dask.search.mergers import best_mergers
from lpclust_dask.search.narrowing import is_worth_narrowing, narrowed
from lpclust_dask.search.samples import Samples
from lpclust_dask.search.split_merge import grow, grown_in_stages, resized, shrink
from lpclust_dask.search.swaps import RandomSwaps, has_idle_centre, make_sure_swaps

_RUNNERS_UP = 2  # candidates for a row that will not move; they show its second nearest centre


class Found(NamedTuple):
    k: int  # that was wanted; the clustering has fewer if its rows are too alike to part
    clustering: Clustering  # of all rows
    unfitted_costs: Array  # of the rows, before those that were held out had any say in the centres


class Search:
    """Finds clusterings of the samples' rows for the rising `ks`. It may `start` from given centres."""

    def __init__(self, samples: Samples, ks: Sequence[int], seed: int, start: Array | None = None) -> None:
        self._ks = ks
        self._seed = seed
        self._rng = np.random.default_rng([seed, 1])
        self._effort = effort_for(len(samples.whole), samples.whole.points.shape[1], ks)
        self._true = samples
        # A quicker objective or fewer columns may serve the search, whose results are then polished.
        self._searched = _under_stand_in(samples)
        if start is None and is_worth_narrowing(samples, ks[-1]):
            self._searched = narrowed(self._searched, self._rng)
        self._problem = self._searched.first(samples.searchable)
        self._start = self._problem.points[:1] if start is None else start
        self._mergers: dict[int, Array] = {}

    def runs(self) -> Iterator[Iterator[Found]]:
        """Each run is solved as it is read, largest k first, and any thread may read it."""
        waiting = []
        needs_mergers = self._effort.swap_rounds > 0
        for top, ks in self._tops():
            waiting.append(self._run(top, ks))
            if needs_mergers and (top.k >= MERGED_GROUPS or ks[-1] == self._ks[-1]):
                self._mergers = best_mergers(shrink(top, MERGED_GROUPS))
                needs_mergers = False
            if not needs_mergers:
                yield from waiting
                waiting.clear()

    def refit(self) -> Found:
        """Return the clustering at the largest k that the start leads to, without a search by swaps."""
        k = self._ks[-1]
        clustering = grow(Clustering.around(self._problem, self._start), k, self._rng)
        if self._problem is self._searched.whole:  # no row is held out
            steps = self._effort.settling_steps
            return self._finished(k, refine(clustering, steps, SETTLING_TOLERANCE), steps, self._rng)
        return self._finished(k, self._refined_while_it_holds_out(clustering), 0, self._rng)

    def _refined_while_it_holds_out(self, clustering: Clustering) -> Clustering:
        """A step that the held-out rows do not gain by only fits the sample, and would change labels."""
        whole = self._searched.whole
        held = slice(len(self._problem), None)

        def held_out_cost(centres: Array) -> float:
            return float(whole.weights[held] @ nearest_centres(whole, whole.points[held], centres, 1).costs)

        cost = held_out_cost(clustering.centres)
        for _ in range(self._effort.settling_steps):
            trial = refine(clustering.copy(), REFIT_STEPS, tolerance=0)
            trial_cost = held_out_cost(trial.centres)
            if trial_cost >= cost * (1 - WORTH_REFITTING):
                break
            clustering = trial
            cost = trial_cost
        return clustering

    def roughly(self) -> Clustering:
        """Return a clustering of all rows that has only been grown, to the largest k."""
        clustering = self._on_sample(self._start, ROWS_TO_GROW * len(self._start))
        return self._with_rows(self._grown(clustering, self._ks[-1]), len(self._problem))

    def _tops(self) -> Iterator[tuple[Clustering, list[int]]]:
        """Grow to the largest k of each run."""
        clustering = self._on_sample(self._start, ROWS_TO_GROW * len(self._start))
        for ks in _cut_into_runs(self._ks, self._effort.span):
            clustering = self._settled(self._grown(clustering, ks[-1]), ks[-1])
            yield clustering.copy(), ks

    def _grown(self, clustering: Clustering, k: int) -> Clustering:
        def grow_to(smaller: Clustering, goal: int) -> Clustering:
            return grow(self._with_rows(smaller, ROWS_TO_GROW * goal), goal, self._rng)

        clustering = grown_in_stages(clustering, k, grow_to)
        if clustering.k < k and clustering.problem is not self._problem:  # the sample's rows are too alike
            return grown_in_stages(Clustering.around(self._problem, clustering.centres), k, grow_to)
        return clustering

    def _settled(self, clustering: Clustering, k: int) -> Clustering:
        rows = min(ROWS_TO_SETTLE * k, len(self._problem))
        looks_closely = rows * self._problem.points.shape[1] <= CLOSE_LOOK
        if not looks_closely:
            clustering = make_sure_swaps(clustering, self._rng)
        clustering = resized(self._with_rows(clustering, rows), k, self._rng)
        refine(clustering, self._effort.settling_steps, SETTLING_TOLERANCE)
        return make_sure_swaps(clustering, self._rng) if looks_closely else clustering

    def _run(self, top: Clustering, ks: Sequence[int]) -> Iterator[Found]:
        rng = np.random.default_rng([self._seed, 2, ks[0]])
        if not self._effort.swap_rounds and is_one_k_affordable(len(top.labels), top.centres.shape[1], top.k):
            top = RandomSwaps({top.k: top}, BRIEF, rng).run()[top.k]
        if len(ks) > 1 and top.problem is not self._problem:  # once, and not again for each k
            top = _refitted(top.extended(self._problem, CANDIDATES), top.cost, rng)
        if self._effort.span < math.inf:  # or else the swaps even out all ks
            top = grow(top, math.ceil(OVERSHOOT * top.k), rng)
        found: Iterable[tuple[int, Clustering]] = _descent(top, ks, rng)
        problem = top.problem
        del top  # or it would take memory all the way down
        if self._effort.swap_rounds:
            swaps = RandomSwaps(dict(found), self._effort, rng)
            for k in ks:
                if k > 1 and k in self._mergers:
                    swaps.offer(Clustering.around(problem, self._mergers[k]))
            found = swaps.run().items()
        for k, clustering in found:
            yield self._finished(k, clustering, self._effort.final_steps, rng)

    def _finished(self, k: int, clustering: Clustering, steps: int, rng: np.random.Generator) -> Found:
        """Return the clustering of all rows, in all columns and under the true objective.

        It takes so many `steps` once the held-out rows have joined.
        """
        if self._searched is not self._true:
            clustering = refine(clustering.restated(self._true.first(len(clustering.labels))))
        unfitted_costs = clustering.costs
        if len(clustering.labels) < len(self._true.whole):
            wide = clustering.extended(self._true.whole, CANDIDATES if steps else _RUNNERS_UP)
            unfitted_costs = wide.costs.copy()
            clustering = refine(_refitted(wide, clustering.cost, rng), steps, SETTLING_TOLERANCE)
        if has_idle_centre(clustering):
            clustering = make_sure_swaps(clustering, rng)
        return Found(k, grow(clustering, k, rng), unfitted_costs)

    def _with_rows(self, clustering: Clustering, rows: int) -> Clustering:
        """Return the clustering on a sample of about so many rows, unless it has those."""
        if clustering.problem is self._problem or len(clustering.labels) >= NEARLY * rows:
            return clustering
        return self._on_sample(clustering.centres, rows)

    def _on_sample(self, centres: Array, rows: int) -> Clustering:
        rows = max(rows, FEWEST_ROWS)
        is_all = rows > NEARLY * len(self._problem)
        return Clustering.around(self._problem if is_all else self._searched.first(rows), centres)


def _under_stand_in(samples: Samples) -> Samples:
    objective = samples.whole.objective
    if objective.stand_in == objective:
        return samples
    return replace(samples, whole=replace(samples.whole, objective=objective.stand_in))


def _cut_into_runs(ks: Sequence[int], span: float) -> list[list[int]]:
    """Cut rising ks at each gap, and wherever a run would span too much."""
    runs = [[ks[0]]]
    for k in ks[1:]:
        run = runs[-1]
        if k > max(NEARBY * run[-1], run[-1] + 1) or k > span * run[0]:
            runs.append([k])
        else:
            run.append(k)
    return runs


def _descent(
    clustering: Clustering, ks: Sequence[int], rng: np.random.Generator
) -> Iterator[tuple[int, Clustering]]:
    for k in reversed(ks):
        clustering = refine(resized(clustering, k, rng), tolerance=SETTLING_TOLERANCE)
        yield k, clustering


def _refitted(extended: Clustering, sample_cost: float, rng: np.random.Generator) -> Clustering:
    """Fit the centres to the rows that have just joined, and look again if the sample missed something."""
    extended.refit()
    if extended.cost > SURPRISE * sample_cost:
        return make_sure_swaps(refine(extended), rng)
    return extended
