"""Test whether the density dips between each cluster and its nearest neighbour.

Such a dip is a valley. Rows are counted in windows along the line between the two centres. Clustering
would seem to find valleys in any data, in three ways, and each has its guard:

- A centre draws near to the rows that it was fitted on. So each half of the rows is counted against
  the centres of the other half.
- A cluster's Voronoi cell narrows towards its border. So rows count only in the prism over the face
  that the two cells share, which is no wider at the centres than between them.
- Whole numbers have gaps between them. So they are jittered over their step.
"""

import math
from itertools import permutations
from typing import NamedTuple

import numpy as np

from lpclust_dask.advice.lattice import column_steps, jitter
from lpclust_dask.arrays import Array
from lpclust_dask.geometry.allocation import zeros
from lpclust_dask.geometry.centres import CentreFinder
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.geometry.objective import K_MEANS, Objective

# Windows lie on the line between two centres, which are at 0 and 1.
_PEAK_PLACES = (0, 1)
_DIP_PLACES = (0.35, 0.5, 0.65)
_PLACES = np.array(_PEAK_PLACES + _DIP_PLACES)
_HALF_WIDTHS = np.array([0.1, 0.2])

_ROWS = 4096  # counted in all, unless that leaves a cluster fewer than _CLUSTER_ROWS
_CLUSTER_ROWS = 128
_MOST_DEALS = 8  # of fewer rows into halves, so that the luck of one deal does not decide
_MOST_COPIES = 4 * _ROWS  # of merged rows, in all
_SAG_BEYOND_DIP = 1.0  # in standard errors
_MOST_SAG = 4.0  # that counts, so that one wide valley does not speak for the others
_TEST_ALL_UP_TO = 128  # clusters; of more, only a sample is tested
_SAMPLED_CLUSTERS = 48
_BOUNDING_CENTRES = 8  # the nearest ones, which are taken to bound a sampled cluster's cell
_CROWDED_COLUMNS = 3  # in so few columns, rows of whole numbers are equal by chance
_FLOAT32_RANGE = 1e4  # widest ratio of squared distances that a float32 product resolves well
_LEAST_WEIGHT = 1e-100  # as a share of the largest, so that its square is not 0
_TINY = 1e-300  # keeps a divisor from 0
_RANDOM_STREAM = 3  # sets these draws apart from others of the same seed


class Valleys(NamedTuple):
    """The arrays have an entry for each pair of neighbours."""

    z: Array  # the lower peak less the deepest dip, in standard errors
    depths: Array  # the share by which the dip lies below that peak
    pooled_z: float  # of all pairs together, which can show what no one pair has the rows for


NO_VALLEYS = Valleys(np.zeros(1), np.zeros(1), 0.0)


class _Half(NamedTuple):
    """Half of the sampled rows, and the centres that were fitted on them."""

    points: Array
    weights: Array
    centres: Array


class ValleyTest:
    """Tests partitions of the same weighted rows, each on a sample of bounded size.

    `copies` says how many equal rows of the data each row is known to stand for.
    """

    def __init__(self, points: Array, weights: Array, copies: Array, objective: Objective, seed: int) -> None:
        self._points = points
        self._objective = objective.surrogate
        self._seed = seed
        self._weights = np.maximum(weights / weights.max(), _LEAST_WEIGHT)
        rng = np.random.default_rng([seed, _RANDOM_STREAM])
        steps = column_steps(points)
        self._stepped_columns = np.flatnonzero(steps)
        self._jitter = jitter(steps[self._stepped_columns], rng)
        copies = _copies_to_count(copies, steps)
        rows = np.repeat(np.arange(len(points)), copies)
        deals = min(math.ceil(_ROWS / len(rows)), _MOST_DEALS)
        self._shuffles = [rng.permutation(rows) for _ in range(deals)]
        self._copy_weights = self._weights / copies

    def __call__(self, labels: Array) -> Valleys:
        is_used = np.bincount(labels) > 0
        k = int(is_used.sum())
        if k < 2:
            return NO_VALLEYS
        renumbered = np.cumsum(is_used, dtype=np.int32) - 1
        labels = renumbered[labels]
        rng = np.random.default_rng([self._seed, _RANDOM_STREAM, k])
        if k <= _TEST_ALL_UP_TO:
            deals = [self._halves(rows, labels, k) for rows in self._shuffles]
            clusters = np.arange(k)
            centres = np.sum([half.centres for halves in deals for half in halves], axis=0)
            pairs = np.c_[clusters, _nearest(centres, clusters, 1)]
            bounding = np.empty((0, self._points.shape[1]))
        else:
            labels, pairs, bounding = self._sampled_pairs(labels, k, rng)
            deals = [self._halves(rows, labels, pairs.max() + 1) for rows in self._shuffles]
        pairs = np.unique(np.sort(pairs, axis=1), axis=0).astype(np.int64)
        sums = [
            self._counts(counted, np.vstack([fitted.centres, bounding]), pairs, rng)
            for halves in deals
            for counted, fitted in permutations(halves)
        ]
        return _compared(np.sum(sums, axis=0) / len(deals))

    def _sampled_pairs(self, labels: Array, k: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Pair a sample of the clusters with their nearest neighbours, and number those clusters anew.

        Return the labels, with -1 in all other clusters; the pairs; and the other centres that bound them.
        """
        centres = CentreFinder(self._points, self._weights, K_MEANS.p).centres(labels, k)
        sampled = rng.choice(k, _SAMPLED_CLUSTERS, replace=False)
        neighbours = _nearest(centres, sampled, _BOUNDING_CENTRES)
        pairs = np.c_[sampled, neighbours[:, 0]]
        tested = np.unique(pairs)
        renumbered = np.full(k, -1, np.int32)
        renumbered[tested] = np.arange(len(tested))
        return renumbered[labels], renumbered[pairs], centres[np.setdiff1d(neighbours, tested)]

    def _halves(self, shuffled_rows: Array, labels: Array, k: int) -> tuple[_Half, _Half]:
        """Sample each cluster, so that small ones keep their rows, and deal the sample into two halves."""
        rows = shuffled_rows[labels[shuffled_rows] >= 0]
        rows = rows[np.argsort(labels[rows].astype(np.int16), kind="stable")]
        sizes = np.bincount(labels[rows], minlength=k)
        sample_sizes = np.minimum(sizes, max(_CLUSTER_ROWS, _ROWS // k))
        starts = np.cumsum(sizes) - sizes
        ranks = np.arange(len(rows)) - np.repeat(starts, sizes)  # within the cluster
        is_sampled = ranks < np.repeat(sample_sizes, sizes)

        def half(parity: int) -> _Half:
            dealt = rows[is_sampled & (ranks % 2 == parity)]
            points = self._points[dealt]
            weights = self._copy_weights[dealt] * (sizes / sample_sizes)[labels[dealt]]
            centres = self._points[rows[starts]].astype(np.float64)  # stays for a cluster of one row
            if len(dealt):
                finder = CentreFinder(points, weights, self._objective.p)
                finder.update(centres, labels[dealt], np.ones(k, bool))
            return _Half(points, weights, centres)

        return half(0), half(1)

    def _counts(self, half: _Half, centres: Array, pairs: Array, rng: np.random.Generator) -> Array:
        norms = np.einsum("ij,ij->i", centres, centres)
        gaps = norms[:, None] + norms - 2 * centres @ centres.T
        float32_will_do = norms.max() < _FLOAT32_RANGE * gaps[pairs[:, 0], pairs[:, 1]].min()
        products = half.points @ centres.T.astype(half.points.dtype if float32_will_do else np.float64)
        if len(self._stepped_columns):
            shifts = self._jitter @ centres[:, self._stepped_columns].T
            products = products + shifts[rng.integers(len(shifts), size=len(products))]
        return _window_counts(norms - 2 * products, half.weights, gaps, pairs)


def _copies_to_count(copies: Array, steps: Array) -> Array:
    """Return how many times to count each row. Copies count only where rows can be equal by chance."""
    if not steps.all() or len(steps) > _CROWDED_COLUMNS:
        return np.ones(len(copies), int)
    thinning = min(1, _MOST_COPIES / copies.sum())
    return np.maximum(copies * thinning, 1).astype(int)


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
            a = pairs[pair, 0]
            b = pairs[pair, 1]
            if (home != a and home != b) or gaps[a, b] <= 0:
                continue
            past_halfway = (costs[i, a] - costs[i, b]) / (2 * gaps[a, b])
            nearer_centres = 0
            for c in range(len(gaps)):
                margin = costs[i, c] - costs[i, a] + past_halfway * (gaps[a, b] + gaps[a, c] - gaps[b, c])
                nearer_centres += (margin < 0) & (c != a) & (c != b)
            if nearer_centres:
                continue
            for width in range(len(_HALF_WIDTHS)):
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
    first_dip = len(_PEAK_PLACES)
    peak, peak_variance = _lowest(counts[..., :first_dip], squares[..., :first_dip])
    dip, dip_variance = _lowest(counts[..., first_dip:], squares[..., first_dip:])
    variance = peak_variance + dip_variance
    row_weight = variance / np.maximum(peak + dip, _TINY)
    variance += row_weight**2
    z = (peak - dip) / np.sqrt(variance + _TINY)
    depths = (peak - dip) / np.maximum(peak, dip + _TINY)
    pairs = np.arange(len(z))
    best_widths = z.argmax(axis=1)
    z = z[pairs, best_widths]
    return Valleys(z, depths[pairs, best_widths], _pooled_z(_sags(sums), z))


def _sags(sums: Array) -> Array:
    """Return the standard errors by which each pair's middle lies below the geometric mean of its peaks.

    No log-concave density, such as a uniform or a normal one, lies below that mean. Anscombe's square root
    of a count has a variance of 1/4, so the difference has one of 3/8.
    """
    weights, squares = sums[:, :, -1]  # in the wider windows
    row_weights = squares.sum(axis=1, keepdims=True) / np.maximum(weights.sum(axis=1, keepdims=True), _TINY)
    roots = np.sqrt(weights / np.maximum(row_weights, _TINY) + 3 / 8)
    first_peak, second_peak, _, middle, _ = roots.T
    return np.asarray((np.sqrt(first_peak * second_peak) - middle) / math.sqrt(3 / 8))


def _pooled_z(sags: Array, z: Array) -> float:
    """Pool by Stouffer's method. A heavy tail sags without any dip, so a sag counts little beyond its `z`."""
    counted = np.minimum(sags, z + _SAG_BEYOND_DIP).clip(max=_MOST_SAG)
    return float(counted.sum() / math.sqrt(len(counted)))


def _lowest(counts: Array, squares: Array) -> tuple[Array, Array]:
    """Return the least count among the places, and its sum of squares, for each pair and width."""
    places = counts.argmin(axis=2, keepdims=True)
    return counts.min(axis=2), np.take_along_axis(squares, places, axis=2)[..., 0]
