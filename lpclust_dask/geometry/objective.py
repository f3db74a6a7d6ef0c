"""What a clustering minimises: the weighted sum of each row's cost at its centre.

Code that searches, labels or refines asks an objective what it needs to know, and never what p is.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.centres import CentreFinder
from lpclust_dask.geometry.distances import row_cost
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.geometry.power import Exponent, exponent
from lpclust_dask.geometry.sphere import directions
from lpclust_dask.spec import COSINE, DEFAULT_P, LP, METRICS, checked_p

_NEARER_TO_MEANS = 1.5
_LEAST_COST = 1e-30
_LEAST_SAVING = 1e-3
_UNDER_HALF = 0.499


@dataclass(frozen=True)
class Objective:
    """A row costs its l_p distance to the power p: k-means at 2, k-medians at 1, or anything between.

    Under cosine, rows and centres have length 1, and a row costs half of what it does at p = 2.
    """

    p: float
    metric: str = LP

    @classmethod
    def checked(cls, p: object = DEFAULT_P, metric: object = LP) -> Objective:
        if not isinstance(metric, str) or metric not in METRICS:
            raise InputError(
                f"`metric` must be {LP} or {COSINE}; got {metric!r}. "
                "For Euclidean distance give `p=2`, and for Manhattan distance `p=1`"
            )
        objective = cls(checked_p(p), metric)
        if objective.is_cosine and not objective.is_euclidean:
            raise InputError(f'`metric="cosine"` cannot be used with p={objective.p:g}; leave `p` at 2')
        return objective

    @property
    def name(self) -> str:
        if self.is_cosine:
            return "spherical k-means (cosine)"
        return {1.0: "k-medians (p=1)", 2.0: "k-means (p=2)"}.get(self.p, f"p={self.p:g}")

    @cached_property
    def exponent(self) -> Exponent:
        """How kernels compute a cost."""
        return exponent(self.p)

    @property
    def is_cosine(self) -> bool:
        return self.metric == COSINE

    @property
    def is_spherical(self) -> bool:
        """If so, rows and centres have length 1: no column may be shifted or left out, and 0 is no row."""
        return self.is_cosine

    @property
    def scaling(self) -> str:
        """What rows need, as a schema names it."""
        return "normalize" if self.is_spherical else "none"

    @property
    def is_euclidean(self) -> bool:
        """If so, inner products rank the centres, and sums give them."""
        return self.p == 2

    @property
    def centres_are_means(self) -> bool:
        """If so, the gain of a move can count how both centres would shift."""
        return self.is_euclidean and not self.is_cosine

    @property
    def cost_scale(self) -> float:
        """What the kernels' costs are multiplied by before a user sees them."""
        return 0.5 if self.is_cosine else 1.0

    @property
    def stand_in(self) -> Objective:
        """What the search minimises. On the sphere, k-means has nearly the same best clusters."""
        return K_MEANS if self.is_spherical else self

    @property
    def surrogate(self) -> Objective:
        """The nearer of k-means and k-medians, which is far quicker, and serves to group rows roughly.

        It must not serve the search: the two weigh far rows so differently that its best clusters can cost
        half as much again.
        """
        return K_MEANS if self.p >= _NEARER_TO_MEANS else K_MEDIANS

    @property
    def least_share_off_zero(self) -> float:
        """The share of a cluster that must not be 0 in a column, for a centre to gain by not being so.

        A share q lets it save about q^(1/(p-1)) of the column's cost, and nothing at p = 1 unless q is half.
        A direction needs even the rare columns, since they may be all that its mean has.
        """
        return 0.0 if self.is_cosine else min(_UNDER_HALF, _LEAST_SAVING ** (self.p - 1))

    def projected(self, centres: Rows) -> Rows:
        """Return the best centres, from those that are best in each column apart."""
        return directions(centres) if self.is_cosine else centres

    def reported_distances(self, reported_costs: Array) -> Array:
        """Return the l_p distances, or 1 - cos."""
        return reported_costs if self.is_cosine else self.distances(reported_costs)

    def distances(self, costs: Array) -> Array:
        return costs ** (1 / self.p)

    def costs(self, distances: Array) -> Array:
        return np.abs(distances) ** self.p

    def cost_table(self, rows: Array, centres: Array) -> Array:
        """Return each row's exact cost at every centre."""
        table = np.empty((len(rows), len(centres)))
        _fill_table(rows, centres, self.exponent, table)
        return table

    def centre_finder(self, points: Array, weights: Array, tolerance: float) -> CentreFinder:
        """Return what finds any cluster's best value in each column of these rows."""
        return CentreFinder(points, weights, self.p, tolerance)

    def least_squares_weights(self, weights: Array, costs: Array) -> Array:
        """Return the weights under which k-means stands in for this objective: far rows count for less."""
        if self.is_euclidean:
            return weights
        return weights * (costs > 0) / np.maximum(costs, _LEAST_COST) ** (2 / self.p - 1)


K_MEANS = Objective(2.0)
K_MEDIANS = Objective(1.0)


@kernel
def _fill_table(rows: Array, centres: Array, exponent: Exponent, table: Array) -> None:
    for i in range(len(rows)):
        for c in range(len(centres)):
            table[i, c] = row_cost(rows, i, centres, c, exponent)
