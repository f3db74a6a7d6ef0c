"""Move centres between regions: drop some that are hardly missed, and split as many clusters that gain more.

A cluster that a border cut in two has a centre too many, and so another has one too few. The new half of a
split cluster takes the number of a dropped one. An empty cluster is dropped first, so swapping refills it.
"""

from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.objective import K_MEANS, Objective
from lpclust_dask.geometry.screening import NONE
from lpclust_dask.search.bisection import Cuts, bisect
from lpclust_dask.search.candidates import add_siblings
from lpclust_dask.search.clustering import ROUNDING
from lpclust_dask.search.effort import REGION_POWER_ITERATIONS
from lpclust_dask.search.sharded.regions import Region
from lpclust_dask.search.sharded.rounds import Members, Part, SharedCentres, SharedClustering
from lpclust_dask.search.split_merge import best_splits, droppable, losses


class _Offer(NamedTuple):
    """What one region knows of the clusters that have rows in it."""

    cost: float
    clusters: Array
    sizes: Array
    losses: Array
    heirs: Array  # a cluster that would take some of the rows
    gains: Array


class _Appraisal(NamedTuple):
    offer: _Offer
    members: Members
    bounds: Array
    sides: Array


class _Plan(NamedTuple):
    k: int
    dropped: Array
    split: Array
    splitters: Array  # the region whose cut each split follows
    profit: float  # as a share of the cost


def swapped(shared: SharedClustering) -> tuple[SharedClustering, float]:
    """Make the swaps that gain. Also return the share of the cost that they are expected to save."""
    executor = shared.executor
    appraisals = executor.map(_appraised, shared.regions, shared.members, shared.centres)
    plan = executor.call(_planned, executor.map(_offer, appraisals), shared.k)
    members = executor.map(_swapped, appraisals, list(range(len(appraisals))), plan)
    return shared.with_members(members), executor.fetch(executor.call(_profit, plan))


def filled(shared: SharedClustering, k: int) -> SharedClustering:
    """Split the clusters that gain most, until k have rows. Each split is a swap for one that has none."""
    executor = shared.executor
    objective = shared.objective
    while (count := executor.fetch(executor.call(_count_with_rows, shared.centres))) < k:
        means = shared if objective == K_MEANS else shared.restated(K_MEANS)
        appraisals = executor.map(_appraised, shared.regions, shared.members, means.centres)
        held_plan = executor.call(_splits_planned, executor.map(_offer, appraisals), shared.k, k)
        plan = executor.fetch(held_plan)
        members = executor.map(_swapped, appraisals, list(range(len(appraisals))), held_plan)
        shared = SharedClustering.of(executor, shared.regions, plan.k, members, objective)
        if executor.fetch(executor.call(_count_with_rows, shared.centres)) <= count:  # the rows are too alike
            break
    return shared


def polished(shared: SharedClustering, objective: Objective) -> SharedClustering:
    """Return the clustering under the objective that k-means has stood in for."""
    return shared if objective == shared.objective else filled(shared.restated(objective).refined(), shared.k)


def _count_with_rows(centres: SharedCentres) -> int:
    return int(np.count_nonzero(centres.sizes))


def _appraised(region: Region, members: Members, centres: SharedCentres) -> _Appraisal:
    part = Part(region, members, centres)
    cuts = _or_parted_from_the_rest(part, bisect(part, REGION_POWER_ITERATIONS, region.generator(part.k)))
    heirs = np.full(part.k, NONE)
    heirs[part.labels] = part.among_all(part.runners_up().labels)  # any one row speaks for its cluster
    by_cluster = part.clusters, part.own_sizes, losses(part), heirs, cuts.gains
    offer = _Offer(part.cost, *(values[part.own_sizes > 0] for values in by_cluster))
    return _Appraisal(offer, part.members, part.bounds, cuts.sides)


def _or_parted_from_the_rest(part: Part, cuts: Cuts) -> Cuts:
    """Where it gains more, cut between a cluster's rows in this region and those elsewhere."""
    elsewhere = part.sizes - part.own_sizes
    is_divided = (part.own_sizes > 0) & (elsewhere > ROUNDING * part.sizes)
    offsets = part.problem.best_centres(part.labels, part.centres, is_divided) - part.centres
    factors = np.divide(part.own_sizes * part.sizes, elsewhere, out=np.zeros(part.k), where=is_divided)
    gains = factors * np.einsum("ij,ij->i", offsets, offsets)
    is_better = gains > cuts.gains
    return Cuts(cuts.sides | is_better[part.labels], np.maximum(gains, cuts.gains))


def _offer(appraisal: _Appraisal) -> _Offer:
    return appraisal.offer


def _planned(offers: list[_Offer], k: int) -> _Plan:
    """A cluster's heir is that of its largest part."""
    lost = np.zeros(k)
    largest = np.zeros(k)
    heirs = np.full(k, NONE)
    for offer in offers:
        clusters = offer.clusters
        lost[clusters] += offer.losses
        is_larger = offer.sizes > largest[clusters]
        largest[clusters[is_larger]] = offer.sizes[is_larger]
        heirs[clusters[is_larger]] = offer.heirs[is_larger]
    gains, splitters = _best_cuts(offers, k)
    lost = np.maximum(lost, 0)
    dropped, split = _pairs(np.lexsort((largest, lost)), lost, heirs, gains)
    cost = sum(offer.cost for offer in offers)
    profit = float((gains[split] - lost[dropped]).sum())
    return _Plan(k, dropped, split, splitters[split], profit / cost if cost else 0.0)


def _splits_planned(offers: list[_Offer], k: int, wanted: int) -> _Plan:
    """Of k numbers, some may be free. Further ones are added as needed."""
    gains, splitters = _best_cuts(offers, k)
    free = np.setdiff1d(np.arange(wanted), np.concatenate([offer.clusters for offer in offers]))
    split = best_splits(gains, len(free))
    taken = free[: len(split)]
    return _Plan(int(taken.max(initial=k - 1)) + 1, taken, split, splitters[split], 0.0)


def _best_cuts(offers: list[_Offer], k: int) -> tuple[Array, Array]:
    """Return what each cluster's best cut gains, and the region that offers it."""
    gains = np.zeros(k)
    splitters = np.zeros(k, int)
    for number, offer in enumerate(offers):
        is_better = offer.gains > gains[offer.clusters]
        gains[offer.clusters[is_better]] = offer.gains[is_better]
        splitters[offer.clusters[is_better]] = number
    return gains, splitters


def _pairs(order: Array, lost: Array, heirs: Array, gains: Array) -> tuple[Array, Array]:
    """Return clusters to drop, in this order, and one to split for each."""
    pairs: dict[int, int] = {}
    spared: set[int] = set()
    by_gain = iter(np.argsort(-gains, kind="stable").tolist())
    for cluster in droppable(order, heirs.item, spared):
        best = next((other for other in by_gain if other != cluster and other not in pairs), None)
        if best is None or gains[best] <= lost[cluster]:
            break
        pairs[cluster] = best
        spared.add(best)
    return np.fromiter(pairs, np.int32), np.fromiter(pairs.values(), np.int32)


def _profit(plan: _Plan) -> float:
    return plan.profit


def _swapped(appraisal: _Appraisal, region: int, plan: _Plan) -> Members:
    labels, candidates = appraisal.members
    is_gone = np.zeros(plan.k + 1, bool)
    is_gone[plan.dropped] = True
    is_gone[NONE] = True
    candidates = np.where(is_gone[candidates], np.int32(NONE), candidates)
    bounds = np.where(candidates == NONE, np.inf, appraisal.bounds)

    siblings = np.full(plan.k + 1, NONE, np.int32)
    siblings[plan.split] = plan.dropped
    siblings[plan.dropped] = plan.split
    is_split_here = np.zeros(plan.k, bool)
    is_split_here[plan.split[plan.splitters == region]] = True
    moved = np.where(appraisal.sides & is_split_here[labels], siblings[labels], labels)

    # A row that has no candidate left stays under the dropped number, until it finds new ones.
    orphans = np.flatnonzero(is_gone[labels] & (candidates != NONE).any(axis=1))
    places = bounds[orphans].argmin(axis=1)
    moved[orphans] = candidates[orphans, places]
    candidates[orphans, places] = NONE
    bounds[orphans, places] = np.inf
    add_siblings(moved, siblings, candidates, bounds)
    return Members(moved, candidates)
