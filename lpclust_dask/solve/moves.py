"""Ways to get from a good k-partition to a start for k + 1 or k - 1."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.seeding import draw
from lpclust_dask.solve.clustering import Clustering
from lpclust_dask.solve.crew import Crew
from lpclust_dask.solve.halving import halve
from lpclust_dask.solve.space import Space

_ROWS_TRIED = 4


def add_centre(clustering: Clustering, rng: np.random.Generator) -> Clustering:
    """Put a new centre on the best of a few costly rows. This finds outliers and small clusters."""
    weights = clustering.space.weights
    savings = clustering.savings(draw(weights * clustering.costs, _ROWS_TRIED, rng))
    return clustering.with_new_cluster(savings[(savings @ weights).argmax()] > 0)


def split_cluster(clustering: Clustering, rng: np.random.Generator, explore: bool) -> Clustering | None:
    """Cut a cluster across its main direction: the one that gains most or, to explore, any by its gain.

    In high dimension a centre placed on one row attracts no others, so adding centres is not enough.
    """
    space, labels, k = clustering.space, clustering.labels, clustering.k
    sides, gains = halve(space, clustering.centres, labels, clustering.costs, rng, Crew())
    if space.p < 2:  # where those gains are rough
        halves = Clustering(space, 2 * labels + sides, 2 * k)
        gains = np.bincount(labels, space.weights * (clustering.costs - halves.costs), k)
    chosen = draw(np.maximum(gains, 0), 1, rng)[0] if explore else gains.argmax()
    members = sides & (labels == chosen)
    return clustering.with_new_cluster(members) if members.any() else None


def drop_centres(clustering: Clustering, count: int) -> list[Clustering]:
    """Return the clustering without each of its `count` least useful centres."""
    others, costs = clustering.runners_up()
    losses = np.bincount(
        clustering.labels, clustering.space.weights * (costs - clustering.costs), clustering.k
    )
    return [clustering.without_cluster(c, others) for c in np.argsort(losses, kind="stable")[:count]]


def group_costs(space: Space, groups: Array, members: Array) -> Array:
    """Return what joining groups adds to the p = 2 cost, for each row of `members`, a subset of them."""
    weights = np.bincount(groups, space.weights, members.shape[1])
    means = space.with_p(2).finder.centres(groups, len(weights))
    apart = np.array([((means - mean) ** 2).sum(axis=1) for mean in means])
    masses = members * weights
    return ((masses @ apart) * masses).sum(axis=1) / np.maximum(2 * masses.sum(axis=1), 1e-300)
