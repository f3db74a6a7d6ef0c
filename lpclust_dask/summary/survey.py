"""A sample of the data's units, which are files or parts of files, and what it tells of the whole.

A total is estimated as the sample's, times all bytes over the sample's bytes. Rows of one unit are alike, so
the error of that ratio estimator is measured between units.
"""

import math
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.sketch.interface import Z_90


class Drawn(NamedTuple):
    """What is reported of a sample."""

    unit: str  # what they are called, in the plural
    units: int
    all_units: int
    share: float  # of the bytes
    rows: int = 0  # that were read


class Survey(NamedTuple):
    drawn: Drawn
    unit_bytes: Array  # of each unit that was drawn
    unit_weights: Array  # of its rows
    source_ids: Array  # of the stretches of rows that were read, rising
    source_units: Array  # the unit of each

    def units_of(self, ids: Array) -> Array:
        """A row's id is its source id plus its position."""
        return self.source_units[self.source_ids.searchsorted(ids, "right") - 1]

    def totals(self, units: Array, weights: Array, costs: Array) -> Array:
        """Return the weight and the cost that some of a coreset's rows put in each unit. These add up."""
        count = len(self.unit_bytes)
        return np.array([np.bincount(units, weights, count), np.bincount(units, weights * costs, count)])

    def relative_error(self, totals: Array) -> float:
        """Return one standard error of the cost, as a share of it, widened as Student's t is for few units.

        Each unit's weight is known exactly, so the coreset need only tell how its rows' costs differ.
        """
        if not totals[1].any():
            return 0.0
        weights, costs = totals / totals.sum(axis=1, keepdims=True)
        bytes_ = self.unit_bytes / self.unit_bytes.sum()
        residuals = costs - weights + self.unit_weights / self.unit_weights.sum() - bytes_
        freedom = max(effective_count(self.unit_bytes) - 1, 1)
        unread = 1 - self.drawn.units / self.drawn.all_units
        variance = unread * (1 + 1 / freedom) * float(residuals @ residuals)
        return math.sqrt(variance) * (1 + (Z_90**2 + 1) / (4 * freedom))


def effective_count(sizes: Array) -> float:
    """Return how many units of equal size would tell as much as these (Kish)."""
    shares = sizes / sizes.sum()
    return 1 / float(shares @ shares)
