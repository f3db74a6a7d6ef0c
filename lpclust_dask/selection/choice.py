"""From a curve to a suggested k."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.selection.lattice import is_a_scale
from lpclust_dask.selection.suggest import Suggestion, suggest
from lpclust_dask.selection.valleys import ValleyTest
from lpclust_dask.summary.state import SummaryState


def choose_k(
    summary: SummaryState,
    points: Array,
    order: Array,
    ks: Sequence[int],
    costs: Mapping[int, float],
    silhouettes: Mapping[int, float],
    labels: Callable[[int], Array],
) -> Suggestion:
    """Return the suggestion among `ks`.

    `points` are the coreset's rows in this `order`, in the search's coordinates. `costs` has every k that
    was solved, and `silhouettes` those above 1. `labels` gives the coreset's at such a k, for a few.
    """
    if len(points) <= max(costs) and is_a_scale(points):  # a cluster for each value is no finding
        costs = {k: cost for k, cost in costs.items() if k < len(points)}
    weights = summary.coreset.weights[order]
    test = ValleyTest(points, weights, _copies(summary)[order], Objective(summary.spec.p), summary.spec.seed)
    rows = len(points) if unseen_shares(summary).any() else summary.rows
    return suggest(costs, silhouettes, ks, rows, lambda k: test(labels(k)[order]))


def unseen_shares(summary: SummaryState) -> Array:
    """Return the share of each coreset row's weight that stands for rows unlike it.

    Where the data repeats itself, the sample met most rows several times, and merged them. Such a row stands
    for its own copies. Only those that were met once tell of unseen rows (Good, 1953).
    """
    variances = summary.coreset.variances
    has_repeats = 2 * len(variances) < summary.spec.coreset_size
    return variances * (variances > 0.5) if has_repeats else variances


def _copies(summary: SummaryState) -> Array:
    """Return how many rows of the data were merged into each row. Weights of the user's hide that."""
    weights = summary.coreset.weights
    variances = summary.coreset.variances
    if summary.facts.weight != summary.rows:
        return np.ones(len(weights))
    return weights / np.maximum(weights * variances + 1 - variances, 1)
