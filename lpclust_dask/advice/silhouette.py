"""The silhouette by centres, also called simplified. It needs no distances between rows."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.objective import Objective


def silhouette(own: Array, other: Array, weights: Array, objective: Objective) -> float:
    """Return the weighted mean of 1 - (distance to the nearest centre) / (to the second nearest).

    `own` and `other` are each row's costs at those two centres, in either order.
    """
    near = np.maximum(np.minimum(own, other), 0)
    far = np.maximum(own, other)
    ratios = np.divide(near, far, out=np.ones(len(far)), where=far > 0)
    return float(np.average(1 - objective.distances(ratios), weights=weights / weights.max()))
