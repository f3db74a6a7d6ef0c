"""Nearly exact labels among very many centres, for a refining pass: a row tries only its nearest cells."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.centres import CentreFinder
from lpclust_dask.geometry.nearest import CentreIndex, nearest

# All of these were set by measurement.
FEWEST_PROBED_CENTRES = 8192  # among fewer, an exact search takes little longer
CENTRES_A_CELL = 64
PROBES = 16
_LLOYD_STEPS = 4
_ONE_IN = 32  # rows are repaired, and as many audited
_TOLERATED_EXCESS = 0.01  # over the cost of exact labels


class CentreCells(NamedTuple):
    """A rough clustering of the centres themselves."""

    middles: Array
    homes: Array  # each centre's cell

    @classmethod
    def of(cls, centres: Array) -> CentreCells:
        middles = centres[::CENTRES_A_CELL].copy()
        finder = CentreFinder(centres, np.ones(len(centres)), 2)
        for _ in range(_LLOYD_STEPS):
            finder.update(middles, nearest(centres, middles, 2)[0], np.ones(len(middles), bool))
        used, homes = np.unique(nearest(centres, middles, 2)[0], return_inverse=True)
        return cls(middles[used], homes.astype(np.int32))


class Prober:
    """Labels one task's batches. Where the cells prove a poor guide, it searches all centres from then on."""

    def __init__(self, centres: Array, cells: CentreCells) -> None:
        self._middles = CentreIndex(cells.middles, 2)
        self._centres = CentreIndex(centres, 2, cells.homes)
        self._probed_cost = 0.0  # of the audited rows
        self._exact_cost = 0.0

    def labels(self, rows: Array) -> Array:
        if self.is_reliable:
            labels, costs = self._probed(rows)
            self._probed_cost += costs[::_ONE_IN].sum()
            self._exact_cost += self._centres.nearest(rows[::_ONE_IN])[1].sum()
        return labels if self.is_reliable else self._centres.nearest(rows)[0]

    @property
    def is_reliable(self) -> bool:
        return self._probed_cost <= (1 + _TOLERATED_EXCESS) * self._exact_cost

    def _probed(self, rows: Array) -> tuple[Array, Array]:
        """A row that missed its cluster would drag another's mean. So the costliest meet every centre."""
        labels, costs = self._centres.nearest(rows, self._middles.ranked(rows, PROBES).labels)
        costliest = np.argsort(-costs, kind="stable")[: math.ceil(len(rows) / _ONE_IN)]
        labels[costliest], costs[costliest] = self._centres.nearest(rows[costliest])
        return labels, costs
