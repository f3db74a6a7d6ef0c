"""The errors of a cost, and above all that of sampling the rows, measured on the coreset alone.

Centres that are fitted to a sample cost less on it than the optimum does on all rows, by the *optimism*.
On all rows they cost more than the optimum by about as much again.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.distances import own_costs
from lpclust_dask.geometry.objective import K_MEANS
from lpclust_dask.search.clustering import ROUNDING, Clustering
from lpclust_dask.search.samples import Samples
from lpclust_dask.sketch.interface import Z_90, Estimate

_DOUBT = 0.5  # the error of the leave-one-out estimate, as a share of it
_SURPRISE = 2  # standard errors; a measurement further off than this outweighs that estimate
_TINY = 1e-300

# The standard deviation of a cost between two searches, by measurement. It is the least of two bounds.
_SCATTER = 0.006  # of the cost at p = 1, where ties make more local optima; half of that at p = 2
_SCATTER_OF_GAIN = 0.15  # of what the clusters save against one
_LEAST_SCATTER = 1e-4  # of the cost, where the search found nothing to save


class Errors(NamedTuple):
    """Each is a cost."""

    sketching: float = 0.0  # one standard error from sketching the columns
    overfit: float = 0.0  # what fitting clusters to the sketch's noise may have gained
    sampling: float = 0.0  # one standard error from sampling the rows
    optimism: float = 0.0
    surveying: float = 0.0  # what reading only some files adds to the standard error of sampling
    searching: float = 0.0  # one standard deviation between searches

    @property
    def are_mostly_from_sketching(self) -> bool:
        return Z_90 * self.sketching + self.overfit / 2 > Z_90 * self.sampling + self.optimism

    def between_units(self, error: float) -> Errors:
        """Add the error that the variation between files shows. It includes that of sampling their rows."""
        extra = (
            math.sqrt(error - self.sampling) * math.sqrt(error + self.sampling)
            if error > self.sampling
            else 0.0
        )
        return self._replace(surveying=extra)

    def interval(self, fitted: float) -> tuple[float, float, float]:
        """Return the estimate of the optimum and the ends of its 90% interval, from the coreset's cost.

        The interval spans from that cost to the centres' on all rows, widened by the random errors.
        Overfit raises its top alone, because clusters that are well apart have none.
        """
        margin = Z_90 * math.hypot(self.sketching, self.sampling, self.surveying, self.searching)
        high = fitted + self.overfit + 2 * self.optimism + margin
        return fitted + self.optimism, max(fitted - margin, 0.0), high


def search_scatter(cost: float, cost_of_one: float, p: float) -> float:
    """Return by about how much another search would end above or below this cost."""
    scatter = min(_SCATTER / p * cost, _SCATTER_OF_GAIN * (cost_of_one - cost))
    return max(scatter, _LEAST_SCATTER * cost)


class Gaps(NamedTuple):
    """How much more the rows outside a sample would cost than those in it. Each is a cost.

    Leaving each row out of its own cluster shows a part of that gap, without noise. The held-out rows show
    all of it, with noise.
    """

    left_out: float = 0.0  # by leaving each row out
    expected: float = 0.0  # the same, among the rows that could be held out
    measured: float = 0.0  # among those, by the ones that were
    noise: float = 0.0  # one standard error of that; 0 if none was held out
    spread: float = 0.0  # one standard error of the sample's own cost

    @classmethod
    def combined(cls, parts: Sequence[Gaps]) -> Gaps:
        left_out, expected, measured, noise, spread = zip(*parts, strict=True)
        return cls(sum(left_out), sum(expected), sum(measured), math.hypot(*noise), math.hypot(*spread))

    def optimism_and_error(self) -> tuple[float, float]:
        """Average the two views of the gap by their precision. The error is the cost's, with the optimism."""
        unit = max(map(abs, self)) or 1.0  # in which no square overflows
        gap, expected, measured, noise, spread = (value / unit for value in self)
        gap_error = _DOUBT * gap
        if expected or measured or noise:
            doubt = (_DOUBT * expected) ** 2 + max(0.0, (measured - expected) ** 2 - (_SURPRISE * noise) ** 2)
            trust = doubt / (doubt + noise**2 + _TINY)
            gap = max(0.0, gap + trust * (measured - expected))
            gap_error = noise * math.sqrt(trust)
        return unit * gap / 2, unit * math.hypot(spread, gap_error / 2)


def costs_in_groups(samples: Samples) -> Array:
    """Return each row's cost at the mean of its group."""
    means = replace(samples.whole, objective=K_MEANS)
    groups = samples.groups
    count = int(groups.max()) + 1
    centres = means.best_centres(groups, np.zeros((count, means.points.shape[1])), np.ones(count, bool))
    return own_costs(means.points, centres, groups, samples.whole.objective.p)


class SamplingError:
    """Measures clusterings of all of the samples' rows, in their units."""

    def __init__(self, samples: Samples, variances: Array, unseen_shares: Array, group_costs: Array) -> None:
        """The arrays are in the samples' order."""
        self._samples = samples
        self._variances = variances
        self._unseen_shares = unseen_shares
        self._control = self._within_groups(group_costs / (samples.whole.weights @ group_costs or 1))

    def gaps(self, clustering: Clustering, unfitted_costs: Array) -> Gaps:
        """`unfitted_costs` are the rows' before those that were held out had any say in the centres."""
        samples = self._samples
        weights = samples.whole.weights
        excess = weights * self._unseen_shares * _leave_one_out(clustering)
        unit = float(clustering.cost + excess.sum()) or 1.0  # in which no square overflows
        variance = self._variances @ (weights * self._within_groups(clustering.costs / unit)) ** 2
        gaps = Gaps(left_out=float(excess.sum()), spread=unit * math.sqrt(variance))
        if samples.searchable == len(weights):
            return gaps
        measured, noise = self._held_out_gap(unfitted_costs / unit)
        expected = float(excess[samples.held_chances > 0].sum())
        return gaps._replace(expected=expected, measured=unit * measured, noise=unit * noise)

    def _held_out_gap(self, costs: Array) -> Estimate:
        """Return what the rows that could be held out would cost more, if they all had been."""
        samples = self._samples
        chances = samples.held_chances
        is_held = np.arange(len(costs)) >= samples.searchable
        contrast = np.where(is_held, 1 / np.maximum(chances, _TINY), -1 / (1 - chances))
        scales = samples.whole.weights * self._variances * (chances > 0)
        residuals = scales * self._within_groups(costs)
        # A control variate: a row that is far from its group's mean is as a rule far from any centre.
        control = scales * self._control
        residuals -= control * (control @ residuals / (control @ control + _TINY))
        terms = contrast * residuals
        return Estimate(float(terms.sum()), float(np.linalg.norm(terms)))

    def _within_groups(self, costs: Array) -> Array:
        """Each group kept its exact weight, so only the differences within a group add error."""
        groups = self._samples.groups
        uncertain = self._samples.whole.weights * self._variances
        means = np.bincount(groups, uncertain * costs) / np.maximum(np.bincount(groups, uncertain), _TINY)
        return costs - means[groups]


def _leave_one_out(clustering: Clustering) -> Array:
    """Return about how much more each row would cost, had it been left out of the sample.

    Its cost rises by (1 - its share of the cluster)^-2 as the mean leaves it. Near a border other rows follow
    the mean, which was measured to double that power. A row that is alone would go to its runner-up, so a
    sample of k rows does not seem to cost nothing.
    """
    costs = clustering.costs
    runner_up_costs = clustering.runners_up().costs
    nearness = np.divide(costs, runner_up_costs, out=np.ones(len(costs)), where=costs < runner_up_costs)
    others = 1 - clustering.problem.weights / clustering.sizes[clustering.labels]
    shrinkage = others.clip(0) ** (2 + 2 * nearness)
    at_home = np.divide(costs, shrinkage, out=np.full(len(costs), np.inf), where=others > ROUNDING)
    left_out = np.minimum(at_home, runner_up_costs)
    return np.where(np.isfinite(left_out), left_out - costs, 0).clip(0)
