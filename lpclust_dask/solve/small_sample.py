"""The optimism of a clustering that has only a few sampled rows a centre.

Centres then lie on or near the rows that they were fitted to, and at a row a centre the sample costs
nothing. So the optimism cannot be a share of the sample's cost, as it is in bounds.py. It comes from what
each row would cost had it been left out, which is how the rows outside the sample fare.
"""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.distances import costs_to
from lpclust_dask.solve import shortlists
from lpclust_dask.solve.crew import Crew
from lpclust_dask.solve.space import Space
from lpclust_dask.summary.state import SummaryState

ENOUGH_ROWS_A_CENTRE = 16  # from here on, the other estimates were measured to serve
_PULL = 4  # a row's cost rises by (1 - its share of the cluster)^-2 as the mean leaves it; labels double that


def unseen_shares(summary: SummaryState) -> Array:
    """Return the share of each coreset row's weight that stands for rows unlike it.

    Where the data repeats itself, the sample met most rows several times, and merged them. Such a row stands
    for its own copies. Only those that were met once tell of unseen rows (Good, 1953).
    """
    variances = summary.coreset.variances
    has_repeats = 2 * len(variances) < summary.spec.coreset_size
    return variances * (variances > 0.5) if has_repeats else variances


def optimism(space: Space, unseen: Array, labels: Array, crew: Crew) -> float:
    """Return half of what all rows cost more than the sample does, as a share of cost(1)."""
    weights, points = space.weights, space.points
    labels = np.unique(labels, return_inverse=True)[1].astype(np.int32)
    centres = space.finder.centres(labels, labels.max() + 1).astype(points.dtype)
    nearby = shortlists.draw_up(points, centres, crew)
    found = shortlists.scan(points, labels, centres, nearby, space.p, crew)
    others = 1 - weights / np.bincount(labels, weights)[labels]
    at_home = np.divide(found.costs, others**_PULL, out=np.full(len(labels), np.inf), where=others > 1e-9)
    at_one_centre = costs_to(points, space.finder.centres(np.zeros_like(labels), 1)[0], space.p)
    left_out = np.minimum(at_home, found.rival_costs)
    excess = np.where(np.isfinite(left_out), left_out - found.costs, 0).clip(0)
    return float((weights * unseen) @ excess / 2 / (weights @ at_one_centre or 1))
