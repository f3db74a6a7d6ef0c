"""What sampling the rows did to a clustering's cost, measured on the coreset alone.

Centres that are fitted to a sample cost less on it than the optimum does on all rows, by the *optimism*.
On all rows they cost more than the optimum by about as much again.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.distances import own_costs
from lpclust_dask.geometry.objective import K_MEANS
from lpclust_dask.sketch.interface import Estimate
from lpclust_dask.solve.clustering import ROUNDING, Clustering
from lpclust_dask.solve.samples import Samples

Z_90 = 1.645
_DOUBT = 0.5  # the error of the leave-one-out estimate, as a share of it
_SURPRISE = 2  # standard errors; a measurement further off than this outweighs that estimate
_TINY = 1e-300


class Errors(NamedTuple):
    """Each is a cost."""

    sketching: float = 0.0  # one standard error from sketching the columns
    overfit: float = 0.0  # what fitting clusters to the sketch's noise may have gained
    sampling: float = 0.0  # one standard error from sampling the rows
    optimism: float = 0.0

    @property
    def are_mostly_from_sketching(self) -> bool:
        return Z_90 * self.sketching + self.overfit / 2 > Z_90 * self.sampling + self.optimism

    def interval(self, fitted: float) -> tuple[float, float, float]:
        """Return the estimate of the optimum and the ends of its 90% interval, from the coreset's cost.

        The interval spans from that cost to the centres' on all rows, widened by the random errors.
        Overfit raises its top alone, because clusters that are well apart have none.
        """
        margin = Z_90 * math.hypot(self.sketching, self.sampling)
        high = fitted + self.overfit + 2 * self.optimism + margin
        return fitted + self.optimism, max(fitted - margin, 0.0), high


class SamplingError:
    """Measures clusterings of all of the samples' rows, in their units."""

    def __init__(self, samples: Samples, variances: Array, unseen_shares: Array) -> None:
        """Both arrays are in the coreset's order."""
        self._samples = samples
        self._variances = variances[samples.order]
        self._unseen_shares = unseen_shares[samples.order]
        means = replace(samples.whole, objective=K_MEANS)
        groups = samples.groups
        count = int(groups.max()) + 1
        centres = means.best_centres(groups, np.zeros((count, means.points.shape[1])), np.ones(count, bool))
        costs = own_costs(means.points, centres, groups, samples.whole.objective.p)
        self._control = self._within_groups(costs / (means.weights @ costs or 1))

    def measure(self, clustering: Clustering, unfitted_costs: Array) -> tuple[float, float]:
        """Return the optimism, and one standard error of the cost with it.

        Leaving each row out of its own cluster shows a part of the gap between the rows in the sample and
        those outside, without noise. The held-out rows show all of it, with noise. The two are averaged by
        their precision. `unfitted_costs` are the rows' before those had any say in the centres.
        """
        samples = self._samples
        weights = samples.whole.weights
        excess = weights * self._unseen_shares * _leave_one_out(clustering)
        unit = float(clustering.cost + excess.sum()) or 1.0  # in which no square overflows
        excess /= unit
        gap = float(excess.sum())
        gap_error = _DOUBT * gap
        if samples.searchable < len(weights):
            expected = float(excess[samples.held_chances > 0].sum())
            measured, noise = self._held_out_gap(unfitted_costs / unit)
            doubt = (_DOUBT * expected) ** 2 + max(0.0, (measured - expected) ** 2 - (_SURPRISE * noise) ** 2)
            trust = doubt / (doubt + noise**2 + _TINY)
            gap = max(0.0, gap + trust * (measured - expected))
            gap_error = noise * math.sqrt(trust)
        variance = self._variances @ (weights * self._within_groups(clustering.costs / unit)) ** 2
        return unit * gap / 2, unit * math.sqrt(variance + (gap_error / 2) ** 2)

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
