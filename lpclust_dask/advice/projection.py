"""Some of the rows on their first two principal components, for a person to look at."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array

_ROWS = 3000
_DIRECTIONS = 8  # followed at once, so that the first two settle in a few rounds
_ROUNDS = 3


class Projection(NamedTuple):
    places: Array  # (rows, 2), or (rows, 1) for data of one column; centred, and in no particular unit
    labels: Array
    counts: Array  # how often each row was drawn
    k: int
    share: float  # of these rows' variance that the picture shows


def project(
    points: Array, weights: Array, labels_of: Callable[[Array], Array], k: int, rng: np.random.Generator
) -> Projection:
    """Draw rows by their weight, so that the picture is dense where the data is. They may have any scale."""
    drawn = _systematic_sample(weights, rng)
    rows = rng.permutation(np.unique(drawn))  # so that no cluster is painted over the others
    counts = np.bincount(drawn)[rows]
    sample = _centred_and_scaled(points[rows])
    if sample.shape[1] <= 2:
        return Projection(sample, labels_of(rows), counts, k, 1.0)
    places, share = _principal_components(sample, rng)
    return Projection(places, labels_of(rows), counts, k, share)


def _systematic_sample(weights: Array, rng: np.random.Generator) -> Array:
    totals = np.cumsum(weights / weights.max())
    marks = (np.arange(_ROWS) + rng.random()) * (totals[-1] / _ROWS)
    return np.searchsorted(totals[:-1], marks)


def _centred_and_scaled(rows: Array) -> Array:
    """Return the rows about their mean, with no value beyond 1 in size."""
    # A row is subtracted first, or the rounding in a huge constant column's mean would drown the others.
    centred = np.subtract(rows, rows[0], dtype=np.float64)
    centred -= centred.mean(axis=0)
    largest = max(centred.max(), -centred.min())
    if largest > 0:
        centred /= largest
    return centred


def _principal_components(centred: Array, rng: np.random.Generator) -> tuple[Array, float]:
    """Return the rows' scores on the first two, by subspace iteration, and their share of the variance."""
    basis = rng.standard_normal((centred.shape[1], _DIRECTIONS))
    for _ in range(_ROUNDS):
        basis = np.linalg.qr(centred.T @ (centred @ basis))[0]
    scores = centred @ basis
    variances, rotation = np.linalg.eigh(scores.T @ scores)  # the largest last
    total = np.vdot(centred, centred)
    share = float(variances[-2:].sum() / total) if total else 0.0
    return scores @ rotation[:, [-1, -2]], min(share, 1.0)
