"""The linear median sketch of the fold: rows folded along their columns, then along each other."""

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.geometry.power import Exponent, exponent, power
from lpclust_dask.sketch.fold import Fold
from lpclust_dask.sketch.interface import Draw, Estimate
from lpclust_dask.sketch.line_search import REACH, minimise
from lpclust_dask.sketch.row_fold import FoldedRows

_STRIP = 64  # terms searched together, so that their coordinates stay in cache


class FoldScheme:
    mixed_shape = (0, 0)  # the folded rows are all that it needs

    def __init__(self, d: int, p: float, width: int, trees: int, seed: int) -> None:
        self.p = p
        self.columns = Fold(d, p, width, seed, purpose="linear fold")

    def mix(self, rows: Rows, weights: Array, ids: Array, mixed: Array) -> None:
        pass

    def cost(self, folded: FoldedRows, mixed: Array) -> Estimate:
        table, ones = folded.about_mean()
        trees, levels, width = table.shape
        terms = self.columns.expand(table.reshape(-1, width)).reshape(trees, levels, -1)
        strips = (terms[:, :, left : left + _STRIP].copy() for left in range(0, terms.shape[2], _STRIP))
        costs = np.hstack([self._lowest_costs(strip, ones, folded.weight) for strip in strips])
        by_tree = self.columns.combine(costs)[0]
        totals, column_errors = self.columns.combine(costs.sum(axis=0, keepdims=True))
        total = totals[0]
        if total <= 0:
            return Estimate(0.0, 0.0)
        row_error = total * np.sqrt(trees) * (by_tree / total).std()
        return Estimate(float(total), float(np.hypot(row_error, column_errors[0])))

    def draws(self, mixed: Array) -> list[Draw]:
        raise InputError('only the paper\'s construction can name columns; use `sketch="paper"`')

    def _lowest_costs(self, terms: Array, ones: Array, weight: float) -> Array:
        """Return each tree's estimate of each term's cost at its best centre.

        The least of noisy estimates is low, by a share of about 1/trees. Choosing the centre on half
        of the trees would cure that, but is far too high when a few rows carry the cost.
        """
        if self.p == 2:  # the mean is best, and all levels but the top one cancel
            return terms[:, 0] ** 2 + terms[:, 1:].sum(axis=1) ** 2

        def costs_at(z: Array) -> Array:
            costs = np.zeros((len(terms), len(z)))
            _add_tree_costs(terms, ones, z, exponent(self.p), np.empty(len(z)), costs)
            return costs

        at_mean = costs_at(np.zeros(terms.shape[2]))
        reach = REACH * (np.maximum(at_mean.sum(axis=0), 0) / weight) ** (1 / self.p)
        return costs_at(minimise(lambda z: costs_at(z).sum(axis=0), reach))


@kernel
def _add_tree_costs(
    terms: Array, ones: Array, z: Array, exponent: Exponent, deeper: Array, costs: Array
) -> None:
    """Apply the fold's estimate along the levels of each tree, with f(v) = |v - z * ones|^p.

    `deeper` is room for the sums of the deeper levels, one for each term.
    """
    trees, levels, width = terms.shape
    for t in range(trees):
        for j in range(width):
            deeper[j] = terms[t, levels - 1, j] - z[j] * ones[t, levels - 1]
        for level in range(levels - 2, -1, -1):
            one = ones[t, level]
            factor = np.float64(1 << level)
            mixing = 0.5 if level else 0.0
            for j in range(width):
                a = deeper[j]
                b = terms[t, level, j] - z[j] * one
                together = power(a + b, exponent) + power(a - b, exponent)
                costs[t, j] += factor * (power(a, exponent) + power(b, exponent) - mixing * together)
                deeper[j] = a + b
