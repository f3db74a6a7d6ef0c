"""Give the clusters of a new fit the numbers of an earlier one."""

from collections.abc import Sequence

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.geometry.sparse import dense_if_small, stack
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.model import Model

_NONE = -1
MOST_PAIRS = 2**22  # of an earlier and a new centre, among which the best matching is affordable
_CONCAVE = 0.9  # a power of the distances; one centre that jumps is likelier than a chain that all shift


def renumbered(new: Model, earlier: Model, idle: Sequence[int]) -> Model:
    """Return the new centres under the numbers of the earlier ones that they lie near, and the rest after.

    An earlier centre stays as it was if it is `idle`, or if no new one is left for it.
    """
    active = np.setdiff1d(np.arange(earlier.k), idle)
    heirs = np.full(earlier.k, _NONE)
    heirs[active] = _matched(earlier.scaled_centres()[active], new.scaled_centres(), Objective(new.p))
    numbered = np.where(heirs == _NONE, new.k + np.arange(earlier.k), heirs)
    added = np.setdiff1d(np.arange(new.k), heirs)
    centres = stack([new.centres, earlier.centres])[np.concatenate([numbered, added])]
    return Model.fitted(dense_if_small(centres), new.objective, new.schema)


def movements(new: Model, earlier: Model) -> Array:
    """Return how far each centre is from the earlier one of its number, or NaN if there is none."""
    both = stack([new.scaled_centres()[: earlier.k], earlier.scaled_centres()])
    offsets = both[: earlier.k] - both[earlier.k :]
    objective = new.objective
    costs = objective.cost_scale * (abs(offsets) ** objective.p).sum(axis=1)
    return np.append(objective.reported_distances(costs), np.full(new.k - earlier.k, np.nan))


def _matched(earlier: Rows, new: Rows, objective: Objective) -> Array:
    """Return a different new centre for each earlier one, while there are any, so that they move least."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    def some_new(which: Array) -> Centres:
        return Centres.given(new[which], objective, sparse_data=not isinstance(earlier, np.ndarray))

    heirs = np.full(earlier.shape[0], _NONE)
    waiting = np.arange(earlier.shape[0])
    free = np.arange(new.shape[0])
    while len(waiting) * len(free) > MOST_PAIRS:  # each asks for its nearest, which takes the closest
        nearest, costs = some_new(free).nearest(earlier[waiting])
        by_cost = np.argsort(costs, kind="stable")
        taken, firsts = np.unique(nearest[by_cost], return_index=True)
        heirs[waiting[by_cost[firsts]]] = free[taken]
        waiting = np.delete(waiting, by_cost[firsts])
        free = np.delete(free, taken)
    if len(waiting) and len(free):
        askers, taken = linear_sum_assignment(some_new(free).distances(earlier[waiting]) ** _CONCAVE)
        heirs[waiting[askers]] = free[taken]
    return heirs
