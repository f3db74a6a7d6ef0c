"""Score rows as medoids, in time that does not grow with the number of rows.

The cost of all rows about a point is a sum over the fold's terms, and each term's part depends on one
number: the point's value in that term. So each term gets a table, made once from the coreset.
"""

from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.geometry.allocation import empty
from lpclust_dask.geometry.centres import candidate_costs
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.geometry.power import Exponent, power
from lpclust_dask.geometry.sparse import stack
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.fitting import fit_centres
from lpclust_dask.sketch.fold import Fold
from lpclust_dask.sketch.unsketched import LoudFold
from lpclust_dask.summary.state import SummaryState

FINALISTS = 64
_CELLS = 64
_ENTRIES_AT_ONCE = 2**19


class CostTables:
    """A term's cost about z is W |z - centre|^p + its least cost, times a factor near 1.

    The tables hold that factor on an even grid of t / (1 + |t|), where t is z's distance from the
    centre in spreads. The grid reaches infinity, where the factor is 1, as it is everywhere at p = 2.
    """

    def __init__(self, summary: SummaryState) -> None:
        spec = summary.spec
        coreset = summary.coreset
        self._objective = Objective(spec.p)
        self._fold: Fold | LoudFold = Fold(summary.schema.d, spec.p, spec.width, spec.seed)
        coordinates = coreset.points
        if coreset.is_sparse:
            self._fold = LoudFold(coreset.points, spec.p, spec.width, spec.seed)
            coordinates = self._fold.apply(coreset.points)
        terms = self._fold.expand(coordinates)
        one_cluster = np.zeros(len(coreset), np.int32)
        self._weight = coreset.weights.sum()
        centres, spreads, _ = fit_centres(
            terms, coreset.weights, one_cluster, self._objective, sparse_data=False
        )
        grid = np.linspace(-1, 1, _CELLS + 1)[1:-1, None]
        offsets = grid / (1 - np.abs(grid)) * spreads
        candidates = (centres.values + offsets)[:, None]
        costs = candidate_costs(terms, coreset.weights, one_cluster, candidates, spec.p)[:, 0]
        least = costs[len(costs) // 2]
        plain = self._weight * self._objective.costs(offsets) + least
        factors = np.ones((terms.shape[1], _CELLS + 2))
        np.divide(costs, plain, out=factors[:, 1:_CELLS].T, where=plain > 0)
        self._centres = centres.values[0]
        self._spreads = spreads[0]
        self._least = least
        self._factors = factors

    def costs(self, rows: Rows) -> Array:
        """Estimate the cost of all rows about each of these."""
        step = max(1, _ENTRIES_AT_ONCE // self._fold.width)
        costs = []
        for start in range(0, rows.shape[0], step):
            terms = self._fold.expand(self._fold.apply(rows[start : start + step]))
            term_costs = _look_up(
                terms,
                self._centres,
                self._spreads,
                self._least,
                self._factors,
                self._weight,
                self._objective.exponent,
            )
            costs.append(self._fold.combine(term_costs)[0])
        return np.concatenate(costs)


class Finalists(NamedTuple):
    """The rows that score best. The least of many noisy scores can be luck, so several are kept."""

    scores: Array
    rows: Rows
    places: Array  # (piece, position in the piece)


def best_of(parts: list[Finalists]) -> Finalists:
    scores = np.concatenate([part.scores for part in parts])
    best = np.argsort(scores, kind="stable")[:FINALISTS]
    rows = stack([part.rows for part in parts])
    places = np.concatenate([part.places for part in parts])
    return Finalists(scores[best], rows[best], places[best])


def sample_costs(points: Rows, sample: Rows, weights: Array, objective: Objective) -> Array:
    """Return the weighted sample's cost about each point, in the data's own columns."""
    is_sparse = not isinstance(sample, np.ndarray)
    centres = (Centres.given(points[i : i + 1], objective, is_sparse) for i in range(points.shape[0]))
    return np.array([weights @ centre.nearest(sample)[1] for centre in centres])


@kernel
def _look_up(
    terms: Array,
    centres: Array,
    spreads: Array,
    least: Array,
    factors: Array,
    weight: float,
    exponent: Exponent,
) -> Array:
    costs = empty(terms.shape, np.float64)
    for i in range(len(terms)):
        for j in range(terms.shape[1]):
            offset = terms[i, j] - centres[j]
            place = (1 + offset / (spreads[j] + abs(offset))) * (_CELLS / 2)
            cell = np.uint32(place)
            factor = factors[j, cell] + (place - cell) * (factors[j, cell + 1] - factors[j, cell])
            costs[i, j] = factor * (weight * power(offset, exponent) + least[j])
    return costs
