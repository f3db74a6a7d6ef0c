"""Change the number of clusters: split some in two, or drop some and merge their rows into the others."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Protocol, TypeVar

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.centres import members_of
from lpclust_dask.geometry.screening import NONE
from lpclust_dask.search.bisection import bisect
from lpclust_dask.search.candidates import CANDIDATES, add_siblings, nearest_centres
from lpclust_dask.search.clustering import Clustering
from lpclust_dask.search.effort import FEWEST_CANDIDATES, POWER_ITERATIONS, WORTH_SPLITTING, next_k
from lpclust_dask.search.local_search import refine


class _Clustered(Protocol):
    @property
    def k(self) -> int: ...


Clustered = TypeVar("Clustered", bound=_Clustered)  # the rows of one task, or of all regions


def grown_in_stages(
    clustering: Clustered, k: int, grow_to: Callable[[Clustered, int], Clustered]
) -> Clustered:
    """Reach k by a few stages, or stop short where the rows are too alike to part."""
    while clustering.k < k:
        before = clustering.k
        clustering = grow_to(clustering, next_k(before, k))
        if clustering.k <= before:
            break
    return clustering


def grow(clustering: Clustering, k: int, rng: np.random.Generator) -> Clustering:
    while clustering.k < k:
        cuts = bisect(clustering, POWER_ITERATIONS, rng)
        grown = split(clustering, best_splits(cuts.gains, k - clustering.k), cuts.sides)
        if grown.k <= clustering.k:  # the rows of each cluster differ only beyond the precision
            break
        clustering = refine(grown)
    return clustering


def best_splits(gains: Array, count: int) -> Array:
    """Return the clusters that gain most, but none that gains far less than those split beside it."""
    best = np.argsort(-gains, kind="stable")[:count]
    return best[gains[best] > WORTH_SPLITTING * gains[best].mean()]


def shrink(clustering: Clustering, k: int) -> Clustering:
    """Drop the centres that are missed least."""
    while clustering.k > k:
        clustering = refine(drop(clustering, clustering.k - k))
    return clustering


def resized(clustering: Clustering, k: int, rng: np.random.Generator) -> Clustering:
    """A drop can empty another cluster, so growing comes second."""
    return grow(shrink(clustering, k), k, rng)


def split(clustering: Clustering, clusters: Array, sides: Array) -> Clustering:
    """Make a new cluster of each given cluster's rows on the true side. They take the next numbers."""
    new = np.arange(clustering.k, clustering.k + len(clusters), dtype=np.int32)
    siblings = np.full(clustering.k + len(clusters) + 1, NONE, np.int32)  # the last entry is NONE's
    siblings[clusters] = new
    siblings[new] = clusters
    grown = clustering.copy()
    grown.centres = np.concatenate([clustering.centres, clustering.centres[clusters]])
    others = siblings.take(clustering.labels)
    np.copyto(grown.labels, others, where=sides & (others != NONE))
    add_siblings(grown.labels, siblings, grown.candidates, grown.bounds)
    grown.refit(siblings[:-1] != NONE)
    return grown


def losses(clustering: Clustering) -> Array:
    """Return what dropping each centre would add to the cost, before any other centre moves."""
    return clustering.by_cluster(clustering.runners_up().costs - clustering.costs)


def drop(clustering: Clustering, count: int, handicaps: Array | float = 1.0) -> Clustering:
    """Drop from one to `count` of the centres whose loss, times their handicap, is least."""
    order = np.argsort(losses(clustering) * handicaps, kind="stable")
    is_kept = np.ones(clustering.k + 1, bool)
    is_kept[NONE] = False
    is_kept[order[0] if count == 1 else _independent(clustering, order[: 2 * count], count)] = False
    kept = np.flatnonzero(is_kept).astype(np.int32)
    candidates_left = is_kept.take(clustering.candidates) @ np.ones(CANDIDATES, np.float32)
    is_short = candidates_left < min(FEWEST_CANDIDATES, len(kept) - 1)
    rows = np.flatnonzero(is_short | ~is_kept.take(clustering.labels))

    problem = clustering.problem
    nearest = nearest_centres(problem, problem.points[rows], clustering.centres[kept])
    numbers = np.concatenate([kept, [NONE]])
    shrunk = clustering.copy()
    shrunk.labels[rows] = numbers[nearest.labels]
    shrunk.candidates[rows] = numbers[nearest.candidates]
    shrunk.bounds[rows] = nearest.bounds
    moved = rows[shrunk.labels[rows] != clustering.labels[rows]]
    changed = np.zeros(clustering.k, bool)
    changed[clustering.labels[moved]] = True
    changed[shrunk.labels[moved]] = True
    shrunk.refit(changed)
    return shrunk


def _independent(clustering: Clustering, order: Array, count: int) -> list[int]:
    """Choose up to `count` clusters in this order. A cluster's heir would take most of its rows."""
    weights = clustering.problem.weights
    runners_up = clustering.runners_up().labels
    members, starts, _ = members_of(clustering.labels, weights, np.ones(clustering.k, bool))

    def heir_of(cluster: int) -> int:
        rows = members[starts[cluster] : starts[cluster + 1]]
        return int(np.bincount(runners_up[rows] - NONE, weights[rows]).argmax()) + NONE

    return list(islice(droppable(order, heir_of, set()), count))


def droppable(order: Array, heir_of: Callable[[int], int], spared: set[int]) -> Iterator[int]:
    """Yield clusters in this order that can be dropped together: none goes with the heir of its rows.

    The heirs join the `spared`, and the caller may add others meanwhile.
    """
    dropped = set()
    for cluster in order.tolist():
        heir = heir_of(cluster)
        if cluster not in spared and heir not in dropped:
            dropped.add(cluster)
            spared.add(heir)
            yield cluster
