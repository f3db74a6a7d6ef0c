"""The most central rows of each cluster, found without sorting all rows."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.jit import kernel


def most_central(labels: Array, distances: Array, k: int, count: int) -> Array:
    """Return the places of each cluster's `count` nearest rows: by cluster, then distance, then place."""
    nearest = np.full((k, count), np.inf)
    places = np.full((k, count), -1)
    _insert(labels, distances, nearest, places)
    return places[places >= 0]


@kernel
def _insert(labels: Array, distances: Array, nearest: Array, places: Array) -> None:
    for i in range(len(labels)):
        c = labels[i]
        at = nearest.shape[1] - 1
        if distances[i] < nearest[c, at]:
            while at > 0 and distances[i] < nearest[c, at - 1]:
                nearest[c, at] = nearest[c, at - 1]
                places[c, at] = places[c, at - 1]
                at -= 1
            nearest[c, at] = distances[i]
            places[c, at] = i
