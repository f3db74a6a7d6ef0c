"""Each row's candidate centres: the few nearest ones, which are all that it may move to.

With each candidate goes a lower bound on its distance. A bound loosens only by as much as its centre has
moved, so most distances never need computing again (Elkan, 2003).
"""

from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.executors.thread_pool import blocks
from lpclust_dask.geometry.allocation import empty
from lpclust_dask.geometry.distances import row_cost
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.geometry.nearest import CentreIndex
from lpclust_dask.geometry.power import Exponent, root
from lpclust_dask.geometry.screening import NONE
from lpclust_dask.search.problem import Problem

CANDIDATES = 8  # for each row, beside its own centre
ROWS_A_TASK = 4096
_MEASURED_WHOLE = 2**18  # rows x columns x k; so small a table is not worth an index


class Nearest(NamedTuple):
    labels: Array
    costs: Array
    candidates: Array  # (rows, CANDIDATES)
    bounds: Array  # infinite where a candidate is NONE


def nearest_centres(problem: Problem, points: Array, centres: Array, candidates: int = CANDIDATES) -> Nearest:
    """Find each point's nearest centre, and at least so many candidates.

    Many centres are ranked in l_2, which for any other distance is a rough guide. So there a full list is
    measured again.
    """
    objective = problem.objective
    found = np.full((len(points), CANDIDATES + 1), NONE, np.int32)
    distances = np.full(found.shape, np.inf, points.dtype)
    count = 1 + (candidates if objective.is_euclidean else CANDIDATES)
    is_small = len(centres) <= count or points.size * len(centres) <= _MEASURED_WHOLE
    everyone = np.arange(len(centres), dtype=np.int32)[None]
    index = None if is_small else CentreIndex(centres, 2)

    def search(rows: slice) -> None:
        if index and objective.is_euclidean:
            found[rows, :count], costs = index.ranked(points[rows], count)
            distances[rows, :count] = objective.distances(costs)
            return
        offered = index.ranked(points[rows], count).labels if index else everyone
        _keep_nearest(points[rows], centres, offered, objective.exponent, found[rows], distances[rows])

    problem.pool.map(search, blocks(len(points), ROWS_A_TASK))
    costs = objective.costs(distances[:, 0].astype(np.float64))
    return Nearest(found[:, 0].copy(), costs, found[:, 1:].copy(), distances[:, 1:].copy())


@kernel
def _keep_nearest(
    points: Array, centres: Array, offered: Array, exponent: Exponent, found: Array, distances: Array
) -> None:
    """Sort the offered centres into each row's list. One row of `offered` may serve all points."""
    for i in range(len(points)):
        for offer in range(offered.shape[1]):
            c = offered[i if len(offered) > 1 else 0, offer]
            distance = root(row_cost(points, i, centres, c, exponent), exponent)
            at = found.shape[1] - 1
            if distance < distances[i, at]:
                while at and distance < distances[i, at - 1]:
                    found[i, at] = found[i, at - 1]
                    distances[i, at] = distances[i, at - 1]
                    at -= 1
                found[i, at] = c
                distances[i, at] = distance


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
