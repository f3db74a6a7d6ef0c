"""From a solved sweep to a suggested k and a picture of its clusters."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.solve.lattice import is_a_scale
from lpclust_dask.solve.projection import Projection, project
from lpclust_dask.solve.small_sample import unseen_shares
from lpclust_dask.solve.suggest import Suggestion, suggest
from lpclust_dask.solve.valleys import ValleyTest
from lpclust_dask.summary.state import SummaryState


def choose(
    summary: SummaryState,
    points: Array,
    ks: Sequence[int],
    costs: Mapping[int, float],
    silhouettes: Mapping[int, float],
    labels: Callable[[int], Array],
) -> tuple[Suggestion, Projection]:
    """Return the suggestion among `ks`, and the rows as they are clustered at the best k.

    `points` are the coreset's rows in the search's coordinates. `costs` has every k that was solved,
    and `silhouettes` those above 1. `labels` gives the rows' clusters at such a k, and is called for few.
    """
    weights, seed = summary.coreset.weights, summary.spec.seed
    if len(points) <= max(costs) and is_a_scale(points):  # a cluster for each value is no finding
        costs = {k: cost for k, cost in costs.items() if k < len(points)}
    test = ValleyTest(points, weights, _copies(summary), summary.spec.p, seed)
    rows = len(points) if unseen_shares(summary).any() else summary.rows
    suggestion = suggest(costs, silhouettes, ks, rows, lambda k: test(labels(k)))
    shown = suggestion.k or next(iter(suggestion.candidates), min(ks))
    return suggestion, project(points, weights, labels(shown), shown, np.random.default_rng([seed, 4]))


def _copies(summary: SummaryState) -> Array:
    """Return how many rows of the data were merged into each row. Weights of the user's hide that."""
    weights, variances = summary.coreset.weights, summary.coreset.variances
    if summary.facts.weight != summary.rows:
        return np.ones(len(weights))
    return weights / np.maximum(weights * variances + 1 - variances, 1)
