"""For each row, the few centres that could take it. A matrix product lists them, for steps to read."""

from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.allocation import empty, zeros
from lpclust_dask.geometry.distances import later_if
from lpclust_dask.geometry.jit import helper, kernel
from lpclust_dask.geometry.power import Exponent, exponent, power
from lpclust_dask.solve.clustering import quick_cost
from lpclust_dask.solve.crew import Crew, blocks

_LENGTH = 8
_LANES = 32
_ROWS_A_TASK = 4096
_ROWS_A_PRODUCT = 512


class Scan(NamedTuple):
    costs: Array  # at the row's own centre
    rivals: Array  # the cheapest other centre on its list
    rival_costs: Array
    lists: Array  # cheapest first


def draw_up(points: Array, centres: Array, crew: Crew) -> Array:
    """Return the centres nearest to each row in l_2, nearest first."""
    lists = np.empty((len(points), min(_LENGTH, len(centres))), np.int32)
    halves = np.einsum("ij,ij->i", centres, centres) / 2

    def fill(task: slice) -> None:
        rows, found = points[task], lists[task]
        for part in blocks(len(rows), _ROWS_A_PRODUCT):
            if points.dtype == np.float32:
                _lowest(rows[part] @ centres.T, halves, found[part])
            else:  # the range is too wide for a product, which cancels digits
                _lowest(_closeness(rows[part], centres, exponent(2)), 0 * halves, found[part])

    crew.map(fill, blocks(len(points), _ROWS_A_TASK))
    return lists


def scan(points: Array, labels: Array, centres: Array, lists: Array, p: float, crew: Crew) -> Scan:
    """Measure each row at its own centre and at those on its list, where -1 stands for none."""
    rows, length = len(points), min(_LENGTH, len(centres))
    found = Scan(np.empty(rows), np.empty(rows, np.int32), np.empty(rows), np.empty((rows, length), np.int32))

    def measure(at: slice) -> None:
        _measure(points[at], labels[at], centres, lists[at], exponent(p), *(column[at] for column in found))

    crew.map(measure, blocks(rows, _ROWS_A_TASK))
    return found


@helper
def _insert(best: Array, found: Array, score: float, label: int) -> None:
    at = len(best) - 1
    while at and best[at - 1] > score:
        best[at], found[at] = best[at - 1], found[at - 1]
        at -= 1
    best[at], found[at] = score, label


@kernel
def _lowest(products: Array, levels: Array, lists: Array) -> None:
    """Keep the lowest score in each of a few lanes, which vectorises, and list the lowest of those.

    The first on a list is exact. A later one is passed over if a better one shares its lane.
    """
    k, best = len(levels), empty(lists.shape[1], np.float64)
    scores, labels = empty(_LANES, products.dtype), empty(_LANES, np.int32)
    for i in range(len(products)):
        found = lists[i]
        for lane in range(_LANES):
            scores[lane], labels[lane] = np.inf, 0
        for first in range(0, k, _LANES):
            row, own, label = products[i, first:], levels[first:], np.int32(first)
            for lane in range(min(_LANES, k - first)):
                score, lowest = own[lane] - row[lane], scores[lane]
                labels[lane] = later_if(score < lowest, label, labels[lane])
                scores[lane] = score if score < lowest else lowest
        for at in range(len(best)):
            best[at], found[at] = np.inf, -1
        for lane in range(min(_LANES, k)):
            if scores[lane] < best[-1]:
                _insert(best, found, scores[lane], labels[lane] + lane)


@kernel
def _closeness(points: Array, centres: Array, exponent: Exponent) -> Array:
    table = empty((len(points), len(centres)), np.float64)
    for i in range(len(points)):
        for c in range(len(centres)):
            table[i, c] = -quick_cost(points, i, centres, c, exponent)
    return table


@kernel
def _measure(
    points: Array,
    labels: Array,
    centres: Array,
    lists: Array,
    exponent: Exponent,
    costs: Array,
    rivals: Array,
    rival_costs: Array,
    ranked: Array,
) -> None:
    best, zero = empty(ranked.shape[1], np.float64), points.dtype.type(0)
    tried, measured = zeros(lists.shape[1] + 5, np.uint32), empty(lists.shape[1] + 5, np.float64)
    for i in range(len(points)):
        row, found, count = points[i], ranked[i], 1
        tried[0] = home = labels[i]
        for at in range(lists.shape[1]):
            tried[count] = max(lists[i, at], 0)
            count += (lists[i, at] >= 0) & (lists[i, at] != home)
        for at in range(0, count, 4):  # four centres share each load of the row
            a, b, c, d = (
                centres[tried[at]],
                centres[tried[at + 1]],
                centres[tried[at + 2]],
                centres[tried[at + 3]],
            )
            to_a = to_b = to_c = to_d = power(zero, exponent)
            for j in range(len(row)):
                to_a, to_b = to_a + power(row[j] - a[j], exponent), to_b + power(row[j] - b[j], exponent)
                to_c, to_d = to_c + power(row[j] - c[j], exponent), to_d + power(row[j] - d[j], exponent)
            measured[at], measured[at + 1], measured[at + 2], measured[at + 3] = to_a, to_b, to_c, to_d
        for at in range(len(best)):
            best[at], found[at] = np.inf, -1
        for at in range(count):
            if measured[at] < best[-1]:
                _insert(best, found, measured[at], tried[at])
        other = np.int64(found[0] == home and count > 1)
        costs[i], rivals[i], rival_costs[i] = measured[0], found[other], best[other] if count > 1 else np.inf
