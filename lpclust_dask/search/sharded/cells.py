"""The first level of the search: a coarse clustering, whose clusters are called cells.

Cells do two jobs. Nearby ones make up a region, whose rows one task holds. And a row is offered only the
centres that lie in its few nearest cells, as in an inverted-file index.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.executors.thread_pool import ThreadPool
from lpclust_dask.geometry.nearest import CentreIndex
from lpclust_dask.geometry.objective import K_MEANS, Objective
from lpclust_dask.geometry.screening import NONE
from lpclust_dask.search.effort import CELL_GROUPS, CROWDING
from lpclust_dask.search.samples import Frame, frame_for, power_of_2_within, prepare, relative
from lpclust_dask.search.schedule import Search
from lpclust_dask.summary.coreset import Coreset


@dataclass(frozen=True, eq=False)
class Cells:
    frame: Frame  # the coordinates of the whole search
    heaviest: float  # the weight that counts as 1 in it
    centres: Array
    objective: Objective

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def cost_unit(self) -> float:
        """What a cost of 1 in the search is in the coreset."""
        return self.heaviest * self.objective.cost_scale * self.frame.unit**2

    def index(self) -> CentreIndex:
        return CentreIndex(self.centres, 2)


def find_cells(sample: Coreset, objective: Objective, count: int, seed: int, pool: ThreadPool) -> Cells:
    """Cluster a small sample of the coreset into so many cells, or fewer if its rows are too alike."""
    points = sample.points
    rng = np.random.default_rng(seed)
    no_variances = np.zeros(len(sample))  # so that no row is held out
    samples = prepare(points, sample.weights, no_variances, K_MEANS, CELL_GROUPS, 1, rng, pool)
    clustering = Search(samples, [min(count, len(sample))], seed).roughly()
    labels = np.empty_like(clustering.labels)
    labels[samples.order] = clustering.labels
    heaviest = power_of_2_within(sample.weights.max())  # so counts stay whole
    weights = relative(sample.weights, heaviest)
    centres = K_MEANS.centre_finder(points, weights, 0).centres(labels, clustering.k)
    radius = np.sqrt(clustering.cost * samples.cost_unit / sample.weights.sum())
    frame = frame_for(points, weights, float(radius)).allowed_by(objective)
    return Cells(frame, heaviest, frame.applied(centres), objective)


def regions_of(cells: Cells, rows: Array, count: int) -> list[Array]:
    """Return up to `count` sets of nearby cells, with about as many `rows` in each."""
    return _divided(cells.centres.astype(np.float64), rows, np.flatnonzero(rows), count)


def _divided(centres: Array, rows: Array, cells: Array, count: int) -> list[Array]:
    """Cut the cells in two across their principal direction, and so on."""
    if count == 1 or len(cells) == 1:
        return [cells]
    offsets = centres[cells] - np.average(centres[cells], axis=0, weights=rows[cells])
    weighted = offsets * np.sqrt(rows[cells])[:, None]
    _, vectors = np.linalg.eigh(weighted @ weighted.T)
    scores = vectors[:, -1] / np.sqrt(rows[cells])
    cells = cells[np.argsort(scores, kind="stable")]
    below = np.cumsum(rows[cells])
    first = count // 2
    cut = 1 + int(np.abs(below[:-1] - below[-1] * first / count).argmin())
    return _divided(centres, rows, cells[:cut], first) + _divided(centres, rows, cells[cut:], count - first)


def affordable(probed: Array, counts: Array) -> Array:
    """Return each row's cells, with NONE for those but the first that would offer it too many centres.

    `counts` has the centres in each cell. In many dimensions a crowded cell can lie near the middle of the
    data, and so near every row.
    """
    most = CROWDING * probed.shape[1] * counts.mean()
    kept = probed.copy()
    offered = np.zeros(len(probed))
    for cells in kept.T[1:]:
        is_affordable = offered + counts[cells] <= most
        offered += counts[cells] * is_affordable
        cells[~is_affordable] = NONE
    return kept
