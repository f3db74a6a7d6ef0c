"""Test whether the density dips between each cluster and its nearest neighbour.

Rows are counted in windows along the line between the two centres. Clustering would seem to find
valleys in any data, in three ways, and each has its guard:

- A centre draws near to the rows that it was fitted on. So each half of the rows is counted against
  the centres of the other half.
- A cluster's cell narrows towards its border. So rows count only in the prism over the face that the
  two cells share, which is no wider at the centres than between them.
- Whole numbers have gaps between them. So they are spread over their step.
"""

from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.allocation import zeros
from lpclust_dask.geometry.centres import CentreFinder
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.solve.lattice import column_steps, spreading

_PLACES = np.array([0, 1, 0.35, 0.5, 0.65])  # of the windows: at the two centres, and between them
_HALF_WIDTHS = np.array([0.1, 0.2])
_ROWS = 4096  # counted in all, unless that leaves a cluster fewer than _CLUSTER_ROWS
_CLUSTER_ROWS = 128
_CLUSTERS = 128  # of more clusters than this, only _PROBES are tested
_PROBES = 48
_WALLS = 8  # nearest centres that bound a probe's cell
_CROWDED_COLUMNS = 3  # in so few columns, rows of whole numbers are equal by chance
_FLOAT32_RANGE = 1e4  # widest ratio of squared distances that a float32 product resolves well


class Valleys(NamedTuple):
    """One entry for each pair of neighbours."""

    z: Array  # the lower peak less the deepest dip, in standard errors
    depths: Array  # the share by which the dip lies below that peak


class ValleyTest:
    """Tests partitions of the same weighted rows, each on a sample of bounded size.

    `copies` says how many equal rows of the data each row is known to stand for.
    """

    def __init__(self, points: Array, weights: Array, copies: Array, p: float, seed: int) -> None:
        self._points, self._p, self._seed = points, 1 if p < 1.5 else 2, seed
        self._weights = np.maximum(weights / weights.max(), 1e-100)
        rng, steps = np.random.default_rng([seed, 3]), column_steps(points)
        self._stepped = np.flatnonzero(steps)
        self._noise = spreading(steps[self._stepped], rng)
        if not steps.all() or len(steps) > _CROWDED_COLUMNS:
            copies = np.ones(len(points))
        copies = np.maximum(copies * min(1, 4 * _ROWS / copies.sum()), 1).astype(int)
        self._shuffled = rng.permutation(np.repeat(np.arange(len(points)), copies))
        self._shares = self._weights / copies

    def __call__(self, labels: Array) -> Valleys:
        present = np.bincount(labels) > 0
        labels, k = (np.cumsum(present, dtype=np.int32) - 1)[labels], int(present.sum())
        if k < 2:
            return Valleys(np.zeros(1), np.zeros(1))
        rng = np.random.default_rng([self._seed, 3, k])
        if k <= _CLUSTERS:
            halves = self._halves(labels, k)
            pairs = np.c_[np.arange(k), _nearest(halves[0].centres + halves[1].centres, np.arange(k), 1)]
            walls = np.empty((0, self._points.shape[1]))
        else:
            labels, pairs, walls = self._probes(labels, k, rng)
            halves = self._halves(labels, pairs.max() + 1)
        pairs = np.unique(np.sort(pairs, axis=1), axis=0).astype(np.int64)
        first, second = (
            self._counts(half, np.vstack([other.centres, walls]), pairs, rng)
            for half, other in (halves, halves[::-1])
        )
        return _compared(first + second)

    def _probes(self, labels: Array, k: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Return labels and pairs for some clusters and their neighbours, and the centres around them."""
        centres = CentreFinder(self._points, self._weights, 2).centres(labels, k)
        probes = rng.choice(k, _PROBES, replace=False)
        around = _nearest(centres, probes, _WALLS)
        pairs = np.c_[probes, around[:, 0]]
        tested, renamed = np.unique(pairs), np.full(k, -1, np.int32)
        renamed[tested] = np.arange(len(tested))
        return renamed[labels], renamed[pairs], centres[np.setdiff1d(around, tested)]

    def _halves(self, labels: Array, k: int) -> tuple["_Half", "_Half"]:
        """Sample each cluster, so that small ones keep their rows, and deal the sample into two halves."""
        rows = self._shuffled[labels[self._shuffled] >= 0]
        rows = rows[np.argsort(labels[rows].astype(np.int16), kind="stable")]
        sizes = np.bincount(labels[rows], minlength=k)
        kept, starts = np.minimum(sizes, max(_CLUSTER_ROWS, _ROWS // k)), np.cumsum(sizes) - sizes
        ranks = np.arange(len(rows)) - np.repeat(starts, sizes)
        sampled, halves = ranks < np.repeat(kept, sizes), []
        for side in 0, 1:
            mine = rows[sampled & (ranks % 2 == side)]
            points, weights = self._points[mine], self._shares[mine] * (sizes / kept)[labels[mine]]
            centres = self._points[rows[starts]].astype(np.float64)  # stays for a cluster of one row
            if len(mine):
                CentreFinder(points, weights, self._p).update(centres, labels[mine], np.ones(k, bool))
            halves.append(_Half(points, weights, centres))
        return halves[0], halves[1]

    def _counts(self, half: "_Half", centres: Array, pairs: Array, rng: np.random.Generator) -> Array:
        norms = np.einsum("ij,ij->i", centres, centres)
        gaps = norms[:, None] + norms - 2 * centres @ centres.T
        coarse = norms.max() < _FLOAT32_RANGE * gaps[pairs[:, 0], pairs[:, 1]].min()
        products = half.points @ centres.T.astype(half.points.dtype if coarse else np.float64)
        if len(self._stepped):
            shifts = self._noise @ centres[:, self._stepped].T
            products = products + shifts[rng.integers(len(shifts), size=len(products))]
        return _window_counts(norms - 2 * products, half.weights, gaps, pairs)


class _Half(NamedTuple):
    points: Array
    weights: Array
    centres: Array


def _nearest(centres: Array, chosen: Array, count: int) -> Array:
    """Return the `count` nearest other centres of each chosen one, nearest first."""
    scores = np.einsum("ij,ij->i", centres, centres) - 2 * centres[chosen] @ centres.T
    scores[np.arange(len(chosen)), chosen] = np.inf
    return np.argsort(scores, axis=1)[:, :count]


@kernel
def _window_counts(costs: Array, weights: Array, gaps: Array, pairs: Array) -> Array:
    """Return the sums of the weights and of their squares, at [0 or 1, pair, width, place].

    `costs` holds the rows' squared distances to the centres, less any amount for each row, and `gaps`
    those between the centres. A row is in the prism if, moved along the line to halfway, it is no
    nearer to a third centre than to these two.
    """
    sums = zeros((2, len(pairs), len(_HALF_WIDTHS), len(_PLACES)), np.float64)
    for i in range(len(costs)):
        home = 0
        for c in range(len(gaps)):
            if costs[i, c] < costs[i, home]:
                home = c
        for pair in range(len(pairs)):
            a, b = pairs[pair, 0], pairs[pair, 1]
            if (home != a and home != b) or gaps[a, b] <= 0:
                continue
            past_halfway, nearer = (costs[i, a] - costs[i, b]) / (2 * gaps[a, b]), 0
            for c in range(len(gaps)):
                margin = costs[i, c] - costs[i, a] + past_halfway * (gaps[a, b] + gaps[a, c] - gaps[b, c])
                nearer += (margin < 0) & (c != a) & (c != b)
            for width in range(0 if nearer else len(_HALF_WIDTHS)):
                for place in range(len(_PLACES)):
                    if abs(0.5 + past_halfway - _PLACES[place]) < _HALF_WIDTHS[width]:
                        sums[0, pair, width, place] += weights[i]
                        sums[1, pair, width, place] += weights[i] * weights[i]
    return sums


def _compared(sums: Array) -> Valleys:
    """Compare each pair's lower peak with its deepest dip, at the width that shows the valley best.

    A weighted count varies as the sum of its squared weights. One more row's worth keeps an empty
    window from seeming certain.
    """
    counts, squares = sums
    lowest = np.stack([counts[..., :2].argmin(axis=2), 2 + counts[..., 2:].argmin(axis=2)], axis=2)
    peak, dip = np.moveaxis(np.take_along_axis(counts, lowest, axis=2), 2, 0)
    variance = np.take_along_axis(squares, lowest, axis=2).sum(axis=2)
    variance += (variance / np.maximum(peak + dip, 1e-300)) ** 2
    z, depths = (peak - dip) / np.sqrt(variance + 1e-300), (peak - dip) / np.maximum(peak, dip + 1e-300)
    best = np.arange(len(z)), z.argmax(axis=1)
    return Valleys(z[best], depths[best])
