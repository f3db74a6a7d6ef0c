"""Sensitivity sampling: the one routine that reduces weighted rows, at the leaves and at every merge.

Rows are grouped around anchors, which are a bicriteria solution: more centres than k, at a cost within
a constant factor of the best. A row's chance grows with its cost at its anchor and with the smallness of
its group, so far rows and rare clusters survive. Pivotal sampling then moves weight between like rows,
so the sample is unbiased and yet each group keeps its exact weight.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.geometry.allocation import empty, zeros
from lpclust_dask.geometry.jit import helper, kernel
from lpclust_dask.geometry.seeding import draw
from lpclust_dask.sketch.hashing import mix
from lpclust_dask.sketch.interface import RowMap

_PILOT_ROWS = 512
_ANCHOR_ROUNDS = 4
_MAX_ANCHORS = 64  # that any row is compared with at once, so that the work does not grow with k
_FIRST_ANCHORS = 32  # where there are to be more than that, in two levels
_WORTH_DIVIDING = 0.6  # of a group's cost: anchors of its own must leave less than this
_ROWS_PER_ANCHOR = 8  # at least, in a group that is divided
_PILOT_ROWS_PER_ANCHOR = 4
_GIVE_UP_AFTER = 2  # groups that were not worth dividing, if none has been
_SPARE_EVERY = 256  # one place in so many is left free, so that a sample is seldom too large
_GROUP_SHARE = 0.5  # the scores that groups get for their size alone, where the costs' add up to 1
_NO_COST = 1e-300  # the inverse of a smaller total could overflow
_BANDS = 128  # eighths of an octave, around the group's mean cost
_BAND_SHIFT = 49  # leaves the exponent of a float64 and three bits of its mantissa

# What is kept of a row that waits in pivotal sampling.
_ROW = 0  # its position
_HELD = 1  # the weight that it holds
_FULL = 2  # the weight at which it is done


class Sample(NamedTuple):
    rows: Array  # positions among the rows offered, rising
    weights: Array
    variances: Array


def sample(
    batches: Sequence[Array],
    weights: Array,
    variances: Array,
    *,
    size: int,
    anchors: int,
    metric: RowMap,
    merge_equal: bool,
    rng: np.random.Generator,
) -> Sample:
    """Reduce the rows of `batches` to at most `size`, each the true weight's unbiased stand-in.

    A weight's variance is relative to its square: 1 - P(the row was kept), over all steps so far.
    With `merge_equal`, a cost of 0 proves that a row equals its anchor, and such rows are merged
    without loss. `weights` and `variances` are overwritten.
    """
    if len(weights) <= size:
        return Sample(np.arange(len(weights)), weights, variances)
    groups, costs = grouped(batches, weights, anchors, metric, rng)
    count = int(groups.max()) + 1
    if merge_equal:
        _merge_into_anchors(groups, costs, weights, variances, count)
    scores, strata = sensitivities(groups, costs, weights, count)
    # A group's last row stays however light it is. Trying again would bias the sample, so it is made rare.
    wanted = size - count - size // _SPARE_EVERY
    while True:
        key = rng.integers(2**63, dtype=np.uint64)
        scale = _scale_for(scores, wanted, size)
        kept = _pivotal_sample(weights, scores, strata, count, scale, key)
        rows = np.flatnonzero(kept > 0)
        if len(rows) <= size:
            break
        wanted = max(1, wanted - (len(rows) - size))
    raised = kept[rows]
    chances = np.minimum(weights[rows] / raised, raised / weights[rows])
    return Sample(rows, raised, 1 - (1 - variances[rows]) * chances)


def gather(batches: Sequence[Array], rows: Array) -> Array:
    """Return the given rows, numbered across the batches and rising, with a single copy."""
    dtype = np.result_type(*{batch.dtype for batch in batches})
    gathered = np.empty((len(rows), *batches[0].shape[1:]), dtype)
    start = 0
    done = 0
    for batch in batches:
        mine = rows[done : rows.searchsorted(start + len(batch))] - start
        if batch.dtype == gathered.dtype:
            np.take(batch, mine, axis=0, out=gathered[done : done + len(mine)], mode="clip")
        else:
            gathered[done : done + len(mine)] = batch[mine]
        start += len(batch)
        done += len(mine)
    return gathered


def take(batches: Sequence[Rows], rows: Array) -> list[Rows]:
    """Return the given rows, numbered across the batches and rising, as one part for each batch."""
    ends = np.cumsum([batch.shape[0] for batch in batches])
    rows_by_batch = np.split(rows, np.searchsorted(rows, ends[:-1]))
    parts = []
    for batch, end, mine in zip(batches, ends, rows_by_batch, strict=True):
        is_whole = len(mine) == batch.shape[0] and (np.diff(mine) == 1).all()
        parts.append(batch if is_whole else batch[mine - end + batch.shape[0]])
    return parts


def grouped(
    batches: Sequence[Array], weights: Array, anchors: int, metric: RowMap, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return each row's group, of at most `anchors`, and its cost at that group's anchor."""
    if anchors <= _MAX_ANCHORS:
        return _anchored(batches, weights, anchors, metric, rng)
    groups, costs = _anchored(batches, weights, _FIRST_ANCHORS, metric, rng)
    _subdivide(batches, weights, groups, costs, anchors - _FIRST_ANCHORS, metric, rng)
    return groups, costs


def _anchored(
    batches: Sequence[Array], weights: Array, count: int, metric: RowMap, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return each row's anchor and its cost there.

    Anchors are seeded on a small pilot sample, which can miss a rare cluster. The missed rows then
    hold most of the cost, so a second pilot drawn by cost finds them, beside the groups found so far.
    """
    pilot_size = min(max(_PILOT_ROWS, _PILOT_ROWS_PER_ANCHOR * count), len(weights))
    rows = np.sort(rng.choice(len(weights), pilot_size, replace=False, shuffle=False))
    stands_for = weights[rows] * (len(weights) / pilot_size)
    total = np.inf
    groups = np.empty(len(weights), np.int32)
    costs = np.empty(len(weights))
    for _ in range(_ANCHOR_ROUNDS):
        anchors, pilot_costs = metric.seed(gather(batches, rows), stands_for, count, rng)
        expected = stands_for @ pilot_costs
        if expected > total / 2:
            break
        start = 0
        for nearest, costs_there in metric.group(batches, anchors):
            stop = start + len(nearest)
            groups[start:stop] = nearest
            costs[start:stop] = costs_there
            start = stop
        total = float(weights @ costs)
        if total <= 2 * expected:
            break
        masses = _pilot_masses(groups, costs, weights, total)
        rows = draw(masses, pilot_size, rng)
        stands_for = weights[rows] / masses[rows] * (masses.sum() / pilot_size)
    return groups, costs


def _pilot_masses(groups: Array, costs: Array, weights: Array, total_cost: float) -> Array:
    """Return masses of which half go by cost, a quarter by weight, and a quarter evenly to the groups."""
    totals = np.bincount(groups, weights)
    by_weight = 0.5 / weights.sum()
    by_group = 0.5 / np.count_nonzero(totals) / totals[groups]
    return weights * (costs / total_cost + by_weight + by_group)


def _subdivide(
    batches: Sequence[Array],
    weights: Array,
    groups: Array,
    costs: Array,
    anchors: int,
    metric: RowMap,
    rng: np.random.Generator,
) -> None:
    """Give the groups anchors of their own, costliest first, unless that leaves most of their cost.

    It pays where there are many tight clusters, among which a rare one would hide. In a cloud it does not.
    """
    count = _FIRST_ANCHORS
    masses = np.bincount(groups, weights * costs)
    failures = 0
    for group in np.argsort(-masses, kind="stable")[: np.count_nonzero(masses)]:
        rows = np.flatnonzero(groups == group)
        by_cost = 1 + int(anchors * masses[group] / masses.sum())
        wanted = min(_MAX_ANCHORS, len(rows) // _ROWS_PER_ANCHOR, by_cost)
        if wanted < 2:
            continue
        worthwhile = _WORTH_DIVIDING * masses[group]
        if _pilot_cost(batches, weights, rows, wanted, metric, rng) < worthwhile:
            inner, closer = _anchored([gather(batches, rows)], weights[rows], wanted, metric, rng)
            if weights[rows] @ closer < worthwhile:
                groups[rows] = np.where(inner > 0, count + inner - 1, group)
                costs[rows] = closer
                count += int(inner.max())
                continue
        failures += 1
        if failures == _GIVE_UP_AFTER and count == _FIRST_ANCHORS:
            return


def _pilot_cost(
    batches: Sequence[Array],
    weights: Array,
    rows: Array,
    count: int,
    metric: RowMap,
    rng: np.random.Generator,
) -> float:
    """Estimate what these rows would cost at anchors of their own. It reads low, and takes few of them."""
    pilot = np.sort(rng.choice(rows, min(_PILOT_ROWS, len(rows)), replace=False, shuffle=False))
    _, costs = metric.seed(gather(batches, pilot), weights[pilot], count, rng)
    return float(np.average(costs, weights=weights[pilot]) * weights[rows].sum())


def _scale_for(scores: Array, size: int, room: int) -> float:
    """Return the factor that makes scores, capped at 1, add up to `size`, unless there is room for all."""
    if np.count_nonzero(scores) <= room:
        return np.inf
    capped = 0
    while True:
        scale = (size - capped) / scores.sum()
        if scale * scores.max() <= 1:
            return float(scale)
        below = scores[scores * scale < 1]
        capped += len(scores) - len(below)
        scores = below


@kernel
def _merge_into_anchors(groups: Array, costs: Array, weights: Array, variances: Array, count: int) -> None:
    first = empty(count, np.int64)
    for group in range(count):
        first[group] = -1
    for i in range(len(groups)):
        if costs[i] == 0:
            into = first[groups[i]]
            if into < 0:
                first[groups[i]] = i
                continue
            joint = weights[into] + weights[i]
            variances[into] *= (weights[into] / joint) ** 2
            variances[into] += variances[i] * (weights[i] / joint) ** 2
            weights[into] = joint
            weights[i] = 0


@kernel
def sensitivities(groups: Array, costs: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Return each row's sensitivity bound and stratum."""
    totals = zeros(count, np.float64)
    means = zeros(count, np.float64)
    for i in range(len(groups)):
        totals[np.uint32(groups[i])] += weights[i]
        means[np.uint32(groups[i])] += weights[i] * costs[i]
    total_cost = 0.0
    used = 0
    for g in range(count):
        total_cost += means[g]
        used += totals[g] > 0
    per_cost = 1 / total_cost if total_cost > _NO_COST else 0.0
    floors = zeros(count, np.float64)
    for g in range(count):
        if totals[g] > 0:
            means[g] /= totals[g]
            floors[g] = means[g] * per_cost + _GROUP_SHARE / (used * totals[g])
    scores = empty(len(groups), np.float64)
    strata = empty(len(groups), np.uint32)
    for i in range(len(groups)):
        group = np.uint32(groups[i])
        scores[i] = weights[i] * (costs[i] * per_cost + floors[group])
        # The top bits of a float are its logarithm, near enough.
        log_ratio = np.float64(costs[i]).view(np.int64) - np.float64(means[group]).view(np.int64)
        band = (log_ratio >> _BAND_SHIFT) + _BANDS // 2
        if band < 0:  # `min` and `max` would each be compiled as a function
            band = np.int64(0)
        if band >= _BANDS:
            band = np.int64(_BANDS - 1)
        strata[i] = group * _BANDS + band
    return scores, strata


@kernel
def _pivotal_sample(
    weights: Array, scores: Array, strata: Array, count: int, scale: float, key: np.uint64
) -> Array:
    """Pivotal sampling that keeps the sum of the weights. Return the new weights.

    A row is done when its weight is 0, or its own divided by its chance. Each stratum has one row that
    is not, which meets the stratum's next. Those that are left meet within their group, costliest first.
    Rescaling a sample to the right total would be simpler, but is biased, and a chain of merges adds that up.
    """
    kept = zeros(len(weights), np.float64)
    waiting = zeros((count * _BANDS, 3), np.float64)
    for i in range(len(weights)):
        chance = scores[i] * scale
        if chance < 1 and chance > 0:
            _meet(waiting, strata[i], i, weights[i], weights[i] / chance, mix(key, np.uint64(i)), kept)
        else:
            kept[i] = weights[i]
    for group in range(count):
        top = np.uint32((group + 1) * _BANDS - 1)
        for stratum in range(top - 1, group * _BANDS - 1, -1):
            row = waiting[stratum, _ROW]
            held = waiting[stratum, _HELD]
            full = waiting[stratum, _FULL]
            if held > 0:
                _meet(waiting, top, int(row), held, full, mix(~key, np.uint64(stratum)), kept)
        kept[int(waiting[top, _ROW])] += waiting[top, _HELD]
    return kept


@helper
def _meet(waiting: Array, at: int, row: int, held: float, full: float, luck: np.uint64, kept: Array) -> None:
    """Move weight between a row and the one that waits, in a fair game, until one is done."""
    other = waiting[at, _ROW]
    its_held = waiting[at, _HELD]
    its_full = waiting[at, _FULL]
    to_other = min(its_full - its_held, held)
    to_row = min(full - held, its_held)
    uniform = np.int64(luck >> np.uint64(11)) * 2.0**-53  # from the top 53 bits
    if its_held > 0 and uniform * (to_other + to_row) < to_row:
        if to_other == held:
            waiting[at, _HELD] = its_held + held
            return
        kept[int(other)] = its_full
        held -= to_other
    elif to_row < its_held:
        kept[row] = full
        waiting[at, _HELD] = its_held - to_row
        return
    else:
        held += its_held
    waiting[at, _ROW] = row
    waiting[at, _HELD] = held
    waiting[at, _FULL] = full
