"""Even out the clusters: set the prices and move the centres, in turns."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpclust_dask.model.centres import Centres
from lpclust_dask.model.fitting import Fit
from lpclust_dask.model.prices import Borders, Cleared, Market
from lpclust_dask.summary.coreset import Coreset

_FEWEST_ROUNDS = 6  # on a coreset
_MOST_ROUNDS = 40
_STRANDED_SHARE = 1e-3  # of the rows, which further prices can place
_NUDGE = 1e-3


class Round(NamedTuple):
    """Centres with new prices."""

    centres: Centres
    stranded: float = math.inf  # the share of the rows that found no room; unknown if centres have jumped

    @property
    def is_placed(self) -> bool:
        return self.stranded <= _STRANDED_SHARE

    def following(self, centres: Centres, market: Market) -> Round:
        """Where no prices make room, a crowded region gets the centres of the smallest clusters."""
        if centres.prices is None and market.largest <= market.limit:
            return Round(centres, 0)
        cleared = market.cleared(centres)
        stranded = cleared.stranded.sum() / market.total
        if stranded <= max(_STRANDED_SHARE, self.stranded / 2):
            return Round(cleared.centres, stranded)
        return Round(_relocated(cleared, market.limit))


def evened_on(coreset: Coreset, fit: Fit, max_size: float, seed: int) -> Centres:
    from lpclust_dask.model.lloyd import first_step  # scipy.sparse is slow to import

    centres = fit.centres
    latest = Round(centres)
    for done in range(_MOST_ROUNDS):
        borders = Borders.of(centres, seed, [(coreset.points, coreset.weights, coreset.ids)])
        latest = latest.following(centres, Market(borders, max_size))
        if latest.is_placed and (latest.centres is fit.centres or done >= _FEWEST_ROUNDS):
            return latest.centres
        step = first_step(fit.placed_at(latest.centres))
        centres = step.taken(step.sums([(coreset.points, coreset.weights)])).centres
    return centres


def _relocated(cleared: Cleared, limit: float) -> Centres:
    """A centre jumps next to that of a crowded cluster, at the same price, and so cuts it in two."""
    centres, sizes, stranded = cleared
    count = math.ceil(stranded.sum() / limit)
    movers = np.argsort(sizes, kind="stable")[:count]
    hosts = np.arange(centres.k)
    hosts[movers] = np.searchsorted(np.cumsum(stranded), (np.arange(count) + 0.5) / count * stranded.sum())
    values = centres.values[hosts] + _NUDGE * (centres.values - centres.values[hosts])
    return replace(centres, values=values, prices=None if centres.prices is None else centres.prices[hosts])
