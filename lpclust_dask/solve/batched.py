"""One partition under local search, for many clusters: rows move, and clusters split and go, in batches."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.allocation import zeros
from lpclust_dask.geometry.centres import members_of
from lpclust_dask.geometry.distances import nearest
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.geometry.power import Exponent, exponent
from lpclust_dask.solve import shortlists
from lpclust_dask.solve.clustering import quick_cost, shift_means
from lpclust_dask.solve.crew import Crew, blocks
from lpclust_dask.solve.halving import halve
from lpclust_dask.solve.space import Space

_STRAY = 3  # times the median cost
_NUMBERS_A_TASK = 2**22


class Batched:
    """Labels, and the best centres for them. Each method returns a new one, and no cluster is empty."""

    def __init__(self, space: Space, labels: Array, centres: Array, lists: Array, crew: Crew) -> None:
        self.space, self.labels, self.centres, self._lists, self._crew = space, labels, centres, lists, crew

    @classmethod
    def around(cls, space: Space, centres: Array, crew: Crew) -> Batched:
        """Give each row to the nearest of all the centres."""
        lists = shortlists.draw_up(space.points, centres, crew)
        labels = lists[:, 0].copy()
        if space.p < 2:
            labels = shortlists.scan(space.points, labels, centres, lists, space.p, crew).lists[:, 0].copy()
        return cls(space, labels, centres, lists, crew).refitted()

    def refitted(self, changed: Array | None = None) -> Batched:
        """Refit the changed clusters, and leave out the empty ones."""
        used = np.bincount(self.labels, minlength=self.k) > 0
        centres = _refitted(
            self.space, self.labels, self.centres, used if changed is None else changed, self._crew
        )
        if used.all():
            return Batched(self.space, self.labels, centres, self._lists, self._crew)
        numbers = np.append(np.where(used, np.cumsum(used) - 1, -1), -1).astype(np.int32)
        return Batched(self.space, numbers[self.labels], centres[used], numbers[self._lists], self._crew)

    def relisted(self, everyone: bool) -> Batched:
        """Draw up all the lists again, or those that may be stale: short ones, and those of far rows."""
        short = self.scan.lists[:, min(3, self.k - 1)] < 0
        rows = np.flatnonzero(everyone | short | (self.costs > _STRAY * np.median(self.costs)))
        if not len(rows):
            return self
        points, crew = self.space.points[rows], self._crew
        lists = shortlists.draw_up(points, self.centres, crew)
        fresh = shortlists.scan(points, self.labels[rows], self.centres, lists, self.space.p, crew)
        twin = copy.copy(self)
        twin.scan = shortlists.Scan(*map(np.copy, self.scan))
        for column, part in zip(twin.scan, fresh, strict=True):
            column[rows] = part
        return twin

    def in_space(self, space: Space) -> Batched:
        """Return the same partition of the same rows, at another p."""
        return Batched(space, self.labels, self.centres, self._lists, self._crew).refitted()

    @property
    def k(self) -> int:
        return len(self.centres)

    @cached_property
    def scan(self) -> shortlists.Scan:
        return shortlists.scan(
            self.space.points, self.labels, self.centres, self._lists, self.space.p, self._crew
        )

    @property
    def costs(self) -> Array:
        return self.scan.costs

    @cached_property
    def cost(self) -> float:
        return float(self.space.weights @ self.costs)

    def stepped(self) -> Batched:
        space, labels, centres = self.space, self.labels.copy(), self.centres.copy()
        changed = _move(space.points, space.weights, labels, centres, *self.scan[:3], exponent(space.p))
        if not changed.any():
            return self
        moved = Batched(space, labels, centres, self.scan.lists, self._crew)
        return moved.refitted(changed) if space.p < 2 or centres.dtype == np.float64 else moved

    def refined(self, steps: int, tolerance: float) -> Batched:
        """Take steps until one gains less than `tolerance` of the cost."""
        now, last_cost = self, np.inf
        for _ in range(steps if self.k > 1 else 0):
            if now.cost >= last_cost * (1 - tolerance):
                break
            now, last_cost = now.stepped(), now.cost
        return now

    def halves(self, rng: np.random.Generator, wanted: Array | None = None) -> tuple[Array, Array]:
        sides, gains = halve(
            self.space, self.centres, self.labels, self.costs, rng, self._crew, wanted, turns=1
        )
        above = np.bincount(self.labels, sides, self.k)
        return sides, gains * ((above > 0) & (above < np.bincount(self.labels)))

    def split(self, clusters: Array, sides: Array) -> Batched:
        twins = np.full(self.k + 1, -1, np.int32)
        twins[clusters] = self.k + np.arange(len(clusters))
        labels = np.where(sides & (twins[self.labels] >= 0), twins[self.labels], self.labels)
        centres, lists = np.concatenate([self.centres, self.centres[clusters]]), self.scan.lists
        grown = Batched(self.space, labels, centres, np.hstack([lists, twins[lists]]), self._crew)
        return grown.refitted(np.append(twins[:-1] >= 0, np.ones(len(clusters), bool)))

    def losses(self) -> Array:
        """Return what dropping each centre would cost."""
        return np.bincount(
            self.labels, self.space.weights * (self.scan.rival_costs - self.scan.costs), self.k
        )

    def dropped(self, count: int) -> Batched:
        """Drop up to `count` of the least useful centres, but none that inherits most of another's rows."""
        rivals, (gone, needed) = self.scan.rivals, np.zeros((2, self.k), bool)
        members, starts, _ = members_of(self.labels, self.space.weights, ~gone)
        for c in np.argsort(self.losses(), kind="stable")[: 2 * count].tolist():
            rows = members[starts[c] : starts[c + 1]]
            heirs, which = np.unique(rivals[rows], return_inverse=True)
            heir = heirs[np.bincount(which, self.space.weights[rows]).argmax()]
            if count and not needed[c] and not gone[heir]:
                gone[c], needed[heir], count = True, True, count - 1
        labels = np.where(gone[self.labels], rivals, self.labels)
        if len(lost := np.flatnonzero(gone[labels])):
            labels[lost] = np.flatnonzero(~gone)[
                nearest(self.space.points[lost], self.centres[~gone], self.space.p)[0]
            ]
        changed = np.bincount(labels[gone[self.labels]], minlength=self.k) > 0
        return Batched(self.space, labels, self.centres, self.scan.lists, self._crew).refitted(changed)


def _refitted(space: Space, labels: Array, centres: Array, changed: Array, crew: Crew) -> Array:
    fitted, clusters = centres.astype(np.float64), np.flatnonzero(changed)

    def update(part: slice) -> None:
        wanted = np.zeros(len(centres), bool)
        wanted[clusters[part]] = True
        space.finder.update(fitted, labels, wanted)

    work = space.points.size * (1 if space.p == 2 else 8)
    crew.map(
        update, blocks(len(clusters), max(1, len(centres) // 16, len(centres) * _NUMBERS_A_TASK // work))
    )
    return fitted.astype(centres.dtype, copy=False)


@kernel
def _move(
    points: Array,
    weights: Array,
    labels: Array,
    centres: Array,
    costs: Array,
    rivals: Array,
    rival_costs: Array,
    exponent: Exponent,
) -> Array:
    """Move each row that gains by it to its rival. Return which clusters changed.

    At p = 2 each move is checked against the means as they are by then, and shifts them, as in a sweep of
    `Clustering`. So a batch of moves cannot raise the cost.
    """
    k, hartigan = len(centres), exponent.p == 2
    totals, counts, changed = zeros(k, np.float64), zeros(k, np.int64), zeros(k, np.bool_)
    for i in range(len(points)):
        totals[np.uint32(labels[i])] += weights[i]
        counts[np.uint32(labels[i])] += 1
    for i in range(len(points)):
        home, rival, w = np.uint32(labels[i]), np.uint32(rivals[i]), weights[i]
        stay = totals[home] * (totals[rival] + w) if hartigan else 1.0
        go = totals[rival] * (totals[home] - w) if hartigan else 1.0
        if (
            rival_costs[i] * go >= costs[i] * stay * (1 - 1e-6)
            or counts[home] == 1
            or totals[home] - w <= 1e-9 * w
        ):
            continue
        if hartigan:
            if (
                quick_cost(points, i, centres, rival, exponent) * go
                >= quick_cost(points, i, centres, home, exponent) * stay
            ):
                continue
            shift_means(points, i, centres, home, rival, w / (totals[home] - w), w / (totals[rival] + w))
        labels[i], changed[home], changed[rival] = rival, True, True
        counts[home], counts[rival] = counts[home] - 1, counts[rival] + 1
        totals[home], totals[rival] = totals[home] - w, totals[rival] + w
    return changed
