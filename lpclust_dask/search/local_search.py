"""Refine a clustering by moving rows among their candidate centres.

A step is a map and a combine: blocks of rows find their best moves side by side, and then the moves are
made. With means that is Hartigan's method, and otherwise Lloyd's. Lloyd's stalls in high dimension, where
a row is drawn to the mean that it is part of.
"""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.distances import row_cost
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.geometry.power import Exponent
from lpclust_dask.geometry.screening import NONE
from lpclust_dask.search.clustering import ROUNDING, Clustering
from lpclust_dask.search.effort import STEP_TOLERANCE, STEPS

_COLLAPSE = 1e-3  # of the cost; what is left after a huge row has left a cluster, and spoilt its running mean


def refine(clustering: Clustering, steps: int = STEPS, tolerance: float = STEP_TOLERANCE) -> Clustering:
    """Take steps, in place, until one gains less than `tolerance` of the cost."""
    problem = clustering.problem
    hartigan = problem.objective.centres_are_means
    for _ in range(steps):
        cost = clustering.cost
        before = clustering.centres.copy()
        changed = np.zeros(clustering.k, bool)
        sizes = clustering.sizes.copy()
        has_moved = _move(
            problem.points,
            problem.weights,
            clustering.labels,
            clustering.candidates,
            clustering.bounds,
            clustering.moves,
            clustering.centres,
            sizes,
            changed,
            problem.objective.exponent,
            hartigan,
        )
        if not has_moved:
            break
        if hartigan:
            clustering.sizes = sizes
            clustering.remeasure(changed, before)
        if not hartigan or clustering.cost < _COLLAPSE * cost:
            clustering.refit(changed)
        if clustering.cost >= cost * (1 - tolerance):
            break
    return clustering


@kernel
def _move(
    points: Array,
    weights: Array,
    labels: Array,
    candidates: Array,
    bounds: Array,
    moves: Array,
    centres: Array,
    sizes: Array,
    changed: Array,
    exponent: Exponent,
    hartigan: bool,
) -> bool:
    """Hartigan's moves shift both means at once, so each is checked against the means as they are by then."""
    has_moved = False
    for i in range(len(points)):
        if moves[i] == NONE:
            continue
        old = np.uint32(labels[i])
        new = np.uint32(candidates[i, moves[i]])
        w = weights[i]
        left = sizes[old] - w
        joined = sizes[new] + w
        if left <= ROUNDING * w:  # the last row stays
            continue
        if hartigan:
            saved = row_cost(points, i, centres, old, exponent) * sizes[old] / left
            added = row_cost(points, i, centres, new, exponent) * sizes[new] / joined
            if added >= saved:
                continue
            away = centres.dtype.type(w / left)
            towards = centres.dtype.type(w / joined)
            for j in range(points.shape[1]):
                centres[old, j] -= away * (points[i, j] - centres[old, j])
            for j in range(points.shape[1]):
                centres[new, j] += towards * (points[i, j] - centres[new, j])
        labels[i] = new
        candidates[i, moves[i]] = old
        bounds[i, moves[i]] = 0
        sizes[old] = left
        sizes[new] = joined
        changed[old] = True
        changed[new] = True
        has_moved = True
    return has_moved
