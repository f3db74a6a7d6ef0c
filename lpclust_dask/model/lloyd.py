"""Lloyd's step on all rows, as a map and a combine: batches of rows give sums, which then move the centres.

A mean moves to its cluster's mean. Any other centre cannot be had in one pass, but the best of a few trials
can: each of its values is tried a few steps up and down.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array, diags_array

from lpclust_dask.arrays import Array, Rows, read_only
from lpclust_dask.geometry.centres import candidate_costs
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.fitting import Fit
from lpclust_dask.model.probing import FEWEST_PROBED_CENTRES, CentreCells, Prober

WeightedRows: TypeAlias = Iterable[tuple[Rows, Array]]

_MOST_LENGTHS = 7  # of step, each half of the one before
TRIALS = 2**22  # held by a task; larger centres get fewer lengths, down to one
_MIDDLE_LENGTH = 2.0  # in standard errors of the sample's mean; fitted by measurement
_LONGEST = 0.5  # in spreads


class ClusterSums(NamedTuple):
    """What some rows ask of the centres. It adds over rows."""

    sums: Rows
    weights: Array  # of each cluster

    @staticmethod
    def combined(parts: Sequence[ClusterSums]) -> ClusterSums:
        sums = reduce(add, (part.sums for part in parts))
        weights = reduce(add, (part.weights for part in parts))
        return ClusterSums(sums, weights)


def first_step(fit: Fit, may_probe: bool = False) -> MeanStep | LineSearchStep:
    centres, spreads, sampled_rows = fit
    if centres.objective.is_euclidean:
        probes = may_probe and centres.k >= FEWEST_PROBED_CENTRES and isinstance(centres.values, np.ndarray)
        return MeanStep(centres, CentreCells.of(centres.values) if probes else None)
    lengths = int(np.clip(TRIALS // (2 * spreads.size or 1), 1, _MOST_LENGTHS))
    middle = _MIDDLE_LENGTH * (centres.k / sampled_rows) ** 0.5
    longest = min(_LONGEST, middle * 2 ** ((lengths - 1) / 2))
    halves = 0.5 ** np.arange(lengths)
    return LineSearchStep(centres, longest * spreads, np.concatenate([halves, -halves]))


@dataclass(frozen=True)
class MeanStep:
    """The sums are of each cluster's offsets from its centre, which keeps the digits of one far from 0."""

    centres: Centres
    cells: CentreCells | None = None  # if rows look for their centres in these

    def sums(self, batches: WeightedRows) -> ClusterSums:
        values = self.centres.values
        prober = Prober(values, self.cells) if self.cells else None
        totals = np.zeros(self.centres.k)
        sums = np.zeros(values.shape) if isinstance(values, np.ndarray) else csr_array(values.shape)
        for rows, weights, labels in _labelled(self.centres, batches, prober):
            totals += np.bincount(labels, weights, len(totals))
            if isinstance(rows, np.ndarray):
                _add_offsets(read_only(rows), read_only(weights), labels, read_only(values), sums)
            else:
                members = csr_array((weights, (labels, np.arange(len(labels)))), (len(totals), len(labels)))
                sums = sums + members @ rows
        if not isinstance(values, np.ndarray):
            sums = sums - diags_array(totals) @ values
        return ClusterSums(sums, totals)

    def taken(self, found: ClusterSums) -> MeanStep:
        """Return the next step, from the moved centres."""
        shifts = diags_array(1 / np.where(found.weights > 0, found.weights, 1)) @ found.sums
        values = self.centres.objective.projected(self.centres.values + shifts)
        return replace(self, centres=replace(self.centres, values=values))


@dataclass(frozen=True)
class LineSearchStep:
    """The sums are what each trial would add to the cost, for each stored value."""

    centres: Centres
    reach: Array  # each stored value's longest step
    trials: Array  # the steps to try, as shares of the reach

    def sums(self, batches: WeightedRows) -> ClusterSums:
        values = self.centres.values
        rises = np.zeros((len(self.trials), *self.reach.shape))
        totals = np.zeros(self.centres.k)
        for rows, weights, labels in _labelled(self.centres, batches):
            totals += np.bincount(labels, weights, len(totals))
            if isinstance(rows, np.ndarray):
                self._add_dense(rows, weights, labels, rises)
            else:
                self._add_entries(rows, weights, labels, rises)
        if not isinstance(values, np.ndarray):  # as if every row were 0
            weights = np.repeat(totals, np.diff(values.indptr))
            for rise, share in zip(rises, self.trials, strict=True):
                rise += weights * self._rise(values.data, share * self.reach)
        return ClusterSums(rises, totals)

    def taken(self, found: ClusterSums) -> LineSearchStep:
        """No move raises the cost. A value that went all the way will reach further, one that stayed less."""
        shares = np.where(found.sums.min(axis=0) < 0, self.trials[found.sums.argmin(axis=0)], 0)
        values = self.centres.values.copy()
        stored = values if isinstance(values, np.ndarray) else values.data
        stored += shares * self.reach
        growth = np.select([shares == 0, np.abs(shares) == 1], [0.5, 1.5], 1)
        return LineSearchStep(replace(self.centres, values=values), growth * self.reach, self.trials)

    def _add_dense(self, rows: Array, weights: Array, labels: Array, rises: Array) -> None:
        met, places = np.unique(labels, return_inverse=True)  # so that the work does not follow k
        tried = self.centres.values[met] + np.append(0, self.trials)[:, None, None] * self.reach[met]
        costs = candidate_costs(rows, weights, places.astype(np.int32), tried, self.centres.objective.p)
        rises[:, met] += costs[1:] - costs[0]

    def _add_entries(self, rows: csr_array, weights: Array, labels: Array, rises: Array) -> None:
        """Add the difference that each entry makes by not being 0, where its centre stores a value."""
        counts = np.diff(rows.indptr)
        wanted = np.repeat(labels.astype(np.int64), counts) * rows.shape[1] + rows.indices
        cells = np.searchsorted(self._cell_numbers, wanted)
        is_stored = np.append(self._cell_numbers, -1)[cells] == wanted
        cells = cells[is_stored]
        weights = np.repeat(weights, counts)[is_stored]
        values = self.centres.values.data[cells]
        reach = self.reach[cells]
        offsets = values - rows.data[is_stored]
        for rise, share in zip(rises, self.trials, strict=True):
            change = self._rise(offsets, share * reach) - self._rise(values, share * reach)
            np.add.at(rise, cells, weights * change)

    def _rise(self, offsets: Array, steps: Array) -> Array:
        objective = self.centres.objective
        return objective.costs(offsets + steps) - objective.costs(offsets)

    @cached_property
    def _cell_numbers(self) -> Array:
        """Where the stored values of sparse centres would lie in a dense matrix, in rising order."""
        values = self.centres.values
        assert not isinstance(values, np.ndarray)
        clusters = np.repeat(np.arange(self.centres.k), np.diff(values.indptr))
        return clusters * values.shape[1] + values.indices


def _labelled(
    centres: Centres, batches: WeightedRows, prober: Prober | None = None
) -> Iterator[tuple[Rows, Array, Array]]:
    """Yield rows in the columns and the form of the centres, with their weights and labels."""
    for rows, weights in batches:
        inside, _ = centres.inside(rows)
        for which, run in centres.runs(inside):
            yield run, weights[which], prober.labels(run) if prober else centres.nearest_inside(run)[0]


@kernel
def _add_offsets(rows: Array, weights: Array, labels: Array, centres: Array, sums: Array) -> None:
    for i in range(len(rows)):
        c = np.uint32(labels[i])
        weight = weights[i]
        for j in range(rows.shape[1]):
            sums[c, j] += weight * (rows[i, j] - centres[c, j])
