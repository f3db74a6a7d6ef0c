"""Costs ||x - c||_p^p between rows and centres."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.jit import helper, kernel
from lpclust_dask.geometry.power import Exponent, exponent, power


def costs_to(points: Array, centre: Array, p: float) -> Array:
    """Return each row's cost at one centre."""
    return own_costs(points, centre[None], np.zeros(len(points), np.int32), p)


def own_costs(points: Array, centres: Array, labels: Array, p: float) -> Array:
    """Return each row's cost at the centre that its label names."""
    costs = np.empty(len(points))
    _own_costs(points, centres.astype(np.float64, copy=False), labels, exponent(p), costs)
    return costs


@helper
def row_cost(points: Array, i: int, centres: Array, c: int, exponent: Exponent) -> float:
    """Return a row's cost at a centre, summed in the precision of the centres."""
    total = power(centres.dtype.type(0), exponent)
    for j in range(points.shape[1]):
        total += power(points[np.uint64(i), j] - centres[np.uint64(c), j], exponent)
    return total


@kernel
def _own_costs(points: Array, centres: Array, labels: Array, exponent: Exponent, costs: Array) -> None:
    for i in range(len(points)):
        costs[i] = row_cost(points, i, centres, labels[i], exponent)


@kernel
def reframe(rows: Array, origin: Array, factor: float, result: Array) -> None:
    """Shift and scale in float64, and only then round."""
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            result[i, j] = (rows[i, j] - origin[j]) * factor
