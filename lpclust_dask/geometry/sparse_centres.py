"""The exact centres and costs of clusters of sparse rows, in time that follows the stored entries."""

import numpy as np

from lpclust_dask.arrays import Array, SparseRows
from lpclust_dask.geometry.allocation import empty
from lpclust_dask.geometry.jit import helper, kernel
from lpclust_dask.geometry.power import Exponent, exponent, power, vector_power

_HALVINGS = 26  # of the bracket about a centre, for 1 < p < 2: about eight digits


class SparseCentreFinder:
    """Serves any number of partitions of the same weighted rows. A row labelled -1 is in no cluster."""

    def __init__(self, rows: SparseRows, weights: Array, p: float) -> None:
        order = np.lexsort((rows.data, rows.indices))
        self._owners = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))[order]
        self._columns = rows.indices[order].astype(np.int64)
        self._values = rows.data[order].astype(float)
        self._weights = weights
        self._exponent = exponent(p)
        self._matrix = type(rows)
        self._d = rows.shape[1]

    def cost(self, labels: Array) -> float:
        _, _, _, costs = self.cells(labels)
        return float(costs.sum())

    def centres(self, labels: Array) -> SparseRows:
        clusters, columns, values, _ = self.cells(labels)
        found = self._matrix((values, (clusters, columns)), (int(labels.max()) + 1, self._d))
        found.eliminate_zeros()
        return found

    def column_costs(self) -> tuple[Array, Array]:
        """Return the columns that hold entries, and what each costs when all rows are one cluster."""
        _, columns, _, costs = self.cells(np.zeros(len(self._weights), np.int32))
        return columns, costs

    def cells(self, labels: Array) -> tuple[Array, Array, Array, Array]:
        """Return (cluster, column, centre, cost) wherever a cluster has an entry in a column."""
        shifted = (labels + 1).astype(np.min_scalar_type(int(labels.max()) + 1))  # short keys sort fastest
        counts = np.bincount(shifted)
        totals = np.bincount(shifted, self._weights)
        order = np.argsort(shifted[self._owners], kind="stable")
        order = order[shifted[self._owners[order]] > 0]
        owners = self._owners[order]
        columns = self._columns[order]
        clusters = labels[owners].astype(np.int64)
        firsts = np.flatnonzero(np.diff(clusters * self._d + columns, prepend=-1))
        bounds = np.append(firsts, len(order))
        clusters = clusters[firsts]
        weights = self._weights[owners]
        stored = np.add.reduceat(weights, firsts) if len(firsts) else np.zeros(0)
        has_zeros = np.diff(bounds) < counts[clusters + 1]
        at_zero = np.maximum(totals[clusters + 1] - stored, 0) * has_zeros
        centres, costs = _fit(self._values[order], weights, bounds, at_zero, self._exponent)
        return clusters, columns[firsts], centres, costs


@kernel
def _fit(
    values: Array, weights: Array, bounds: Array, at_zero: Array, exponent: Exponent
) -> tuple[Array, Array]:
    centres = empty(len(at_zero), np.float64)
    costs = empty(len(at_zero), np.float64)
    for cell in range(len(at_zero)):
        x = values[bounds[cell] : bounds[cell + 1]]
        w = weights[bounds[cell] : bounds[cell + 1]]
        z = _centre(x, w, at_zero[cell], exponent.p)
        centres[cell] = z
        costs[cell] = at_zero[cell] * power(z, exponent)
        for i in range(len(x)):
            costs[cell] += w[i] * power(x[i] - z, exponent)
    return centres, costs


@helper
def _centre(x: Array, w: Array, at_zero: float, p: float) -> float:
    """Return the best centre of the rising values x, together with a 0 of weight `at_zero`."""
    stored = 0.0
    moment = 0.0
    for i in range(len(x)):
        stored += w[i]
        moment += w[i] * (x[i] - x[0])
    total = stored + at_zero
    if p == 2:
        return (x[0] * stored + moment) / total if at_zero else x[0] + moment / total
    if p == 1:
        below = 0.0
        for i in range(len(x)):
            if x[i] > 0 and below + at_zero >= total / 2:
                break
            below += w[i]
            if below + (at_zero if x[i] > 0 else 0.0) >= total / 2:
                return x[i]
        return 0.0
    if x[0] == x[-1]:
        return x[0] / (1 + (at_zero / stored) ** (1 / (p - 1))) if at_zero else x[0]
    low = min(x[0], 0.0) if at_zero else x[0]
    high = max(x[-1], 0.0) if at_zero else x[-1]
    for _ in range(_HALVINGS):
        z = (low + high) / 2
        slope = at_zero * np.copysign(vector_power(z, p - 1), z)
        for i in range(len(x)):
            slope += w[i] * np.copysign(vector_power(z - x[i], p - 1), z - x[i])
        if slope > 0:
            high = z
        else:
            low = z
    return (low + high) / 2
