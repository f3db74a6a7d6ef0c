"""The columns in which each centre differs most from the rest: the mean of the others, by their sizes."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.model.centres import Centres

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Contrasts(NamedTuple):
    """Each has a row for every centre, with the widest gap first."""

    columns: Array
    own: Array
    rest: Array


def contrasts(centres: Centres, sizes: Array, most: int) -> Contrasts:
    values = centres.values
    shares = sizes / (sizes.sum() or 1)
    most = min(most, values.shape[1])
    if isinstance(values, np.ndarray):
        places, own, weighted_rest = _of_dense(values, shares, most)
    else:
        places, own, weighted_rest = _of_sparse(values, shares, most)
    others = _without_each(shares[:, None])
    rest = np.divide(weighted_rest, others, out=own.copy(), where=others > 0)
    return Contrasts(places if centres.support is None else centres.support[places], own, rest)


def _of_dense(values: Array, shares: Array, most: int) -> tuple[Array, Array, Array]:
    weighted_rest = _without_each(shares[:, None] * values)
    places = _widest(_without_each(shares[:, None]) * values - weighted_rest, most)
    return places, np.take_along_axis(values, places, 1), np.take_along_axis(weighted_rest, places, 1)


def _of_sparse(values: csr_array, shares: Array, most: int) -> tuple[Array, Array, Array]:
    """A gap is in proportion to that from the mean of all centres, so it is wide only where one is not 0."""
    k = len(shares)
    mean = shares @ values
    by_column = values.tocsc()
    largest = np.argsort(-np.abs(mean), kind="stable")
    places = np.empty((k, most), np.int64)
    own = np.empty((k, most))
    weighted_rest = np.empty((k, most))
    for c in range(k):
        cells = slice(values.indptr[c], values.indptr[c + 1])
        stored = values.indices[cells]
        candidates = np.union1d(stored, largest[: len(stored) + most])
        gaps = mean[candidates]
        gaps[np.searchsorted(candidates, stored)] -= values.data[cells]
        places[c] = candidates[_widest(gaps[None], most)[0]]
        chosen = by_column[:, places[c]].toarray()
        own[c] = chosen[c]
        weighted_rest[c] = np.delete(shares, c) @ np.delete(chosen, c, axis=0)
    return places, own, weighted_rest


def _widest(gaps: Array, most: int) -> Array:
    """Return the places of each row's widest gaps, in order."""
    ranks = -np.abs(gaps)
    places = np.sort(np.argpartition(ranks, most - 1, axis=1)[:, :most], axis=1)
    order = np.take_along_axis(ranks, places, 1).argsort(axis=1, kind="stable")
    return np.take_along_axis(places, order, 1)


def _without_each(terms: Array) -> Array:
    """Return the sum of all rows but one, for each. Subtracting a huge row would erase the others."""
    sums = np.zeros_like(terms)
    np.cumsum(terms[:-1], axis=0, out=sums[1:])
    sums[:-1] += np.cumsum(terms[:0:-1], axis=0)[::-1]
    return sums
