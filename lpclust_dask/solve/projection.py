"""Some of the rows on their two main directions, for a person to look at."""

from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array

_ROWS = 3000
_DIRECTIONS = 8  # followed at once, so that the first two settle in a few rounds
_ROUNDS = 3


class Projection(NamedTuple):
    places: Array  # (rows, 2), or (rows, 1) for data of one column
    labels: Array
    counts: Array  # how often each row was drawn
    k: int
    share: float  # of these rows' variance that the picture shows


def project(points: Array, weights: Array, labels: Array, k: int, rng: np.random.Generator) -> Projection:
    """Draw rows by their weight, so that the picture is dense where the data is."""
    totals = np.cumsum(weights / weights.max())
    drawn = np.searchsorted(totals[:-1], (np.arange(_ROWS) + rng.random()) * (totals[-1] / _ROWS))
    rows = rng.permutation(np.unique(drawn))  # so that no cluster is painted over the others
    counts = np.bincount(drawn)[rows]
    sample = points[rows]
    sample -= sample.mean(axis=0)
    if sample.shape[1] <= 2:
        return Projection(sample, labels[rows], counts, k, 1.0)
    basis = rng.standard_normal((sample.shape[1], _DIRECTIONS)).astype(sample.dtype)
    for _ in range(_ROUNDS):
        basis = np.linalg.qr(sample.T @ (sample @ basis))[0]
    scores = (sample @ basis).astype(np.float64)
    variances, turn = np.linalg.eigh(scores.T @ scores)
    share = variances[-2:].sum() / (float(np.vdot(sample, sample)) or 1)
    return Projection(scores @ turn[:, :-3:-1], labels[rows], counts, k, min(float(share), 1.0))
