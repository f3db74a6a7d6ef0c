"""Bring each cluster's rows together, by way of files in an output's draft.

A task deals its rows into a few piles, each for a range of clusters, and writes them to one file. A pile that
is too large for a task is dealt again. So the files and the requests grow with the data, and never with the
pieces times the clusters. Rows keep their order throughout.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

from lpclust_dask.arrays import Array
from lpclust_dask.passes.job import Job
from lpclust_dask.schema.buffers import integers, number_column
from lpclust_dask.sources.source import pack
from lpclust_dask.store.access import is_local
from lpclust_dask.store.parquet import gathering
from lpclust_dask.store.publishing import Publication
from lpclust_dask.store.tree import concurrently

PILES = 32  # that one deal makes
PILE_BYTES = 128 << 20  # that a task reads at a time
_HELD_BYTES = 32 << 20  # before they are sorted and written


class Stretch(NamedTuple):
    """Some rows of a pile, as an Arrow stream inside a file."""

    file: str
    start: int
    stop: int


class Pile(NamedTuple):
    clusters: range
    stretches: list[Stretch]

    def parts(self) -> list[Pile]:
        """Cut the pile into those that a task can hold."""
        sizes = [stop - start for _, start, stop in self.stretches]
        return [Pile(self.clusters, self.stretches[some]) for some in pack(sizes, PILE_BYTES, len(sizes))]

    def table(self, folder: Publication) -> pa.Table:
        contents = concurrently(lambda one: folder.read(*one), self.stretches, not is_local(folder.url))
        return pa.concat_tables(pa.ipc.open_stream(content).read_all() for content in contents)

    def by_cluster(self, folder: Publication) -> Iterator[tuple[int, pa.Table]]:
        """Yield each cluster with its rows. A cluster that is too large comes several times."""
        for part in self.parts():
            table = part.table(folder).combine_chunks()
            for cluster, places in _grouped(_clusters_in(table)):
                yield cluster, table.take(places)


@contextmanager
def dealing(
    folder: Publication, number: int, clusters: range
) -> Iterator[tuple[Callable[[pa.Table], None], list[Pile]]]:
    """Yield what takes tables that have the column `cluster`, and the piles, which are whole after the block.

    `number` tells apart the tasks that deal these clusters.
    """
    name = f"piles/{clusters.start}-{clusters.stop}-{number}.arrows"
    step = math.ceil(len(clusters) / PILES)
    piles = [Pile(clusters[at : at + step], []) for at in range(0, len(clusters), step)]

    def deal(file: IO[bytes], table: pa.Table) -> None:
        table = table.combine_chunks()
        for pile, places in _grouped((_clusters_in(table) - clusters.start) // step):
            start = file.tell()
            with pa.ipc.new_stream(file, table.schema) as stream:
                stream.write_table(table.take(places))
            piles[pile].stretches.append(Stretch(name, start, file.tell()))

    with folder.adding(name, lasts=False) as file, gathering(partial(deal, file), _HELD_BYTES) as add:
        yield add, piles


def stacked(deals: Sequence[list[Pile]]) -> list[Pile]:
    """Put together the piles of the same clusters, in order."""
    stretches: dict[range, list[Stretch]] = {}
    for pile in (pile for deal in deals for pile in deal if pile.stretches):
        stretches.setdefault(pile.clusters, []).extend(pile.stretches)
    return [Pile(*pile) for pile in stretches.items()]


def settled(job: Job, folder: Publication, piles: list[Pile]) -> list[Pile]:
    """Deal again until each pile fits a task, or is a single cluster."""
    large = [pile for pile in piles if len(pile.clusters) > 1 and len(pile.parts()) > 1]
    if not large:
        return piles
    parts = [numbered for pile in large for numbered in enumerate(pile.parts())]
    dealt = stacked(job.each("Regrouping", _dealt_again, parts, folder))
    redealt = {pile.clusters for pile in large}
    return [pile for pile in piles if pile.clusters not in redealt] + settled(job, folder, dealt)


def _dealt_again(numbered: tuple[int, Pile], folder: Publication) -> list[Pile]:
    number, pile = numbered
    with dealing(folder, number, pile.clusters) as (add, piles):
        add(pile.table(folder))
    return piles


def _clusters_in(table: pa.Table) -> Array:
    return integers(table["cluster"].combine_chunks(), null=0)


def _grouped(keys: Array) -> Iterator[tuple[int, pa.Array]]:
    """Yield each key with its places, in order."""
    order = np.argsort(keys, kind="stable")
    found, starts = np.unique(keys[order], return_index=True)
    for key, (start, stop) in zip(found.tolist(), pairwise([*starts, len(keys)]), strict=True):
        yield key, number_column(order[start:stop])
