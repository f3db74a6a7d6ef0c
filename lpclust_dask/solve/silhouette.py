"""The silhouette by centres, also called simplified. It needs no distances between rows."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.seeding import draw
from lpclust_dask.solve import shortlists
from lpclust_dask.solve.crew import Crew
from lpclust_dask.solve.space import Space

_PROBED_ROWS = 2048


def silhouette(own: Array, other: Array, weights: Array, p: float) -> float:
    """Return the weighted mean of 1 - (distance to the nearest centre) / (to the second nearest).

    `own` and `other` are each row's costs at those two centres, in either order. A cost is an l_p
    distance to the power p.
    """
    near, far = np.maximum(np.minimum(own, other), 0), np.maximum(own, other)
    ratios = np.divide(near, far, out=np.ones(len(far)), where=far > 0)
    return float(np.average(1 - ratios ** (1 / p), weights=weights / weights.max()))


class Probe:
    """Measures the silhouette of any centres on one sample of the rows, drawn by weight."""

    def __init__(self, space: Space, p: float, rng: np.random.Generator, crew: Crew) -> None:
        by_group = np.argsort(space.groups, kind="stable")
        rows, self._counts = np.unique(
            by_group[draw(space.weights[by_group], _PROBED_ROWS, rng)], return_counts=True
        )
        self._points, self._p, self._crew = space.points[rows], p, crew

    def silhouette(self, centres: Array) -> float | None:
        if len(centres) < 2:
            return None
        lists = shortlists.draw_up(self._points, centres, self._crew)
        for _ in range(1 if self._p == 2 else 2):  # the first scan puts the lists in the order of l_p
            found = shortlists.scan(self._points, lists[:, 0].copy(), centres, lists, self._p, self._crew)
            lists = found.lists
        return silhouette(found.costs, found.rival_costs, self._counts, self._p)
