"""Each row's candidate centres: the few nearest ones, which are all that it may move to.

With each candidate goes a lower bound on its distance. A bound loosens only by as much as its centre has
moved, so most distances never need computing again (Elkan, 2003).
"""

from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.executors.thread_pool import blocks
from lpclust_dask.geometry.allocation import empty
from lpclust_dask.geometry.distances import later_if
from lpclust_dask.geometry.jit import helper, kernel
from lpclust_dask.geometry.objective import K_MEANS
from lpclust_dask.geometry.power import Exponent, power, root
from lpclust_dask.search.problem import Problem

CANDIDATES = 8  # for each row, beside its own centre
NONE = -1  # in place of a candidate, whose bound is then infinite
ROWS_A_TASK = 4096
_ROWS_A_PRODUCT = 1024  # whose table stays in cache
_LARGEST_TABLE = 2**24  # values, however many centres there are
_LANES = 32  # a few SIMD registers
_EXACT = 3  # of the nearest centres; what a drop loses depends on the second
_LARGEST_KEY = 2**31 - 1
_FARTHEST = 1e15  # from the origin; the square of more could overflow a float32
_PRODUCT_REACH = 100  # a row's length over its runner-up's distance; a score then errs by 4% of that cost
_MEASURED_WHOLE = 2**18  # rows x columns x k; so small a table is not worth a matrix product


class Nearest(NamedTuple):
    labels: Array
    costs: Array
    candidates: Array  # (rows, CANDIDATES)
    bounds: Array


def nearest_centres(problem: Problem, points: Array, centres: Array, candidates: int = CANDIDATES) -> Nearest:
    """Find each point's nearest centre, and at least so many candidates.

    Many centres are first narrowed down by a matrix product. That ranks them in l_2, which for any other
    distance is a rough guide, so there a full list is measured.
    """
    objective = problem.objective
    found = np.full((len(points), CANDIDATES + 1), NONE, np.int32)
    distances = np.full(found.shape, np.inf, points.dtype)
    count = 1 + (candidates if objective.is_euclidean else CANDIDATES)
    is_small = len(centres) <= count or points.size * len(centres) <= _MEASURED_WHOLE

    def search(rows: slice) -> None:
        if is_small or not problem.allows_products:
            offered = np.arange(len(centres), dtype=np.int32)[None]
        else:
            offered = nearest_by_product(points[rows], centres, count)
        _keep_nearest(points[rows], centres, offered, objective.exponent, found[rows], distances[rows])

    problem.pool.map(search, blocks(len(points), ROWS_A_TASK))
    costs = objective.costs(distances[:, 0].astype(np.float64))
    return Nearest(found[:, 0].copy(), costs, found[:, 1:].copy(), distances[:, 1:].copy())


def nearest_by_product(points: Array, centres: Array, count: int) -> Array:
    """Return about each point's `count` nearest centres in l_2, the nearest first."""
    found = np.empty((len(points), min(max(count, 2), len(centres))), np.int32)
    rough_centres = rough(centres)
    half_squares = squares(rough_centres) / 2
    for rows in blocks(len(points), min(_ROWS_A_PRODUCT, _LARGEST_TABLE // len(centres))):
        _lowest_scores(rough(points[rows]) @ rough_centres.T, half_squares, found[rows])
    runners_up = found[:, min(1, len(centres) - 1)]
    blurred = blurred_rows(points, centres, runners_up)
    found[blurred] = _nearest_by_measuring(points[blurred], centres, found.shape[1])
    return found[:, :count]


def rough(points: Array) -> Array:
    """Return points for a matrix product in float32."""
    if points.dtype == np.float32:
        return points
    return points.clip(-_FARTHEST, _FARTHEST).astype(np.float32)


def squares(points: Array) -> Array:
    return np.einsum("ij,ij->i", points, points)


def blurred_rows(points: Array, centres: Array, runners_up: Array) -> Array:
    """Return the rows that lie so far from the origin that a product cannot rank the centres near them."""
    is_blurred = np.empty(len(points), bool)
    _find_blurred(points, centres, np.ascontiguousarray(runners_up), K_MEANS.exponent, is_blurred)
    return np.flatnonzero(is_blurred)


def _nearest_by_measuring(points: Array, centres: Array, count: int) -> Array:
    """Return each point's `count` nearest centres in l_2, the nearest first."""
    everyone = np.arange(len(centres), dtype=np.int32)[None]
    found = everyone[:, :count].repeat(len(points), axis=0)  # which stay if every distance overflows
    distances = np.full(found.shape, np.inf, points.dtype)
    _keep_nearest(points, centres, everyone, K_MEANS.exponent, found, distances)
    return found


@helper
def quick_cost(points: Array, i: int, centres: Array, c: int, exponent: Exponent) -> float:
    """Return a row's cost at a centre, summed in the precision of the points."""
    total = power(points.dtype.type(0), exponent)
    for j in range(points.shape[1]):
        total += power(points[np.uint64(i), j] - centres[np.uint64(c), j], exponent)
    return total


@kernel
def _find_blurred(
    points: Array, centres: Array, runners_up: Array, exponent: Exponent, is_blurred: Array
) -> None:
    for i in range(len(points)):
        square = points.dtype.type(0)
        for j in range(points.shape[1]):
            square += points[i, j] * points[i, j]
        is_blurred[i] = runners_up[i] != NONE and (
            square > _FARTHEST**2
            or square > _PRODUCT_REACH**2 * quick_cost(points, i, centres, np.int64(runners_up[i]), exponent)
        )


@kernel
def _keep_nearest(
    points: Array, centres: Array, offered: Array, exponent: Exponent, found: Array, distances: Array
) -> None:
    """Sort the offered centres into each row's list. One row of `offered` may serve all points."""
    for i in range(len(points)):
        for offer in range(offered.shape[1]):
            c = offered[i if len(offered) > 1 else 0, offer]
            distance = root(quick_cost(points, i, centres, np.int64(c), exponent), exponent)
            at = found.shape[1] - 1
            if distance < distances[i, at]:
                while at and distance < distances[i, at - 1]:
                    found[i, at] = found[i, at - 1]
                    distances[i, at] = distances[i, at - 1]
                    at -= 1
                found[i, at] = c
                distances[i, at] = distance


@kernel
def _lowest_scores(products: Array, half_squares: Array, found: Array) -> None:
    """Keep the lowest score in each of a few lanes, which vectorises, and list the lowest of those.

    The first few on a list are exact. A later one is passed over if a better one shares its lane.
    """
    k = len(half_squares)
    scores = empty(_LANES, products.dtype)
    firsts = empty(_LANES, np.int32)
    keys = empty(_LANES, np.int32)
    for i in range(len(products)):
        for lane in range(_LANES):
            scores[lane] = np.inf
            firsts[lane] = 0
        for first in range(0, k, _LANES):
            for lane in range(min(_LANES, k - first)):
                c = np.uint64(first + lane)
                score = half_squares[c] - products[i, c]
                lowest = scores[lane]
                firsts[lane] = later_if(score < lowest, np.int32(first), firsts[lane])
                scores[lane] = score if score < lowest else lowest
        for lane in range(_LANES):
            keys[lane] = _sort_key(scores[lane], lane)
        for at in range(found.shape[1]):
            least = np.int32(_LARGEST_KEY)
            for lane in range(_LANES):
                least = keys[lane] if keys[lane] < least else least
            taken = least % _LANES
            found[i, at] = firsts[taken] + taken
            keys[taken] = _LARGEST_KEY
            if at < _EXACT - 1:  # the next in this lane takes its place
                products[i, found[i, at]] = -np.inf
                for first in range(0, k - taken, _LANES):
                    key = _sort_key(half_squares[first + taken] - products[i, first + taken], taken)
                    if key < keys[taken]:
                        keys[taken] = key
                        firsts[taken] = first


@helper
def _sort_key(score: np.float32, lane: int) -> np.int32:
    """Return an integer that sorts as the score does, and ends in its lane. Minima of integers vectorise."""
    bits = np.float32(score).view(np.int32)
    ordered = bits ^ (bits >> 31 & _LARGEST_KEY)
    return np.int32(ordered & -_LANES | lane)


@kernel
def add_siblings(labels: Array, siblings: Array, candidates: Array, bounds: Array) -> None:
    """List the other half of each split cluster beside the first, in place of the farthest candidate.

    It starts where the whole cluster's centre was, so it takes that bound.
    """
    length = candidates.shape[1]
    added = empty(length + 1, np.int32)
    added_bounds = empty(length + 1, bounds.dtype)
    for i in range(len(labels)):
        added[0] = siblings[labels[i]]
        added_bounds[0] = 0
        for at in range(length):
            added[at + 1] = siblings[candidates[i, at]]
            added_bounds[at + 1] = bounds[i, at]
        for new in range(length + 1):
            if added[new] != NONE:
                farthest = 0
                for at in range(length):
                    if bounds[i, at] > bounds[i, farthest]:
                        farthest = at
                if added_bounds[new] < bounds[i, farthest]:
                    candidates[i, farthest] = added[new]
                    bounds[i, farthest] = added_bounds[new]
