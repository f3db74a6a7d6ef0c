"""Costs ||x - c||_p^p between rows and centres. Differences and totals are taken in float64."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.jit import helper, kernel
from lpclust_dask.geometry.power import Exponent, exponent, power

_TILE = 64  # rows in one product: few enough for BLAS to use them in place, and to stay in cache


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

    One matrix product finds the centres. They are shifted to their own mean and scaled, so its
    rounding error grows with the data's offset and not with its square.
    """
    centres = centres.astype(np.float64)
    origin = centres.mean(axis=0)
    shifted = centres - origin
    directions = (shifted / (np.abs(shifted).max() or 1)).astype(points.dtype)
    levels = np.einsum("ij,ij->i", directions, origin + shifted / 2).astype(points.dtype)
    labels, costs = np.empty(len(points), np.int32), np.empty(len(points))
    _roughly_nearest(points, centres, np.ascontiguousarray(directions.T), levels, exponent(p), labels, costs)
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
def _roughly_nearest(
    points: Array,
    centres: Array,
    transposed: Array,
    levels: Array,
    exponent: Exponent,
    labels: Array,
    costs: Array,
) -> None:
    best, found = np.empty(_TILE, points.dtype), np.empty(_TILE, np.int32)
    for start in range(0, len(points), _TILE):
        tile = points[start : start + _TILE]
        scores = np.dot(transposed.T, tile.T)
        for i in range(len(tile)):
            best[i], found[i] = scores[0, i] - levels[0], 0
        for c in range(1, len(levels)):
            level, label = levels[c], np.int32(c)
            for i in range(len(tile)):
                score = scores[c, i] - level
                if score > best[i]:
                    best[i], found[i] = score, label
        for i in range(len(tile)):
            labels[start + i] = found[i]
            costs[start + i] = row_cost(tile, i, centres, np.uint32(found[i]), exponent)
