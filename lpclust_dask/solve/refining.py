"""Lloyd's step on all rows: what one pass must gather, and how the centres then move.

At p = 2 a centre moves to its cluster's mean. Below 2 the best centre cannot be had in one pass, but the
best of a few trials can: each value of each centre is priced on a ladder of steps up and down.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.geometry.centres import candidate_costs
from lpclust_dask.solve.centres import Centres

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Blocks = Iterable[tuple[Rows, Array]]  # rows, and their weights

_MOST_RUNGS = 7  # of the ladder, each half as long as the one before
_TRIALS = 2**22  # held by a task; larger centres get fewer rungs, down to one
_MIDDLE_RUNG = 2.0  # in standard errors of the sample's mean; fitted by measurement


class Pulls(NamedTuple):
    """What some rows ask of the centres. It adds over rows."""

    sums: Rows
    weights: Array  # of each cluster

    @staticmethod
    def merged(parts: Sequence[Pulls]) -> Pulls:
        return Pulls(
            reduce(add, (part.sums for part in parts)), reduce(add, (part.weights for part in parts))
        )


def refiner(centres: Centres, sampled_rows: int) -> ToMeans | ByTrials:
    """Return the first step for centres that were fitted to a sample of this size."""
    spreads, centres = centres.spreads, replace(centres, spreads=None)  # which no task needs
    if centres.p == 2:
        return ToMeans(centres)
    assert spreads is not None
    rungs = int(np.clip(_TRIALS // (2 * spreads.size or 1), 1, _MOST_RUNGS))
    middle = _MIDDLE_RUNG * (centres.k / sampled_rows) ** 0.5
    longest = min(0.5, middle * 2 ** ((rungs - 1) / 2))
    halves = 0.5 ** np.arange(rungs)
    return ByTrials(centres, longest * spreads, np.concatenate([halves, -halves]))


@dataclass(frozen=True)
class ToMeans:
    """The sums are of each cluster's offsets from its centre, which keeps the digits of one far from 0."""

    centres: Centres

    def pulls(self, blocks: Blocks) -> Pulls:
        from scipy.sparse import csr_array, diags_array

        values, totals = self.centres.values, np.zeros(self.centres.k)
        sums = np.zeros(values.shape) if isinstance(values, np.ndarray) else csr_array(values.shape)
        for rows, weights, labels in _labelled(self.centres, blocks):
            members = csr_array((weights, (labels, np.arange(len(labels)))), (len(totals), len(labels)))
            totals += np.bincount(labels, weights, len(totals))
            if isinstance(rows, np.ndarray):
                met = np.unique(labels)  # so that the work does not follow k
                sums[met] += members[met] @ (rows - values[labels])
            else:
                sums = sums + members @ rows
        return Pulls(sums if isinstance(values, np.ndarray) else sums - diags_array(totals) @ values, totals)

    def stepped(self, pulls: Pulls) -> ToMeans:
        from scipy.sparse import diags_array

        shifts = diags_array(1 / np.where(pulls.weights > 0, pulls.weights, 1)) @ pulls.sums
        return ToMeans(replace(self.centres, values=self.centres.values + shifts))


@dataclass(frozen=True)
class ByTrials:
    """The sums are what each trial would add to the cost, for each stored value."""

    centres: Centres
    reach: Array  # each stored value's longest step
    ladder: Array  # the steps to try, as shares of the reach

    def pulls(self, blocks: Blocks) -> Pulls:
        rises, totals = np.zeros((len(self.ladder), *self.reach.shape)), np.zeros(self.centres.k)
        for rows, weights, labels in _labelled(self.centres, blocks):
            totals += np.bincount(labels, weights, len(totals))
            if isinstance(rows, np.ndarray):
                self._add_dense(rows, weights, labels, rises)
            else:
                self._add_entries(rows, weights, labels, rises)
        if not isinstance(values := self.centres.values, np.ndarray):  # as if every row were 0
            weights = np.repeat(totals, np.diff(values.indptr))
            for rise, share in zip(rises, self.ladder, strict=True):
                rise += weights * self._rise(values.data, share * self.reach)
        return Pulls(rises, totals)

    def stepped(self, pulls: Pulls) -> ByTrials:
        """No move raises the cost. A value that went all the way will reach further, one that stayed less."""
        shares = np.where(pulls.sums.min(axis=0) < 0, self.ladder[pulls.sums.argmin(axis=0)], 0)
        values = self.centres.values.copy()
        stored = values if isinstance(values, np.ndarray) else values.data
        stored += shares * self.reach
        growth = np.select([shares == 0, np.abs(shares) == 1], [0.5, 1.5], 1)
        return ByTrials(replace(self.centres, values=values), growth * self.reach, self.ladder)

    def _add_dense(self, rows: Array, weights: Array, labels: Array, rises: Array) -> None:
        met, places = np.unique(labels, return_inverse=True)  # so that the work does not follow k
        trials = self.centres.values[met] + np.append(0, self.ladder)[:, None, None] * self.reach[met]
        costs = candidate_costs(rows, weights, places.astype(np.int32), trials, self.centres.p)
        rises[:, met] += costs[1:] - costs[0]

    def _add_entries(self, rows: csr_array, weights: Array, labels: Array, rises: Array) -> None:
        """Add the difference that each entry makes by not being 0, where its centre stores a value."""
        counts = np.diff(rows.indptr)
        wanted = np.repeat(labels, counts) * np.int64(rows.shape[1]) + rows.indices
        cells = np.searchsorted(self._cell_numbers, wanted)
        is_stored = np.append(self._cell_numbers, -1)[cells] == wanted
        cells, weights = cells[is_stored], np.repeat(weights, counts)[is_stored]
        values, reach = self.centres.values.data[cells], self.reach[cells]
        offsets = values - rows.data[is_stored]
        for rise, share in zip(rises, self.ladder, strict=True):
            change = self._rise(offsets, share * reach) - self._rise(values, share * reach)
            np.add.at(rise, cells, weights * change)

    def _rise(self, offsets: Array, steps: Array) -> Array:
        return np.abs(offsets + steps) ** self.centres.p - np.abs(offsets) ** self.centres.p

    @cached_property
    def _cell_numbers(self) -> Array:
        """Where the stored values of sparse centres would lie in a dense matrix, in rising order."""
        values = self.centres.values
        assert not isinstance(values, np.ndarray)
        clusters = np.repeat(np.arange(self.centres.k), np.diff(values.indptr))
        return clusters * values.shape[1] + values.indices


def _labelled(centres: Centres, blocks: Blocks) -> Iterator[tuple[Rows, Array, Array]]:
    """Yield rows in the columns and the form of the centres, with their weights and labels."""
    for rows, weights in blocks:
        labels = centres.nearest(rows)[0]
        for which, run in centres.runs(centres.inside(rows)[0]):
            yield run, weights[which], labels[which]
