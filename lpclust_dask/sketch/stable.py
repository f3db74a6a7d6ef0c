"""p-stable sketches of a vector's l_p norm (Indyk, 2006).

Each projection of x is distributed as ||x||_p times a standard p-stable number.
"""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.geometry import distances
from lpclust_dask.geometry.nearest import nearest
from lpclust_dask.geometry.seeding import seed_centres
from lpclust_dask.geometry.sparse import without_empty_columns
from lpclust_dask.sketch import hashing

_DISTANCE_PROJECTIONS = 64  # sampling needs distances within a constant factor only
_STRIP_ENTRIES = 2**20  # of a hashed matrix, made at a time
_CACHED_STRIPS = 24
_ORDER_DIVISOR = 16  # the moment's order is p over this; it has a variance only below p / 2


class NormEstimator:
    """Estimates ||x||_p^p from `count` projections, by their moment of a small order.

    The paper takes their median. A low moment is as accurate and needs no sorting; at p = 2 the
    mean square is better than either.
    """

    def __init__(self, p: float, count: int) -> None:
        self.order = 2.0 if p == 2 else p / _ORDER_DIVISOR
        self.lift = p / self.order
        spread = (self._moment(p, 2 * self.order) / self._moment(p, self.order) ** 2 - 1) / count
        self._unit = count * self._moment(p, self.order)
        self._bias = 1 + self.lift * (self.lift - 1) / 2 * spread
        self.relative_error = self.lift * math.sqrt(spread)

    def from_sums(self, sums: Array) -> Array:
        """Return the estimates, given each sum of |projection| ** order."""
        return (sums / self._unit) ** self.lift / self._bias

    def __call__(self, projections: Array) -> Array:
        """Return an estimate for each vector along the last axis."""
        flat = np.ascontiguousarray(projections).reshape(-1, projections.shape[-1])
        sums = distances.costs_to(flat, np.zeros(flat.shape[1]), self.order)
        return self.from_sums(sums).reshape(projections.shape[:-1])

    @staticmethod
    def _moment(p: float, order: float) -> float:
        gaussian = 2**order * math.gamma((1 + order) / 2) / math.sqrt(math.pi)
        return gaussian if p == 2 else gaussian * math.gamma(1 - order / p) / math.gamma(1 - order / 2)


class HashedMatrix:
    """A matrix of d rows that is never stored: `make` computes the rows that a product needs."""

    def __init__(self, width: int, entries_per_row: int, make: Callable[[Array], Rows]) -> None:
        self._width = width
        self._make = make
        self._step = max(1, _STRIP_ENTRIES // entries_per_row)
        self._cache: dict[int, Rows] = {}

    def times(self, rows: Rows, columns: Array | None = None) -> Array:
        """Return rows @ matrix in float64. `columns` numbers the rows' columns, if they skip some."""
        if not isinstance(rows, np.ndarray):
            rows, columns = without_empty_columns(rows)
            rows = rows.tocsc()
        product = np.zeros((rows.shape[0], self._width))
        for start in range(0, rows.shape[1], self._step):
            stop = min(start + self._step, rows.shape[1])
            strip = self._strip(start, stop) if columns is None else self._make(columns[start:stop])
            product += rows[:, start:stop].astype(np.float64) @ strip
        return product

    def _strip(self, start: int, stop: int) -> Rows:
        if start in self._cache:
            return self._cache[start]
        strip = self._make(np.arange(start, stop, dtype=np.uint64))
        if len(self._cache) < _CACHED_STRIPS:
            self._cache[start] = strip
        return strip


class Projections:
    """`width` p-stable projections of each row, and the distances that follow from them."""

    keeps_columns = False

    def __init__(self, p: float, width: int, key: np.uint64) -> None:
        self.width = width
        self.norms = NormEstimator(p, width)
        self._rough = NormEstimator(p, _DISTANCE_PROJECTIONS)
        self._matrix = HashedMatrix(width, width, lambda columns: hashing.stables(key, columns, width, p))

    def apply(self, rows: Rows) -> Array:
        return self._matrix.times(rows).astype(rows.dtype, copy=False)

    def seed(
        self, coordinates: Array, weights: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        rough = self._rough
        chosen, _, sums = seed_centres(_first_few(coordinates), weights, count, rough.order, rng, rough.lift)
        return coordinates[chosen], rough.from_sums(sums)

    def group(self, batches: Iterable[Array], anchors: Array) -> Iterator[tuple[Array, Array]]:
        for batch in batches:
            labels, sums = nearest(_first_few(batch), _first_few(anchors), self._rough.order)
            yield labels, self._rough.from_sums(sums)


def _first_few(projections: Array) -> Array:
    return np.ascontiguousarray(projections[:, :_DISTANCE_PROJECTIONS])
