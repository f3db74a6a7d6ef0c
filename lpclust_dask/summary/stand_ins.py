"""Means of a few like rows each, which stand in for a coreset where its rows must not be given away."""

from collections.abc import Iterator

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.sketch.hashing import row_hashes
from lpclust_dask.summary.state import SummaryState

_FEWEST_ROWS = 4  # distinct ones behind a mean, unless their whole cluster has fewer


def group_means(summary: SummaryState, labels: Array, is_mean: Array) -> tuple[Rows, Array]:
    """Return the means and their weights. No group has rows of two clusters.

    A row that `is_mean` already may stay alone, so that doing this again and again loses no more.
    """
    from scipy.sparse import csr_array  # slow to import

    coreset = summary.coreset
    coordinates = summary.sketch.search_coordinates(coreset.points).astype(np.float64)
    rng = np.random.default_rng(summary.spec.seed)
    _, firsts = np.unique(row_hashes(coreset.points), return_index=True)
    counts = np.zeros(len(coreset), int)
    counts[firsts] = 1
    counts[is_mean] = _FEWEST_ROWS

    by_cluster = np.argsort(labels, kind="stable")
    clusters = np.split(by_cluster, np.flatnonzero(np.diff(labels[by_cluster])) + 1)
    groups = np.empty(len(coreset), int)
    for number, rows in enumerate(_cut_finely(clusters, coordinates, counts, rng)):
        groups[rows] = number
    weights = np.bincount(groups, coreset.weights)
    shares = csr_array((coreset.weights / weights[groups], (groups, np.arange(len(groups)))))
    return shares @ coreset.points, weights


def _cut_finely(
    waiting: list[Array], coordinates: Array, counts: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """Cut sets of rows near their middles, for as long as both sides count enough."""
    while waiting:
        rows = waiting.pop()
        offsets = coordinates[rows] - coordinates[rows].mean(axis=0)
        offsets /= np.abs(offsets).max() or 1  # so that no square overflows
        scores = offsets @ (rng.standard_normal(len(rows)) @ offsets)  # which favours the long axes
        rows = rows[np.argsort(scores, kind="stable")]
        below = np.cumsum(counts[rows])
        cuts = 1 + np.flatnonzero((below >= _FEWEST_ROWS) & (below[-1] - below >= _FEWEST_ROWS))
        if len(cuts):
            waiting += np.split(rows, [np.clip(np.count_nonzero(scores < 0), cuts[0], cuts[-1])])
        else:
            yield rows
