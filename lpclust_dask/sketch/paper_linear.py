"""The paper's linear median sketch, and the sampler of its main lemma.

Every Count-Min bucket is a vector over the rows, and is kept as p-stable projections along them.
All buckets share those p-stable numbers, and the all-ones vector is projected too, so moving a
bucket's centre is a subtraction. Z comes from the row fold of each row's own projections.
"""

import math

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.sparse import without_empty_columns
from lpclust_dask.sketch import hashing
from lpclust_dask.sketch.count_min import BUCKETS, CountMin
from lpclust_dask.sketch.interface import Draw, Estimate
from lpclust_dask.sketch.line_search import REACH, minimise
from lpclust_dask.sketch.paper import clamped_ratios
from lpclust_dask.sketch.row_fold import FoldedRows
from lpclust_dask.sketch.stable import NormEstimator, Projections

MAX_NAMED_COLUMNS = 2**24  # naming a draw tries every column
_ROWS_AT_ONCE = 2048
_COLUMNS_AT_ONCE = 2**13
_BUCKET_BITS = BUCKETS.bit_length() - 1  # of a column's number, which one table tells
_SPARE_REPEATS = 2  # so another column shares all of a draw's buckets once in BUCKETS ** 2 times
_FEWEST_DRAWS = 8
_PROJECTIONS_PER_TREE = 3  # along the rows


class PaperScheme:
    """`mixed` has a row for each projection along the rows, and a last one of weighted sums.

    Its columns are the buckets, then the all-ones vector.
    """

    def __init__(self, d: int, p: float, width: int, trees: int, seed: int) -> None:
        self.d = d
        self.p = p
        self.columns = Projections(p, width, hashing.key(seed, "linear projections"))
        repeats = _SPARE_REPEATS + max(1, math.ceil((d - 1).bit_length() / _BUCKET_BITS))
        draws = max(_FEWEST_DRAWS, width // BUCKETS)
        self._tables = CountMin(p, draws, repeats, seed, "linear")
        self._length = _PROJECTIONS_PER_TREE * trees
        self._key = hashing.key(seed, "linear rows")
        self.mixed_shape = (self._length + 1, self._tables.width + 1)

    def mix(self, rows: Rows, weights: Array, ids: Array, mixed: Array) -> None:
        for start in range(0, len(ids), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            stables = hashing.stables(self._key, ids[part], self._length, self.p)
            factors = np.column_stack([stables * weights[part, None] ** (1 / self.p), weights[part]])
            mixed[:, :-1] += self._mixed_buckets(rows[part], factors)
            mixed[:, -1] += factors.sum(axis=0)

    def _mixed_buckets(self, rows: Rows, factors: Array) -> Array:
        """Return factors.T @ rows @ tables, multiplied in the order that keeps the middle small."""
        if not isinstance(rows, np.ndarray):
            narrow, used = without_empty_columns(rows)
            if len(used) <= self._tables.width:
                return self._tables.matrix.times((narrow.T @ factors).T, used)
        elif self.d <= self._tables.width:
            return self._tables.matrix.times(factors.T @ rows)
        return factors.T @ self._tables.matrix.times(rows)

    def cost(self, folded: FoldedRows, mixed: Array) -> Estimate:
        by_tree = self._costs_about_mean(folded)
        z = by_tree.sum()
        if z <= 0:
            return Estimate(0.0, 0.0)
        buckets, ones = self._centred(mixed)
        sizes = NormEstimator(self.p, self._length)(buckets).reshape(-1, BUCKETS)
        heaviest = buckets[np.arange(len(sizes)) * BUCKETS + sizes.argmax(axis=1)]
        ratios = np.median(self.ratios(heaviest, ones).reshape(self._tables.shape[:2]), axis=1)
        errors = (
            math.sqrt(len(by_tree)) * (by_tree / z).std(),
            self.columns.norms.relative_error,
            ratios.std() / ratios.mean() / math.sqrt(len(ratios)),
            0 if self.p == 2 else 1 / math.sqrt(self._length),  # the noise that all ratios share
        )
        cost = float(z * ratios.mean())
        return Estimate(cost, cost * math.hypot(*errors))

    def draws(self, mixed: Array) -> list[Draw]:
        if self.d > MAX_NAMED_COLUMNS:
            raise InputError(
                f"columns can be named up to d = {MAX_NAMED_COLUMNS:,}; this data has {self.d:,}"
            )
        buckets, ones = self._centred(mixed)
        alphas = NormEstimator(self.p, self._length)(buckets) ** (1 / self.p)
        columns = self._loudest_columns(alphas)
        places = self._tables.places(columns)[0]
        scales = self._tables.scales(columns)
        draws = []
        for draw, column in enumerate(columns):
            own = places[draw, draw]
            alpha = float(np.median(alphas[own]) / scales[draw, draw])
            beta = alpha * float(np.median(self.ratios(buckets[own], ones))) ** (1 / self.p)
            draws.append(Draw(int(column), alpha, beta))
        return [draw for draw in draws if draw.alpha > 0]

    def ratios(self, vectors: Array, ones: Array) -> Array:
        """Return (beta / alpha)^p for sketches of centred vectors: the single-coordinate minimisation.

        The least of many noisy norms is too low, and a centre found on half of the projections costs
        too much on the rest, by about as much. So each half picks a centre, and all measure both.
        """
        if self.p == 2:
            return np.ones(len(vectors))
        half = len(ones) // 2
        norms = NormEstimator(self.p, len(ones))
        half_norms = NormEstimator(self.p, half)
        at_mean = norms(vectors)
        reach = REACH * at_mean ** (1 / self.p)

        def cost_with_centre_from(part: slice) -> Array:
            best = minimise(lambda z: half_norms(vectors[:, part] - np.outer(z, ones[part])), reach)
            return norms(vectors - np.outer(best, ones))

        at_best = (cost_with_centre_from(slice(half)) + cost_with_centre_from(slice(half, None))) / 2
        return clamped_ratios(at_best, at_mean, self.p)

    def _centred(self, mixed: Array) -> tuple[Array, Array]:
        """Return the sketch of each bucket about its mean, and of the ones, for weights that sum to 1."""
        weight = mixed[-1, -1]
        projected = mixed[:-1] / weight ** (1 / self.p)
        ones = projected[:, -1]
        means = mixed[-1, :-1] / weight
        return np.ascontiguousarray(projected[:, :-1].T - np.outer(means, ones)), ones

    def _costs_about_mean(self, folded: FoldedRows) -> Array:
        """Return each tree's share of Z: the estimate of `fold.py`, with f the norm of a sum of rows."""
        f = self.columns.norms
        levels, _ = folded.about_mean()
        sums = np.cumsum(levels[:, ::-1], axis=1)[:, ::-1]
        own = levels[:, :-1]
        deeper = sums[:, 1:]
        at_sums = f(sums)
        apart = f(own) + at_sums[:, 1:]
        losses = apart - (at_sums[:, :-1] + f(deeper - own)) / 2
        if self.p == 2:
            return apart[:, 0]
        return apart[:, 0] + losses[:, 1:] @ 2.0 ** np.arange(1, losses.shape[1])

    def _loudest_columns(self, alphas: Array) -> Array:
        """Return, for each draw, the column whose lightest bucket is heaviest."""
        draws = np.arange(self._tables.shape[0])
        loudest = np.zeros(len(draws), np.uint64)
        best = np.full(len(draws), -1.0)
        for start in range(0, self.d, _COLUMNS_AT_ONCE):
            columns = np.arange(start, min(start + _COLUMNS_AT_ONCE, self.d), dtype=np.uint64)
            scores = alphas[self._tables.places(columns)[0]].min(axis=2)
            top = scores.argmax(axis=0)
            better = scores[top, draws] > best
            loudest[better] = columns[top[better]]
            best[better] = scores[top, draws][better]
        return loudest
