"""The fold: a linear sketch of each row, from which any cluster's cost is estimated without bias.

A cluster's cost is a sum of f(column), where f(v) = min_z sum_i w_i |v_i - z|^p. Adding columns with
random signs loses cost when p < 2. The fold measures that loss on a sample and adds it back.

A tree of depth L has 2^L leaves and L + 1 of the sketch's coordinates. Leaf r feeds the coordinate
numbered by the trailing zero bits of r, and leaf 0 feeds coordinate L. With b_l for coordinate l and a_l
for the sum of the deeper ones,

    estimate = f(a_0) + f(b_0) + sum over 0 < l < L of 2^l * loss_l
    loss_l   = f(a_l) + f(b_l) - (f(a_l + b_l) + f(a_l - b_l)) / 2

a_l and b_l each hold 2^(L-l-1) random leaves, so the expected losses telescope to the exact cost.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.geometry import distances
from lpclust_dask.geometry.allocation import empty, zeros
from lpclust_dask.geometry.centres import FEW_ROWS, CentreFinder, column_costs
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.geometry.nearest import CentreIndex
from lpclust_dask.geometry.seeding import seed_centres
from lpclust_dask.geometry.vectors import trailing_zeros
from lpclust_dask.sketch import hashing
from lpclust_dask.sketch.hashing import mix, shuffle
from lpclust_dask.sketch.interface import Estimate, PartitionCosts

_LOUD_COORDINATES = 128  # whose pairs are all tried for collisions
_PADDING = 16  # values after each copied row, so that four rows do not compete for the same cache sets
_SKEW = 1.25  # widens an error that rare collisions make, whose tails are heavy; fitted by measurement


class Forest(NamedTuple):
    """Trees of one depth. Their coordinates lie level by level: level 0 of every tree comes first."""

    trees: int
    depth: int

    @property
    def width(self) -> int:
        return self.trees * (self.depth + 1)

    @property
    def leaves(self) -> int:
        return self.trees * 2**self.depth

    @property
    def terms(self) -> int:
        return self.trees * (3 * self.depth + 1)

    def expand(self, coordinates: Array, terms: Array) -> None:
        """Fill `terms` with the vectors whose costs the estimate needs: each b_l, a_(l-1) and a_l - b_l."""
        levels = coordinates.reshape(len(coordinates), self.depth + 1, self.trees)
        own, sums, gaps = self._parts(terms)
        own[:] = levels[:, :-1]
        sums[:, -1] = levels[:, -1]
        for level in reversed(range(self.depth)):
            np.add(sums[:, level + 1], own[:, level], out=sums[:, level])
        np.subtract(sums[:, 1:], own, out=gaps)

    def combine(self, costs: Array) -> tuple[Array, Array]:
        """Return the estimate and its variance, for each row of term costs.

        The variance has two parts: how the sampled losses differ between trees, and what random
        signs do to a sum, which shows in how far f(a + b) is from f(a - b).
        """
        own, sums, gaps = self._parts(costs)
        apart = own + sums[:, 1:]
        losses = apart - (sums[:, :-1] + gaps) / 2
        restored = np.einsum("qlt,l->qt", losses[:, 1:], 2.0 ** np.arange(1, self.depth))
        sign_noise = (sums[:, 0] - gaps[:, 0]) / 2
        variance = self.trees * restored.var(axis=1) + (sign_noise**2).sum(axis=1)
        return (apart[:, 0] + restored).sum(axis=1), variance

    def _parts(self, terms: Array) -> list[Array]:
        levels = terms.reshape(len(terms), 3 * self.depth + 1, self.trees)
        return np.split(levels, [self.depth, 2 * self.depth + 1], axis=1)


def plant(d: int, width: int) -> tuple[Forest, Forest]:
    """Return the shallowest trees that give d > width columns a leaf each, with few leaves to spare."""
    depth = 2
    while (width // (depth + 1)) * 2**depth < d:
        depth += 1
    for deep in range(width // (depth + 1) + 1):
        shallow = (width - deep * (depth + 1)) // depth
        leaves = deep * 2**depth + shallow * 2 ** (depth - 1)
        if leaves >= d:
            break
    return Forest(deep, depth), Forest(shallow, depth - 1)


class Fold:
    """Folds d columns into at most `width` coordinates, or keeps them as they are where they fit.

    At p = 2 no cost is lost, so the columns are dealt evenly to the coordinates: a CountSketch. Pairs of
    its coordinates are read as trees of depth 1, which gives its standard error.
    """

    def __init__(self, d: int, p: float, width: int, seed: int, purpose: str = "fold") -> None:
        self.d = d
        self.p = p
        self._key = hashing.key(seed, purpose)
        self.keeps_columns = d <= width
        self._forests: tuple[Forest, ...] = ()
        self.width = d
        self.overfit = 0.0
        if not self.keeps_columns:
            self._forests = (Forest(width // 2, 1),) if p == 2 else plant(d, width)
            self.width = sum(forest.width for forest in self._forests)
            trees = sum(forest.trees for forest in self._forests)
            # Towards p = 1 the corrections undo what the search fitted. This form agrees with measurement.
            self.overfit = (p - 1) / (2 * trees)

    def apply(self, rows: Rows) -> Array:
        if self.keeps_columns:
            return rows if isinstance(rows, np.ndarray) else rows.toarray()
        coordinates = np.empty((rows.shape[0], self.width), rows.dtype)
        if isinstance(rows, np.ndarray):
            columns, places, signs = self._by_coordinate
            _gather_dense(rows, columns, places, signs, coordinates)
        else:
            places, signs = self.places(rows.indices)
            _scatter_sparse(rows.data, rows.indptr, places, signs, coordinates)
        return coordinates

    def places(self, columns: Array) -> tuple[Array, Array]:
        """Return the coordinate that each column feeds, and its sign."""
        columns = columns.astype(np.uint32)
        if self.p == 2:
            places = deal(self._key, columns, self.d) % np.uint32(self.width)
        else:
            deep, shallow = self._forests
            places = deal(self._key, columns, deep.leaves + shallow.leaves)
            _leaves_to_coordinates(places, deep.trees, shallow.trees, deep.depth)
        return places, _signs(self._key, columns)

    @cached_property
    def _by_coordinate(self) -> tuple[Array, Array, Array]:
        """All columns, sorted by coordinate; those coordinates, and one more as a stop; their signs."""
        places, signs = self.places(np.arange(self.d))
        columns = np.argsort(places, kind="stable").astype(np.uint32)
        stop = np.uint32(self.width)
        return columns, np.append(places[columns], stop), signs[columns].astype(np.float64)

    def seed(
        self, coordinates: Array, weights: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        chosen, _, costs = seed_centres(coordinates, weights, count, self.p, rng)
        return coordinates[chosen], costs

    def group(self, batches: Iterable[Array], anchors: Array) -> Iterator[tuple[Array, Array]]:
        """Rows join the nearest anchor in l_2, which is far quicker to find, and pay their own cost there."""
        index = CentreIndex(anchors.astype(np.float64), 2)
        for batch in batches:
            labels, costs = index.nearest(batch)
            yield labels, costs if self.p == 2 else distances.own_costs(batch, anchors, labels, self.p)

    def search_coordinates(self, coordinates: Array) -> Array:
        return coordinates

    def partition_costs(self, coordinates: Array, weights: Array) -> PartitionCosts:
        loudest = _loudest(coordinates, weights) if self.p == 2 and not self.keeps_columns else None
        return partial(self._estimates, coordinates, self.expand(coordinates), loudest, weights)

    def _estimates(
        self, coordinates: Array, terms: Array, loudest: Array | None, weights: Array, partitions: Array
    ) -> list[Estimate]:
        if self.keeps_columns and len(coordinates) > FEW_ROWS and (partitions >= 0).all():
            return self._exact_costs(coordinates, weights, partitions)
        term_costs = column_costs(terms, weights, partitions, self.p)
        costs, errors = self.combine(term_costs)
        if self.p < 2:
            errors *= _SKEW
        elif loudest is not None:
            collisions = _loud_collisions(loudest, coordinates.shape[1], weights, partitions)
            errors = np.maximum(errors, _SKEW * collisions)
        return [Estimate(float(cost), float(error)) for cost, error in zip(costs, errors, strict=True)]

    def _exact_costs(self, rows: Array, weights: Array, partitions: Array) -> list[Estimate]:
        finder = CentreFinder(rows, weights, self.p)
        estimates = []
        for labels in partitions:
            centres = finder.centres(labels, labels.max() + 1)
            costs = distances.own_costs(rows, centres, labels, self.p)
            estimates.append(Estimate(float(weights @ costs), 0.0))
        return estimates

    def expand(self, coordinates: Array) -> Array:
        """Return the terms: the sums and differences of coordinates whose costs make up the estimate."""
        if self.keeps_columns:
            return coordinates
        terms = np.empty((len(coordinates), sum(forest.terms for forest in self._forests)), coordinates.dtype)
        coordinate = 0
        term = 0
        for forest in self._forests:
            own = coordinates[:, coordinate : coordinate + forest.width]
            forest.expand(own, terms[:, term : term + forest.terms])
            coordinate += forest.width
            term += forest.terms
        return terms

    def combine(self, term_costs: Array) -> tuple[Array, Array]:
        """Return the estimate and its standard error, for each row of term costs."""
        total = np.zeros(len(term_costs))
        variance = np.zeros(len(term_costs))
        if self.keeps_columns:
            return term_costs.sum(axis=1), variance
        unit = np.abs(term_costs).max() or 1.0  # a variance squares the costs, which could overflow
        start = 0
        for forest in self._forests:
            if forest.trees:
                part, spread = forest.combine(term_costs[:, start : start + forest.terms] / unit)
                total += part
                variance += spread
                start += forest.terms
        return total * unit, np.sqrt(variance) * unit


def _loudest(coordinates: Array, weights: Array) -> Array:
    """Return the coordinates that vary most."""
    return np.take(coordinates, _loudness(coordinates, weights).argsort()[-_LOUD_COORDINATES:], axis=1)


def _loudness(coordinates: Array, weights: Array) -> Array:
    return column_costs(coordinates, weights, np.zeros((1, len(coordinates)), np.int32), 2)[0]


def _loud_collisions(loud: Array, width: int, weights: Array, partitions: Array) -> Array:
    """Return the standard error that the loudest columns add to a CountSketch, for each partition.

    Two columns share a coordinate with probability 1/width, which moves the cost by twice their product.
    Few loud columns seldom meet in the pairs that `Forest.combine` sees, so all their pairs are tried.
    """
    finder = CentreFinder(loud, weights, 2)
    unit = _loudness(loud, weights).max() or 1.0
    errors = []
    for labels in partitions:
        scales = np.sqrt(weights * (labels >= 0)) / np.sqrt(unit)
        centres = finder.centres(labels, labels.max() + 1)
        residuals = (loud - centres[labels]) * scales[:, None]
        errors.append(np.linalg.norm(np.triu(residuals.T @ residuals, 1)))
    return 2 * unit * np.array(errors) / np.sqrt(width)


@kernel
def deal(key: np.uint64, columns: Array, leaves: int) -> Array:
    """Give each column its own leaf: shuffle, and shuffle again those that land past the last leaf."""
    bits = 1
    while 1 << bits < leaves:
        bits += 1
    dealt = empty(len(columns), np.uint32)
    waiting = empty(len(columns), np.uint32)
    for i in range(len(columns)):
        dealt[i] = shuffle(key, np.uint64(columns[i]), bits)
    count = 0
    for i in range(len(columns)):
        waiting[count] = i
        count += dealt[i] >= leaves
    while count:
        again = count
        count = 0
        for i in waiting[:again]:
            dealt[i] = shuffle(key, np.uint64(dealt[i]), bits)
            waiting[count] = i
            count += dealt[i] >= leaves
    return dealt


@kernel
def _leaves_to_coordinates(leaves: Array, deep: int, shallow: int, depth: int) -> None:
    """Overwrite each leaf with its coordinate. The `deep` trees come first, then the `shallow` ones."""
    for i in range(len(leaves)):
        in_deep = leaves[i] < deep << depth
        leaf = leaves[i] - (0 if in_deep else deep << depth)
        levels = depth if in_deep else depth - 1
        level = trailing_zeros(leaf | (1 << levels))
        first = level * deep if in_deep else deep * (depth + 1) + level * shallow
        leaves[i] = first + (leaf >> levels)


@kernel
def _signs(key: np.uint64, columns: Array) -> Array:
    signs = empty(len(columns), np.float32)
    for i in range(len(columns)):
        signs[i] = 1 if mix(key, np.uint64(columns[i])) >> np.uint64(63) else -1
    return signs


@kernel
def _gather_dense(rows: Array, columns: Array, places: Array, signs: Array, coordinates: Array) -> None:
    """Sum each coordinate's columns, which come sorted by coordinate, for four rows at a time.

    The rows are copied first: memory is fast only when it is read in order.
    """
    last = len(rows) - 1
    tile = empty((4, rows.shape[1] + _PADDING), rows.dtype)
    a = tile[0]
    b = tile[1]
    c = tile[2]
    d = tile[3]
    for i in range(0, len(rows), 4):
        i1 = min(i + 1, last)
        i2 = min(i + 2, last)
        i3 = min(i + 3, last)
        at = np.uint64(0)
        for r in range(4):
            row = min(i + r, last)
            for column in range(rows.shape[1]):
                tile[r, column] = rows[row, column]
        for s in range(coordinates.shape[1]):
            w = x = y = z = 0.0
            while places[at] == s:
                j = columns[at]
                sign = signs[at]
                at += np.uint64(1)
                w += sign * a[j]
                x += sign * b[j]
                y += sign * c[j]
                z += sign * d[j]
            coordinates[i, s] = w
            coordinates[i1, s] = x
            coordinates[i2, s] = y
            coordinates[i3, s] = z


@kernel
def _scatter_sparse(values: Array, starts: Array, places: Array, signs: Array, coordinates: Array) -> None:
    totals = zeros(coordinates.shape[1], np.float64)
    for i in range(len(coordinates)):
        for at in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            totals[places[at]] += signs[at] * values[at]
        for s in range(len(totals)):
            coordinates[i, s] = totals[s]
            totals[s] = 0
