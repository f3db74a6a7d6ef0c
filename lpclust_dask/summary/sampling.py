"""Sensitivity sampling: the one routine that reduces weighted rows, at the leaves and at every merge.

Rows are grouped around anchors. A row's chance grows with its cost at its anchor and with the
smallness of its group, so far rows and rare clusters survive. Like rows then duel for each other's
weight, so the sample is unbiased and yet each group keeps its exact weight.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.allocation import empty, zeros
from lpclust_dask.geometry.jit import helper, kernel
from lpclust_dask.geometry.seeding import draw
from lpclust_dask.sketch.hashing import mix
from lpclust_dask.sketch.interface import RowMap

_PILOT_ROWS = 512
_ANCHOR_ROUNDS = 4
_MAX_ANCHORS = 64  # that any row is compared with at once, so that the work does not grow with k
_FIRST_ANCHORS = 32  # where there are to be more than that, in two levels
_WORTH_DIVIDING = 0.6
_BANDS = 128  # eighths of an octave, around the group's mean cost


class Sample(NamedTuple):
    rows: Array  # positions among the rows offered, rising
    weights: Array
    variances: Array


def sample(
    blocks: Sequence[Array],
    weights: Array,
    variances: Array,
    *,
    size: int,
    anchors: int,
    metric: RowMap,
    merge_equal: bool,
    rng: np.random.Generator,
) -> Sample:
    """Reduce the rows of `blocks` to at most `size`, each the true weight's unbiased stand-in.

    A weight's variance is relative to its square: 1 - P(the row was kept), over all steps so far.
    With `merge_equal`, a cost of 0 proves that a row equals its anchor, and such rows are merged
    without loss. `weights` and `variances` are overwritten.
    """
    if len(weights) <= size:
        return Sample(np.arange(len(weights)), weights, variances)
    groups, costs = grouped(blocks, weights, anchors, metric, rng)
    count = int(groups.max()) + 1
    if merge_equal:
        _merge_into_anchors(groups, costs, weights, variances, count)
    scores, strata = sensitivities(groups, costs, weights, count)
    # A group's last row stays however light it is. Trying again would bias the sample, so it is made rare.
    wanted = size - count - size // 256
    while True:
        key = rng.integers(2**63, dtype=np.uint64)
        kept = _pivotal_sample(weights, scores, strata, count, _scale_for(scores, wanted, size), key)
        if len(rows := np.flatnonzero(kept > 0)) <= size:
            break
        wanted = max(1, wanted - (len(rows) - size))
    raised = kept[rows]
    chances = np.minimum(weights[rows] / raised, raised / weights[rows])
    return Sample(rows, raised, 1 - (1 - variances[rows]) * chances)


def gather(blocks: Sequence[Array], rows: Array) -> Array:
    """Return the given rows, numbered across the blocks and rising, with a single copy."""
    gathered, start, done = (
        np.empty((len(rows), *blocks[0].shape[1:]), np.result_type(*{x.dtype for x in blocks})),
        0,
        0,
    )
    for block in blocks:
        mine = rows[done : rows.searchsorted(start + len(block))] - start
        if block.dtype == gathered.dtype:
            np.take(block, mine, axis=0, out=gathered[done : done + len(mine)], mode="clip")
        else:
            gathered[done : done + len(mine)] = block[mine]
        start, done = start + len(block), done + len(mine)
    return gathered


def take(blocks: Sequence[Array], rows: Array) -> list[Array]:
    """Return the given rows, numbered across the blocks and rising, as one part for each block."""
    ends = np.cumsum([block.shape[0] for block in blocks])
    parts = []
    for block, end, mine in zip(blocks, ends, np.split(rows, np.searchsorted(rows, ends[:-1])), strict=True):
        is_whole = len(mine) == block.shape[0] and (np.diff(mine) == 1).all()
        parts.append(block if is_whole else block[mine - end + block.shape[0]])
    return parts


def grouped(
    blocks: Sequence[Array], weights: Array, anchors: int, metric: RowMap, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return each row's group, of at most `anchors`, and its cost at that group's anchor."""
    if anchors <= _MAX_ANCHORS:
        return _anchored(blocks, weights, anchors, metric, rng)
    groups, costs = _anchored(blocks, weights, _FIRST_ANCHORS, metric, rng)
    _subdivide(blocks, weights, groups, costs, anchors - _FIRST_ANCHORS, metric, rng)
    return groups, costs


def _anchored(
    blocks: Sequence[Array], weights: Array, count: int, metric: RowMap, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return each row's anchor and its cost there.

    Anchors are seeded on a small pilot sample, which can miss a rare cluster. The missed rows then
    hold most of the cost, so a second pilot drawn by cost finds them, beside the groups found so far.
    """
    pilot_size = min(max(_PILOT_ROWS, 4 * count), len(weights))
    rows = np.sort(rng.choice(len(weights), pilot_size, replace=False, shuffle=False))
    stands_for, total = weights[rows] * (len(weights) / pilot_size), np.inf
    groups, costs = np.empty(len(weights), np.int32), np.empty(len(weights))
    for _ in range(_ANCHOR_ROUNDS):
        anchors, pilot_costs = metric.seed(gather(blocks, rows), stands_for, count, rng)
        expected = stands_for @ pilot_costs
        if expected > total / 2:
            break
        ends = pairwise(accumulate(map(len, blocks), initial=0))
        for (start, stop), found in zip(ends, metric.group(blocks, anchors), strict=True):
            groups[start:stop], costs[start:stop] = found
        total = float(weights @ costs)
        if total <= 2 * expected:
            break
        totals = np.bincount(groups, weights)
        masses = weights * (
            costs / total + 0.5 / weights.sum() + 0.5 / np.count_nonzero(totals) / totals[groups]
        )
        rows = draw(masses, pilot_size, rng)
        stands_for = weights[rows] / masses[rows] * (masses.sum() / pilot_size)
    return groups, costs


def _subdivide(
    blocks: Sequence[Array],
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
    count, masses, failures = _FIRST_ANCHORS, np.bincount(groups, weights * costs), 0
    for group in np.argsort(-masses, kind="stable")[: np.count_nonzero(masses)]:
        rows = np.flatnonzero(groups == group)
        wanted = min(_MAX_ANCHORS, len(rows) // 8, 1 + int(anchors * masses[group] / masses.sum()))
        if wanted < 2:
            continue
        inner, closer = _anchored([gather(blocks, rows)], weights[rows], wanted, metric, rng)
        if weights[rows] @ closer < _WORTH_DIVIDING * masses[group]:
            groups[rows], costs[rows] = np.where(inner > 0, count + inner - 1, group), closer
            count += int(inner.max())
        else:
            failures += 1
            if failures == 2 and count == _FIRST_ANCHORS:
                return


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
        capped, scores = capped + len(scores) - len(below), below


@kernel
def _merge_into_anchors(groups: Array, costs: Array, weights: Array, variances: Array, count: int) -> None:
    first = np.full(count, -1)
    for i in range(len(groups)):
        if costs[i] == 0:
            into = first[groups[i]]
            if into < 0:
                first[groups[i]] = i
                continue
            joint = weights[into] + weights[i]
            variances[into] *= (weights[into] / joint) ** 2
            variances[into] += variances[i] * (weights[i] / joint) ** 2
            weights[into], weights[i] = joint, 0


@kernel
def sensitivities(groups: Array, costs: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Return each row's sensitivity bound and stratum."""
    totals, means = zeros(count, np.float64), zeros(count, np.float64)
    for i in range(len(groups)):
        totals[np.uint32(groups[i])] += weights[i]
        means[np.uint32(groups[i])] += weights[i] * costs[i]
    total_cost, used = 0.0, 0
    for g in range(count):
        total_cost += means[g]
        used += totals[g] > 0
    per_cost = 1 / total_cost if total_cost > 1e-300 else 0.0
    floors = zeros(count, np.float64)
    for g in range(count):
        if totals[g] > 0:
            means[g] /= totals[g]
            floors[g] = means[g] * per_cost + 0.5 / (used * totals[g])
    scores, strata = empty(len(groups), np.float64), empty(len(groups), np.uint32)
    for i in range(len(groups)):
        group = np.uint32(groups[i])
        scores[i] = weights[i] * (costs[i] * per_cost + floors[group])
        # The top bits of a float are its logarithm, near enough.
        band = (np.float64(costs[i]).view(np.int64) - np.float64(means[group]).view(np.int64)) >> 49
        strata[i] = group * _BANDS + min(max(int(band) + _BANDS // 2, 0), _BANDS - 1)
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
    kept, waiting = zeros(len(weights), np.float64), zeros((count * _BANDS, 3), np.float64)
    for i in range(len(weights)):
        chance = scores[i] * scale
        if chance < 1 and chance > 0:
            _meet(waiting, strata[i], i, weights[i], weights[i] / chance, mix(key, i), kept)
        else:
            kept[i] = weights[i]
    for group in range(count):
        top = np.uint32((group + 1) * _BANDS - 1)
        for stratum in range(top - 1, group * _BANDS - 1, -1):
            row, held, full = waiting[stratum, 0], waiting[stratum, 1], waiting[stratum, 2]
            if held > 0:
                _meet(waiting, top, int(row), held, full, mix(~key, stratum), kept)
        kept[int(waiting[top, 0])] += waiting[top, 1]
    return kept


@helper
def _meet(waiting: Array, at: int, row: int, held: float, full: float, luck: np.uint64, kept: Array) -> None:
    """Move weight between a row and the one that waits, in a fair game, until one is done.

    An entry of `waiting` is a row, the weight that it holds, and the weight at which it is done.
    """
    other, its_held, its_full = waiting[at, 0], waiting[at, 1], waiting[at, 2]
    to_other, to_row = min(its_full - its_held, held), min(full - held, its_held)
    if its_held > 0 and np.int64(luck >> np.uint64(11)) * 2.0**-53 * (to_other + to_row) < to_row:
        if to_other == held:
            waiting[at, 1] = its_held + held
            return
        kept[int(other)], held = its_full, held - to_other
    elif to_row < its_held:
        kept[row], waiting[at, 1] = full, its_held - to_row
        return
    else:
        held += its_held
    waiting[at, 0], waiting[at, 1], waiting[at, 2] = row, held, full
