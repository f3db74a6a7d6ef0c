"""The fold: a linear sketch of each row that prices any cluster without bias.

A cluster's cost is a sum of f(column), where f(v) = min_z sum_i w_i |v_i - z|^p. Adding columns with
random signs loses cost when p < 2. The fold measures that loss on a sample and adds it back.

A tree of depth L has 2^L leaves and L + 1 slots. Leaf r feeds the slot numbered by the trailing zero
bits of r, and leaf 0 feeds slot L. With b_l for slot l and a_l for the sum of the deeper slots,

    estimate = f(a_0) + f(b_0) + sum over 0 < l < L of 2^l * loss_l
    loss_l   = f(a_l) + f(b_l) - (f(a_l + b_l) + f(a_l - b_l)) / 2

a_l and b_l each hold 2^(L-l-1) random leaves, so the expected losses telescope to the exact cost.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.geometry import distances
from lpclust_dask.geometry.allocation import empty, zeros
from lpclust_dask.geometry.centres import CentreFinder, column_costs
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.geometry.seeding import seed_centres
from lpclust_dask.sketch import hashing
from lpclust_dask.sketch.hashing import mix, shuffle, trailing_zeros
from lpclust_dask.sketch.interface import Estimate

_LOUD_SLOTS = 128
_FEW_ROWS = 64  # up to here a cost can be reported as exact, and is found more closely
_SKEW = 1.25  # widens an error that rare collisions make, whose tails are heavy; fitted by measurement


class Forest(NamedTuple):
    """Trees of one depth. Their slots lie level by level: level 0 of every tree comes first."""

    trees: int
    depth: int

    @property
    def slots(self) -> int:
        return self.trees * (self.depth + 1)

    @property
    def terms(self) -> int:
        return self.trees * (3 * self.depth + 1)

    def expand(self, slots: Array, terms: Array) -> None:
        """Fill `terms` with the vectors that the estimate prices: each b_l, a_(l-1) and a_l - b_l."""
        levels = slots.reshape(len(slots), self.depth + 1, self.trees)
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
    while width // (depth + 1) << depth < d:
        depth += 1
    for deep in range(width // (depth + 1) + 1):
        shallow = (width - deep * (depth + 1)) // depth
        if (2 * deep + shallow) << (depth - 1) >= d:
            break
    return Forest(deep, depth), Forest(shallow, depth - 1)


class Fold:
    """Folds d columns into at most `width` slots, or keeps them as they are where they fit.

    At p = 2 no cost is lost, so the columns are dealt evenly to the slots: a CountSketch. Pairs of
    its slots are read as trees of depth 1, which gives its standard error.
    """

    def __init__(self, d: int, p: float, width: int, seed: int, purpose: str = "fold") -> None:
        self.d, self.p, self._key = d, p, hashing.key(seed, purpose)
        self.keeps_columns = d <= width
        if self.keeps_columns:
            self._forests: tuple[Forest, ...] = ()
        elif p == 2:
            self._forests = (Forest(width // 2, 1),)
        else:
            self._forests = plant(d, width)
        self.width = sum(forest.slots for forest in self._forests) or d
        # Towards p = 1 the corrections undo what the search fitted. This form agrees with measurement.
        self.overfit = (p - 1) / (2 * sum(forest.trees for forest in self._forests) or np.inf)

    def apply(self, rows: Rows) -> Array:
        if self.keeps_columns:
            return rows if isinstance(rows, np.ndarray) else rows.toarray()
        slots = np.empty((rows.shape[0], self.width), rows.dtype)
        if isinstance(rows, np.ndarray):
            _gather_dense(rows, *self._by_slot, slots)
        else:
            _scatter_sparse(rows.data, rows.indptr, *self.places(rows.indices), slots)
        return slots

    def places(self, columns: Array) -> tuple[Array, Array]:
        """Return the slot that each column feeds, and its sign."""
        columns = columns.astype(np.uint32)
        if self.p == 2:
            slots = _deal(self._key, columns, self.d) % np.uint32(self.width)
        else:
            deep, shallow = self._forests
            slots = _deal(self._key, columns, (2 * deep.trees + shallow.trees) << shallow.depth)
            _leaves_to_slots(slots, deep.trees, shallow.trees, deep.depth)
        return slots, _signs(self._key, columns)

    @cached_property
    def _by_slot(self) -> tuple[Array, Array, Array]:
        """All columns in the order of their slots; those slots, and one more as a stop; their signs."""
        places, signs = self.places(np.arange(self.d))
        columns = np.argsort(places, kind="stable").astype(np.uint32)
        return columns, np.append(places[columns], np.uint32(self.width)), signs[columns].astype(np.float64)

    def seed(self, slots: Array, weights: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        chosen, _, costs = seed_centres(slots, weights, count, self.p, rng)
        return slots[chosen], costs

    def group(self, blocks: Iterable[Array], anchors: Array) -> Iterator[tuple[Array, Array]]:
        return map(distances.CandidateSearch(anchors, self.p, roughly=True).nearest, blocks)

    def search_coordinates(self, slots: Array) -> Array:
        return slots

    def estimate_costs(self, slots: Array, weights: Array, partitions: Array) -> list[Estimate]:
        if self.keeps_columns and len(slots) > _FEW_ROWS and (partitions >= 0).all():
            finder = CentreFinder(slots, weights, self.p)
            centres = (finder.centres(labels, labels.max() + 1) for labels in partitions)
            each = (
                distances.own_costs(slots, *pair, self.p) for pair in zip(centres, partitions, strict=True)
            )
            return [Estimate(float(weights @ costs), 0.0) for costs in each]
        costs, errors = self.combine(column_costs(self.expand(slots), weights, partitions, self.p))
        if self.p < 2:
            errors *= _SKEW
        elif not self.keeps_columns:
            errors = np.maximum(errors, _SKEW * _loud_collisions(slots, weights, partitions))
        return list(map(Estimate, costs.tolist(), errors.tolist()))

    def expand(self, slots: Array) -> Array:
        """Return the terms: the sums and differences of slots whose costs make up the estimate."""
        if self.keeps_columns:
            return slots
        terms = np.empty((len(slots), sum(forest.terms for forest in self._forests)), slots.dtype)
        slot = term = 0
        for forest in self._forests:
            forest.expand(slots[:, slot : slot + forest.slots], terms[:, term : term + forest.terms])
            slot, term = slot + forest.slots, term + forest.terms
        return terms

    def combine(self, term_costs: Array) -> tuple[Array, Array]:
        """Return the estimate and its standard error, for each row of term costs."""
        total, variance = np.zeros((2, len(term_costs)))
        if self.keeps_columns:
            return term_costs.sum(axis=1), variance
        unit = np.abs(term_costs).max() or 1.0  # a variance squares the costs, which could overflow
        start = 0
        for forest in self._forests:
            if forest.trees:
                part, spread = forest.combine(term_costs[:, start : start + forest.terms] / unit)
                total, variance, start = total + part, variance + spread, start + forest.terms
        return total * unit, np.sqrt(variance) * unit


def _loud_collisions(slots: Array, weights: Array, partitions: Array) -> Array:
    """Return the standard error that the loudest columns add to a CountSketch, for each partition.

    Two columns share a slot with probability 1/width, which moves the cost by twice their product.
    Few loud columns seldom meet in the pairs that `Forest.combine` sees, so all their pairs are tried.
    """
    loudness = column_costs(slots, weights, np.zeros((1, len(slots)), np.int32), 2)[0]
    loud = np.take(slots, loudness.argsort()[-_LOUD_SLOTS:], axis=1)
    finder, unit, errors = CentreFinder(loud, weights, 2), loudness.max() or 1.0, []
    for labels in partitions:
        scales = np.sqrt(weights * (labels >= 0)) / np.sqrt(unit)
        residuals = (loud - finder.centres(labels, labels.max() + 1)[labels]) * scales[:, None]
        errors.append(np.linalg.norm(np.triu(residuals.T @ residuals, 1)))
    return 2 * unit * np.array(errors) / np.sqrt(slots.shape[1])


@kernel
def _deal(key: np.uint64, columns: Array, leaves: int) -> Array:
    """Give each column its own leaf: shuffle, and shuffle again those that land past the last leaf."""
    bits = 1
    while 1 << bits < leaves:
        bits += 1
    dealt, waiting = empty(len(columns), np.uint32), empty(len(columns), np.uint32)
    for i in range(len(columns)):
        dealt[i] = shuffle(key, np.uint64(columns[i]), bits)
    count = 0
    for i in range(len(columns)):
        waiting[count] = i
        count += dealt[i] >= leaves
    while count:
        again, count = count, 0
        for i in waiting[:again]:
            dealt[i] = shuffle(key, np.uint64(dealt[i]), bits)
            waiting[count] = i
            count += dealt[i] >= leaves
    return dealt


@kernel
def _leaves_to_slots(leaves: Array, deep: int, shallow: int, depth: int) -> None:
    for i in range(len(leaves)):
        in_deep = leaves[i] < deep << depth
        leaf = leaves[i] - (0 if in_deep else deep << depth)
        levels = depth if in_deep else depth - 1
        level = trailing_zeros(leaf | 1 << levels)
        first = level * deep if in_deep else deep * (depth + 1) + level * shallow
        leaves[i] = first + (leaf >> levels)


@kernel
def _signs(key: np.uint64, columns: Array) -> Array:
    signs = empty(len(columns), np.float32)
    for i in range(len(columns)):
        signs[i] = 1 if mix(key, columns[i]) >> np.uint64(63) else -1
    return signs


@kernel
def _gather_dense(rows: Array, columns: Array, places: Array, signs: Array, slots: Array) -> None:
    """Sum each slot's columns, which come sorted by slot, for four rows at a time.

    The rows are copied first: memory is fast only when it is read in order.
    """
    last, tile = len(rows) - 1, empty((4, rows.shape[1] + 16), rows.dtype)
    a, b, c, d = tile[0], tile[1], tile[2], tile[3]
    for i in range(0, len(rows), 4):
        i1, i2, i3, at = min(i + 1, last), min(i + 2, last), min(i + 3, last), np.uint64(0)
        for r in range(4):
            row = min(i + r, last)
            for column in range(rows.shape[1]):
                tile[r, column] = rows[row, column]
        for s in range(slots.shape[1]):
            w = x = y = z = 0.0
            while places[at] == s:
                j, sign, at = columns[at], signs[at], at + np.uint64(1)
                w, x, y, z = w + sign * a[j], x + sign * b[j], y + sign * c[j], z + sign * d[j]
            slots[i, s], slots[i1, s], slots[i2, s], slots[i3, s] = w, x, y, z


@kernel
def _scatter_sparse(values: Array, starts: Array, places: Array, signs: Array, slots: Array) -> None:
    totals = zeros(slots.shape[1], np.float64)
    for i in range(len(slots)):
        for at in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            totals[places[at]] += signs[at] * values[at]
        for s in range(len(totals)):
            slots[i, s], totals[s] = totals[s], 0
