"""The first level of the search: a coarse clustering, whose clusters are called cells.

Cells do two jobs. Nearby ones make up a region, whose rows one task holds. And a row is offered only the
centres that lie in its few nearest cells, as in an inverted-file index.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.executors.thread_pool import ThreadPool, blocks
from lpclust_dask.geometry.centres import members_of
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.geometry.objective import K_MEANS, Objective
from lpclust_dask.search.candidates import CANDIDATES, NONE, blurred_rows, nearest_by_product, rough, squares
from lpclust_dask.search.effort import CELL_GROUPS, CROWDING
from lpclust_dask.search.samples import Frame, frame_for, prepare, relative
from lpclust_dask.search.schedule import Search
from lpclust_dask.summary.coreset import Coreset

_SCORES_AT_ONCE = 2**18  # which stay in cache
_FEWEST_ROWS_AT_ONCE = 128  # with fewer, a matrix product is slow

_Terms: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Cells:
    frame: Frame  # the coordinates of the whole search
    heaviest: float  # the weight that counts as 1 in it
    centres: Array
    objective: Objective

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def cost_unit(self) -> float:
        """What a cost of 1 in the search is in the coreset."""
        return self.heaviest * self.objective.cost_scale * self.frame.unit**2

    def nearest(self, points: Array, count: int) -> Array:
        """Return each point's nearest cells, the nearest first."""
        return nearest_by_product(points, self.centres, count)


def find_cells(sample: Coreset, objective: Objective, count: int, seed: int) -> Cells:
    """Cluster a small sample of the coreset into so many cells, or fewer if its rows are too alike."""
    points = sample.points
    rng = np.random.default_rng(seed)
    no_variances = np.zeros(len(sample))  # so that no row is held out
    samples = prepare(points, sample.weights, no_variances, K_MEANS, CELL_GROUPS, 1, rng, ThreadPool())
    clustering = Search(samples, [min(count, len(sample))], seed).roughly()
    labels = np.empty_like(clustering.labels)
    labels[samples.order] = clustering.labels
    heaviest = math.ldexp(0.5, math.frexp(sample.weights.max())[1])  # a power of 2, so counts stay whole
    weights = relative(sample.weights, heaviest)
    centres = K_MEANS.centre_finder(points, weights, 0).centres(labels, clustering.k)
    radius = np.sqrt(clustering.cost * samples.cost_unit / sample.weights.sum())
    frame = frame_for(points, weights, float(radius)).allowed_by(objective)
    return Cells(frame, heaviest, frame.applied(centres), objective)


def regions_of(cells: Cells, rows: Array, count: int) -> list[Array]:
    """Return up to `count` sets of nearby cells, with about as many `rows` in each."""
    return _divided(cells.centres.astype(np.float64), rows, np.flatnonzero(rows), count)


def _divided(centres: Array, rows: Array, cells: Array, count: int) -> list[Array]:
    """Cut the cells in two across their principal direction, and so on."""
    if count == 1 or len(cells) == 1:
        return [cells]
    offsets = centres[cells] - np.average(centres[cells], axis=0, weights=rows[cells])
    weighted = offsets * np.sqrt(rows[cells])[:, None]
    _, vectors = np.linalg.eigh(weighted @ weighted.T)
    scores = vectors[:, -1] / np.sqrt(rows[cells])
    cells = cells[np.argsort(scores, kind="stable")]
    below = np.cumsum(rows[cells])
    first = count // 2
    cut = 1 + int(np.abs(below[:-1] - below[-1] * first / count).argmin())
    return _divided(centres, rows, cells[:cut], first) + _divided(centres, rows, cells[cut:], count - first)


def _by_product(points: Array, centres: Array) -> tuple[Array, Array]:
    """Return two terms, whose difference ranks the centres for each point."""
    centres = rough(centres)
    return squares(centres) / 2, rough(points) @ centres.T


def _by_measuring(points: Array, centres: Array) -> tuple[Array, Array]:
    """The same, for points that are too far from the origin for a product."""
    return np.zeros(len(centres), np.float32), rough(-K_MEANS.cost_table(points, centres.astype(np.float64)))


class CentresByCell(NamedTuple):
    centres: Array  # their numbers, sorted by cell
    starts: Array  # of each cell among those

    @classmethod
    def of(cls, homes: Array, cell_count: int) -> CentresByCell:
        """`homes` has each centre's cell, or NONE to leave it out."""
        members, starts, _ = members_of(homes, np.ones(len(homes)), np.ones(cell_count, bool))
        return cls(members.astype(np.int32), starts)

    def affordable(self, probed: Array) -> Array:
        """Return each row's cells, with NONE for those but the first that would offer it too many centres.

        In many dimensions a crowded cell can lie near the middle of the data, and so near every row.
        """
        counts = np.diff(self.starts)
        most = CROWDING * probed.shape[1] * counts.mean()
        kept = probed.copy()
        offered = np.zeros(len(probed))
        for cells in kept.T[1:]:
            is_affordable = offered + counts[cells] <= most
            offered += counts[cells] * is_affordable
            cells[~is_affordable] = NONE
        return kept

    def candidates(self, centres: Array, points: Array, labels: Array, probed: Array) -> Array:
        """Return each point's nearest centres but its own, among those in its row of `probed` cells."""
        found = self._ranked(_by_product, centres, points, labels, probed)
        rows = blurred_rows(points, centres, found[:, 0])
        found[rows] = self._ranked(_by_measuring, centres, points[rows], labels[rows], probed[rows])
        return found

    def _ranked(self, terms: _Terms, centres: Array, points: Array, labels: Array, probed: Array) -> Array:
        found = np.full((len(points), CANDIDATES), NONE, np.int32)
        scores = np.full(found.shape, np.inf, np.float32)
        visits = probed.ravel()
        visitors, starts, _ = members_of(visits, np.ones(len(visits)), np.diff(self.starts) > 0)
        visitors //= probed.shape[1]
        counts = np.diff(starts)
        for cell in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:  # likeliest first
            numbers = self.centres[self.starts[cell] : self.starts[cell + 1]]
            offered = centres[numbers]
            rows = visitors[starts[cell] : starts[cell + 1]]
            for some in blocks(len(rows), max(_FEWEST_ROWS_AT_ONCE, _SCORES_AT_ONCE // max(offered.shape))):
                half_squares, products = terms(points.take(rows[some], axis=0), offered)
                _keep_lowest(products, half_squares, numbers, rows[some], labels, found, scores)
        return found


@kernel
def _keep_lowest(
    products: Array,
    half_squares: Array,
    numbers: Array,
    rows: Array,
    labels: Array,
    found: Array,
    scores: Array,
) -> None:
    """Sort the offered centres into each row's list. A score ranks them as their distance does."""
    for i in range(len(rows)):
        row = rows[i]
        worst = scores[row, CANDIDATES - 1]
        better = 0
        for c in range(len(numbers)):  # this loop vectorises, and often spares the next
            better += half_squares[c] - products[i, c] < worst
        if not better:
            continue
        for c in range(len(numbers)):
            score = half_squares[c] - products[i, c]
            if score < worst and numbers[c] != labels[row]:
                at = CANDIDATES - 1
                while at and score < scores[row, at - 1]:
                    found[row, at] = found[row, at - 1]
                    scores[row, at] = scores[row, at - 1]
                    at -= 1
                found[row, at] = numbers[c]
                scores[row, at] = score
                worst = scores[row, CANDIDATES - 1]
