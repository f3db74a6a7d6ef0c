"""Costs ||x - c||_p^p between rows and centres. Differences and totals are taken in float64."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.jit import helper, kernel
from lpclust_dask.geometry.power import Exponent, exponent, power

_PRODUCT_ENTRIES = 2**17  # scores held at a time, so that they stay in cache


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
    directions = (shifted / (np.abs(shifted).max() or 1)).astype(points.dtype, order="F")
    levels = np.einsum("ij,ij->i", directions, origin + shifted / 2).astype(points.dtype)
    labels, costs = np.empty(len(points), np.int32), np.empty(len(points))
    step = max(64, _PRODUCT_ENTRIES // len(centres))
    for start in range(0, len(points), step):
        part = slice(start, start + step)
        _highest(directions @ points[part].T, levels, labels[part])
        _own_costs(points[part], centres, labels[part], exponent(p), costs[part])
    return labels, costs


@helper
def _cost(points: Array, i: int, centres: Array, c: int, exponent: Exponent) -> float:
    total = 0.0
    for j in range(points.shape[1]):
        total += power(points[i, j] - centres[c, j], exponent)
    return total


@kernel
def _own_costs(points: Array, centres: Array, labels: Array, exponent: Exponent, costs: Array) -> None:
    for i in range(len(points)):
        costs[i] = _cost(points, i, centres, np.uint32(labels[i]), exponent)


@kernel
def _nearest(points: Array, centres: Array, exponent: Exponent, labels: Array, costs: Array) -> None:
    for i in range(len(points)):
        for c in range(len(centres)):
            cost = _cost(points, i, centres, c, exponent)
            if cost < costs[i]:
                labels[i], costs[i] = c, cost


@kernel
def _highest(scores: Array, levels: Array, labels: Array) -> None:
    """Label each column with the row where scores - levels is highest."""
    best = np.empty(len(labels), scores.dtype)
    for i in range(len(labels)):
        best[i], labels[i] = scores[0, i] - levels[0], 0
    for c in range(1, len(levels)):
        level, label = levels[c], np.int32(c)
        for i in range(len(labels)):
            score = scores[c, i] - level
            if score > best[i]:
                best[i], labels[i] = score, label
