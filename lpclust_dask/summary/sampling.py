"""Sensitivity sampling: the one routine that reduces weighted rows, at the leaves and at every merge.

Rows are grouped around anchors. A row's chance grows with its cost at its anchor and with the
smallness of its group, so far rows and rare clusters survive. The sample is systematic over groups
and cost bands, and each group keeps its exact weight, so little is left to chance.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.geometry.seeding import draw
from lpclust_dask.sketch.interface import RowMap

_PILOT_ROWS = 512
_ANCHOR_ROUNDS = 4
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
    """Reduce the rows of `blocks` to about `size`, each the true weight's unbiased stand-in.

    A weight's variance is relative to its square: 1 - P(the row was kept), over all steps so far.
    With `merge_equal`, a cost of 0 proves that a row equals its anchor, and such rows are merged
    without loss. `weights` and `variances` are overwritten.
    """
    if len(weights) <= size:
        return Sample(np.arange(len(weights)), weights, variances)
    groups, costs = _grouped(blocks, weights, anchors, metric, rng)
    if merge_equal:
        _merge_into_anchors(groups, costs, weights, variances, anchors)
    scores, strata, totals = _score(groups, costs, weights, anchors)
    rows, chances = _systematic(scores, strata, anchors * _BANDS, _scale_for(scores, size), rng.random())
    raised = _calibrated(weights[rows] / chances, chances == 1, groups[rows], totals)
    return Sample(rows, raised, 1 - (1 - variances[rows]) * chances)


def take(blocks: Sequence[Array], rows: Array) -> list[Array]:
    """Return the given rows, numbered across the blocks and rising, as one part for each block."""
    ends = np.cumsum([block.shape[0] for block in blocks])
    parts = []
    for block, end, mine in zip(blocks, ends, np.split(rows, np.searchsorted(rows, ends[:-1])), strict=True):
        is_whole = len(mine) == block.shape[0] and (np.diff(mine) == 1).all()
        parts.append(block if is_whole else block[mine - end + block.shape[0]])
    return parts


def _grouped(
    blocks: Sequence[Array], weights: Array, count: int, metric: RowMap, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return each row's anchor and its cost there.

    Anchors are seeded on a small pilot sample, which can miss a rare cluster. The missed rows then
    hold most of the cost, so a second pilot drawn by cost finds them.
    """
    pilot_size = min(max(_PILOT_ROWS, 4 * count), len(weights))
    rows = np.sort(rng.choice(len(weights), pilot_size, replace=False, shuffle=False))
    stands_for, total = weights[rows] * (len(weights) / pilot_size), np.inf
    groups, costs = np.empty(len(weights), np.int32), np.empty(len(weights))
    for _ in range(_ANCHOR_ROUNDS):
        anchors, pilot_costs = metric.seed(np.concatenate(take(blocks, rows)), stands_for, count, rng)
        expected = stands_for @ pilot_costs
        if expected > total / 2:
            break
        for block, end in zip(blocks, accumulate(map(len, blocks)), strict=True):
            groups[end - len(block) : end], costs[end - len(block) : end] = metric.group(block, anchors)
        total = float(weights @ costs)
        if total <= 2 * expected:
            break
        masses = weights * (costs / total + 1 / weights.sum())
        rows = draw(masses, pilot_size, rng)
        stands_for = weights[rows] / masses[rows] * (masses.sum() / pilot_size)
    return groups, costs


def _scale_for(scores: Array, size: int) -> float:
    """Return the factor that makes scores, capped at 1, add up to `size`."""
    if np.count_nonzero(scores) <= size:
        return np.inf
    capped = 0
    while True:
        scale = (size - capped) / scores.sum()
        if scale * scores.max() <= 1:
            return float(scale)
        below = scores[scores * scale < 1]
        capped, scores = capped + len(scores) - len(below), below


def _calibrated(weights: Array, certain: Array, groups: Array, totals: Array) -> Array:
    """Rescale so that each group has its exact weight, leaving alone the rows that were sure to stay."""
    fixed = np.bincount(groups, weights * certain, len(totals))
    drawn = np.bincount(groups, weights * ~certain, len(totals))
    with np.errstate(divide="ignore", invalid="ignore"):
        of_drawn = np.where(totals - fixed > 1e-9 * totals, (totals - fixed) / drawn, 1)
        of_fixed = np.where(drawn > 0, 1, totals / fixed)
    return weights * np.where(certain, of_fixed[groups], of_drawn[groups])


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
def _score(groups: Array, costs: Array, weights: Array, count: int) -> tuple[Array, Array, Array]:
    """Return each row's sensitivity bound and stratum, and each group's weight."""
    totals, means = np.zeros(count), np.zeros(count)
    for i in range(len(groups)):
        totals[np.uint32(groups[i])] += weights[i]
        means[np.uint32(groups[i])] += weights[i] * costs[i]
    total_cost, used = 0.0, 0
    for g in range(count):
        total_cost += means[g]
        used += totals[g] > 0
    per_cost = 1 / total_cost if total_cost > 1e-300 else 0.0
    floors = np.zeros(count)
    for g in range(count):
        if totals[g] > 0:
            means[g] /= totals[g]
            floors[g] = means[g] * per_cost + 0.5 / (used * totals[g])
    scores, strata = np.empty(len(groups)), np.empty(len(groups), np.uint32)
    for i in range(len(groups)):
        group = np.uint32(groups[i])
        scores[i] = weights[i] * (costs[i] * per_cost + floors[group])
        # The top bits of a float are its logarithm, near enough.
        band = (np.float64(costs[i]).view(np.int64) - np.float64(means[group]).view(np.int64)) >> 49
        strata[i] = group * _BANDS + min(max(int(band) + _BANDS // 2, 0), _BANDS - 1)
    return scores, strata, totals


@kernel
def _systematic(scores: Array, strata: Array, count: int, scale: float, offset: float) -> tuple[Array, Array]:
    """Lay the chances end to end, stratum by stratum, and keep the rows that cover a whole number.

    Each stratum tracks its own distance to the next whole number, so nothing needs sorting.
    """
    ahead = np.zeros(count)
    for i in range(len(scores)):
        if scores[i] > 0 and scores[i] * scale < 1:
            ahead[strata[i]] += scores[i] * scale
    for s in range(count):
        ahead[s], offset = offset, (offset - ahead[s]) % 1
    rows, chances, kept = np.empty(len(scores), np.int64), np.empty(len(scores)), 0
    for i in range(len(scores)):
        if scores[i] > 0:
            chance = min(scores[i] * scale, 1.0)
            if chance < 1:
                ahead[strata[i]] -= chance
                if ahead[strata[i]] >= 0:
                    continue
                ahead[strata[i]] += 1
            rows[kept], chances[kept] = i, chance
            kept += 1
    return rows[:kept].copy(), chances[:kept].copy()
