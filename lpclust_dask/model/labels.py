"""Label rows, and gather what each cluster is. A model, the labelling pass and Spark all come here."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.executors.thread_pool import ALONE, ThreadPool
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.exemplars import most_central
from lpclust_dask.schema.cleaning import Batch
from lpclust_dask.schema.schema import Schema
from lpclust_dask.sources.piece_reader import PieceReader

if TYPE_CHECKING:
    import pyarrow as pa

    from lpclust_dask.model.profiles import Profile

EXEMPLARS = 5
NO_CLUSTER = np.int32(-1)
OWN_COLUMNS = "row", "cluster", "distance"


class Labels(NamedTuple):
    """Some rows' labels."""

    rows: Array  # their positions
    clusters: Array
    distances: Array  # the l_p norm to the centre, or 1 - cos
    kept: pa.Table | None

    @staticmethod
    def empty() -> Labels:
        return Labels(np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0), None)

    def moved(self, start: int) -> Labels:
        return self._replace(rows=self.rows + start)

    def in_place(self, count: int) -> tuple[Array, Array]:
        """Return the cluster and the distance of each of so many rows, with -1 and NaN for those left out."""
        clusters = np.full(count, NO_CLUSTER)
        clusters[self.rows] = self.clusters
        distances = np.full(count, np.nan)
        distances[self.rows] = self.distances
        return clusters, distances

    def central(self, k: int) -> Labels:
        """Return each cluster's exemplars, nearest first. Of equally near rows, the earlier wins."""
        places = most_central(self.clusters, self.distances, k, EXEMPLARS)
        kept = None if self.kept is None else self.kept.take(places)
        return Labels(self.rows[places], self.clusters[places], self.distances[places], kept)

    @staticmethod
    def joined(parts: Sequence[Labels]) -> Labels:
        rows, clusters, distances, kept = zip(*parts, strict=True)
        tables = [one for one in kept if one is not None]
        table = None
        if tables:
            import pyarrow as pa  # slow to import, and needed only for kept columns

            table = pa.concat_tables(tables)
        return Labels(np.concatenate(rows), np.concatenate(clusters), np.concatenate(distances), table)


class Tally(NamedTuple):
    """What is known of each cluster from some rows."""

    sizes: Array  # total weights
    costs: Array
    central: Labels
    by_value: Array  # for each cluster, the weighted sum of each column of a category's value
    profiles: tuple[Profile, ...] = ()  # one for each trait, once there are rows

    @staticmethod
    def empty(k: int, values: int) -> Tally:
        return Tally(np.zeros(k), np.zeros(k), Labels.empty(), np.zeros((k, values)))

    @staticmethod
    def merged(parts: Sequence[Tally]) -> Tally:
        sizes, costs, candidates, by_value, profiles = zip(*parts, strict=True)
        by_trait = zip(*filter(None, profiles), strict=True)
        merged = tuple(type(some[0]).merged(some) for some in by_trait)
        central = Labels.joined(candidates).central(len(sizes[0]))
        return Tally(np.sum(sizes, 0), np.sum(costs, 0), central, np.sum(by_value, 0), merged)


def label_batch(centres: Centres, batch: Batch, pool: ThreadPool = ALONE) -> tuple[Labels, Array]:
    """Return the rows' labels, and their costs."""
    clusters, costs = centres.nearest(batch.rows, pool)
    return Labels(batch.positions, clusters, centres.objective.reported_distances(costs), batch.kept), costs


def clusters_of(centres: Centres, reader: PieceReader, pool: ThreadPool = ALONE) -> Array:
    """Return the cluster of each of a piece's rows."""
    return _for_each_row(lambda rows: centres.nearest(rows, pool)[0], NO_CLUSTER, reader, pool)


def distances_of(centres: Centres, reader: PieceReader, pool: ThreadPool = ALONE) -> Array:
    """Return the distance from each of a piece's rows to every centre."""
    return _for_each_row(centres.distances, np.full(centres.k, np.nan), reader, pool)


def _for_each_row(
    measure: Callable[[Rows], Array], if_dropped: Array | np.int32, reader: PieceReader, pool: ThreadPool
) -> Array:
    answers = np.full((reader.piece.count(reader.payload), *if_dropped.shape), if_dropped)

    def answer(batch: Batch) -> None:
        answers[batch.positions] = measure(batch.rows)

    batches = reader if pool is ALONE else list(reader)  # a list of one leaves all threads to that batch
    pool.map(answer, batches)
    return answers


def tally_batch(centres: Centres, batch: Batch, schema: Schema, pool: ThreadPool) -> tuple[Labels, Tally]:
    labels, costs = label_batch(centres, batch, pool)
    clusters = labels.clusters
    weights = batch.row_weights
    sizes = np.bincount(clusters, weights, centres.k)
    cluster_costs = np.bincount(clusters, weights * costs, centres.k)
    candidates = labels._replace(
        distances=np.where(batch.may_represent, labels.distances, np.inf),
        kept=batch.kept.select(list(schema.shown)) if batch.kept is not None and schema.shown else None,
    )
    values = schema.value_columns
    by_value = np.zeros((centres.k, values))
    if values:
        block = batch.rows[:, -values:]
        rows, columns = block.nonzero()
        np.add.at(by_value, (clusters[rows], columns), weights[rows] * block[rows, columns])
    profiles: tuple[Profile, ...] = ()
    if batch.described is not None:
        from lpclust_dask.model.profiles import profiles_of  # pyarrow and scipy.sparse are slow to import

        profiles = profiles_of(batch.described, schema.traits, clusters, weights, centres.k)
    return labels, Tally(sizes, cluster_costs, candidates.central(centres.k), by_value, profiles)


def kept_names(names: Sequence[str]) -> list[str]:
    """Return what columns are called beside the labels' own. To Spark and SQL, `Row` is `row`."""
    taken = {*OWN_COLUMNS, *map(str.lower, names)}
    renamed = []
    for name in names:
        if name.lower() in OWN_COLUMNS:
            while name.lower() in taken:
                name += "_kept"
            taken.add(name.lower())
        renamed.append(name)
    return renamed
