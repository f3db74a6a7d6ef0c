"""Costs ||x - c||_p^p between rows and centres. Differences and totals are taken in float64."""

from itertools import pairwise

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.jit import helper, kernel
from lpclust_dask.geometry.power import Exponent, exponent, power

_TILE = 64  # rows in one product: few enough for BLAS to use them in place, and to stay in cache
_SCORES = 2**18  # held at a time


def costs_to(points: Array, centre: Array, p: float) -> Array:
    """Return each row's cost at one centre."""
    return own_costs(points, centre[None], np.zeros(len(points), np.int32), p)


def own_costs(points: Array, centres: Array, labels: Array, p: float) -> Array:
    """Return each row's cost at the centre that its label names."""
    costs = np.empty(len(points))
    _own_costs(points, centres.astype(np.float64, copy=False), labels, exponent(p), costs)
    return costs


def nearest(points: Array, centres: Array, p: float) -> tuple[Array, Array]:
    """Return each row's cheapest centre, and its cost there."""
    labels, costs = np.zeros(len(points), np.int32), np.full(len(points), np.inf)
    _nearest(points, centres.astype(np.float64, copy=False), exponent(p), labels, costs)
    return labels, costs


def roughly_nearest(points: Array, centres: Array, p: float) -> tuple[Array, Array]:
    """Return a centre for each row, the nearest in l_2 up to rounding, and the exact l_p cost there.

    A matrix product finds the centres. They are shifted to their own mean and scaled, so its
    rounding error grows with the data's offset and not with its square.
    """
    centres = centres.astype(np.float64)
    origin = centres.mean(axis=0)
    shifted = centres - origin
    directions = (shifted / (np.abs(shifted).max() or 1)).astype(points.dtype, order="F")
    levels = np.einsum("ij,ij->i", directions, origin + shifted / 2).astype(points.dtype)
    labels, costs = np.empty(len(points), np.int32), np.empty(len(points))
    tiled, step = len(points) - len(points) % _TILE, _TILE * max(1, _SCORES // (_TILE * len(centres)))
    for start, stop in pairwise(sorted({*range(0, tiled, step), tiled, len(points)})):
        tiles = points[start:stop].reshape(-1, min(_TILE, stop - start), points.shape[1])
        scores = directions @ tiles.mT
        _best_scores(tiles, scores, levels, centres, exponent(p), labels[start:stop], costs[start:stop])
    return labels, costs


@helper
def row_cost(points: Array, i: int, centres: Array, c: int, exponent: Exponent) -> float:
    total = 0.0
    for j in range(points.shape[1]):
        total += power(points[i, j] - centres[c, j], exponent)
    return total


@kernel
def _own_costs(points: Array, centres: Array, labels: Array, exponent: Exponent, costs: Array) -> None:
    for i in range(len(points)):
        costs[i] = row_cost(points, i, centres, np.uint32(labels[i]), exponent)


@kernel
def _nearest(points: Array, centres: Array, exponent: Exponent, labels: Array, costs: Array) -> None:
    for i in range(len(points)):
        for c in range(len(centres)):
            cost = row_cost(points, i, centres, c, exponent)
            if cost < costs[i]:
                labels[i], costs[i] = c, cost


@kernel
def _best_scores(
    tiles: Array,
    scores: Array,
    levels: Array,
    centres: Array,
    exponent: Exponent,
    labels: Array,
    costs: Array,
) -> None:
    """Label each row with the centre whose score is furthest above its level, and measure its cost there."""
    height = tiles.shape[1]
    best, found = np.empty(height, tiles.dtype), np.empty(height, np.int32)
    for t in range(len(tiles)):
        tile = tiles[t]
        for i in range(height):
            best[i], found[i] = scores[t, 0, i] - levels[0], 0
        for c in range(1, len(levels)):
            level, label = levels[c], np.int32(c)
            for i in range(height):
                score = scores[t, c, i] - level
                if score > best[i]:
                    best[i], found[i] = score, label
        for i in range(height):
            labels[t * height + i] = found[i]
            costs[t * height + i] = row_cost(tile, i, centres, np.uint32(found[i]), exponent)
