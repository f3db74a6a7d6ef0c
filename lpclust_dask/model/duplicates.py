"""Find the rows whose cosine to a row that stays reaches a threshold. All rows have length 1.

A row is compared within its cluster, and within a few others whose border is near. Each cluster is sifted
apart. A row stays if it does so in all its clusters, and goes if it has a twin that stays. The few rows whose
twins all go elsewhere are sifted again, among those that stay.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array, Rows, are_in
from lpclust_dask.executors.thread_pool import blocks
from lpclust_dask.geometry.sparse import stack, stack_sparse, without_empty_columns
from lpclust_dask.geometry.sphere import directions
from lpclust_dask.model.centres import Centres, as_dense

BLOCK = 1024  # rows, which are compared with as many at a time
_FLOAT32_ERROR = 1e-3  # more than a product or a distance of unit vectors can be off by
_DECIMALS = 12  # of a similarity. Float64 gets these right, so that copies have exactly 1.

# These were set by measurement.
_OFFERS_A_UNIT = 10  # of the distance between twins
_FEWEST_OFFERS = 3
_MOST_OFFERS = 8
_ROWS_OF_ONE_CLUSTER = 8192


def clusters_for(rows: int) -> int:
    """With about the root of the rows, finding their clusters takes as long as comparing them there."""
    return 1 if rows <= _ROWS_OF_ONE_CLUSTER else round(2 * math.sqrt(rows))


def offers(centres: Centres, rows: Rows, threshold: float) -> tuple[Array, Array]:
    """Return the pairs of a row's place and a cluster in which to compare it, by row.

    Of two twins, at least one is no further from the other's centre than from its own, plus their distance.
    In many dimensions that holds of nearly all centres, but the nearest few suffice.
    """
    reach = math.sqrt(2 - 2 * threshold) + _FLOAT32_ERROR
    count = int(np.clip(round(_OFFERS_A_UNIT * reach), _FEWEST_OFFERS, _MOST_OFFERS))
    clusters, costs = centres.ranked(rows, min(count, centres.k))
    distances = np.sqrt(costs / centres.objective.cost_scale)
    places, ranks = np.nonzero(distances <= distances[:, :1] + reach)
    return places, clusters[places, ranks]


class Twins(NamedTuple):
    """Rows that go, each with one that it is like. Both are positions in the data."""

    rows: Array
    twins: Array
    similarities: Array

    @staticmethod
    def joined(parts: Sequence[Twins]) -> Twins:
        nothing = Twins(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        return Twins(*map(np.concatenate, zip(nothing, *parts, strict=True)))

    def at(self, places: Array) -> Twins:
        return Twins(self.rows[places], self.twins[places], self.similarities[places])

    def likest(self) -> Twins:
        """Keep one twin for each row, and order the rows."""
        order = np.lexsort((self.twins, -self.similarities, self.rows))
        return self.at(order[np.unique(self.rows[order], return_index=True)[1]])

    def settled(self) -> tuple[Twins, Array]:
        """Return the rows whose twin stays, and the positions of the others."""
        rows = np.unique(self.rows)
        gone = self.at(~are_in(self.twins, rows)).likest()
        return gone, rows[~are_in(rows, gone.rows)]


class Sieve:
    """The rows that stay in one cluster. Only they meet later rows, so many copies take linear time."""

    def __init__(self, threshold: float) -> None:
        self._threshold = threshold
        self._blocks: list[tuple[Rows, Array]] = []

    def keep(self, vectors: Rows, rows: Array) -> None:
        if self._blocks and len(self._blocks[-1][1]) + len(rows) <= BLOCK:
            last_vectors, last_rows = self._blocks.pop()
            vectors = stack([last_vectors, vectors])
            rows = np.concatenate([last_rows, rows])
        self._blocks += [(vectors[some], rows[some]) for some in blocks(len(rows), BLOCK)]

    def sift(self, vectors: Rows, rows: Array) -> Twins:
        """Keep each row in turn, unless it is like one that is kept. Return the others."""
        return Twins.joined(
            [self._sift_block(vectors[some], rows[some]) for some in blocks(len(rows), BLOCK)]
        )

    def _sift_block(self, vectors: Rows, rows: Array) -> Twins:
        found = Twins.joined([self._twins_among(*kept, vectors, rows) for kept in self._blocks]).likest()
        left = np.flatnonzero(~are_in(rows, found.rows))
        vectors = vectors[left]
        rows = rows[left]
        rough = _products(vectors, vectors)
        np.fill_diagonal(rough, -1)
        close = self._close(rough, axis=1)
        cosines = _cosines(vectors[close], vectors[close])
        cosines[np.triu_indices(len(close))] = -1
        stays = np.ones(len(close), bool)
        for at in np.flatnonzero(cosines.max(axis=1, initial=-1) >= self._threshold):
            stays[at] = cosines[at, stays].max() < self._threshold
        cosines[:, ~stays] = -1
        kept = np.delete(np.arange(len(rows)), close[~stays])
        self.keep(vectors[kept], rows[kept])
        return Twins.joined([found, self._reaching(cosines, rows[close], rows[close])])

    def _twins_among(self, kept_vectors: Rows, kept_rows: Array, vectors: Rows, rows: Array) -> Twins:
        rough = _products(vectors, kept_vectors)
        close = self._close(rough, axis=1)
        others = self._close(rough[close], axis=0)
        return self._reaching(_cosines(vectors[close], kept_vectors[others]), rows[close], kept_rows[others])

    def _close(self, rough: Array, axis: int) -> Array:
        return np.flatnonzero(rough.max(axis=axis, initial=-1) >= self._threshold - _FLOAT32_ERROR)

    def _reaching(self, cosines: Array, rows: Array, others: Array) -> Twins:
        if not cosines.size:
            return Twins.joined([])
        likest = Twins(rows, others[cosines.argmax(axis=1)], cosines.max(axis=1))
        return likest.at(likest.similarities >= self._threshold)


def _cosines(vectors: Rows, others: Rows) -> Array:
    precise = (directions(some.astype(np.float64)) for some in (vectors, others))
    return _products(*precise).round(_DECIMALS)


def _products(vectors: Rows, others: Rows) -> Array:
    """Sparse rows are cut down to their own columns, since the product would visit all there are."""
    if isinstance(vectors, np.ndarray):
        return vectors @ others.T
    both, _ = without_empty_columns(stack_sparse([vectors, others]))
    return as_dense(both[: vectors.shape[0]] @ both[vectors.shape[0] :].T)
