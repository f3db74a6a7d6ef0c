"""Passes over a result's labels, which find where a selection ends in each cluster, and then write it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa

from lpclust_dask.arrays import Array, are_in
from lpclust_dask.errors import InputError
from lpclust_dask.executors.map_combine import Pass, tree
from lpclust_dask.model.selection import Bracket, Census, keys_of, narrowed, quotas
from lpclust_dask.passes.job import Job
from lpclust_dask.schema.buffers import floats, integers, number_column
from lpclust_dask.sources.piece_reader import PieceReader
from lpclust_dask.store.parquet import parquet_file
from lpclust_dask.store.publishing import Publication
from lpclust_dask.store.results import part_name

_MOST_PASSES = 64  # far more than any number of rows needs, unless some are there twice


@dataclass(frozen=True)
class Rule:
    """Which rows may be taken, and in which order."""

    k: int
    by: str
    seed: int
    distance: str  # the name of that column
    without: Array  # the rows that may not, in order

    def keyed(self, reader: PieceReader) -> Iterator[tuple[pa.Table, Array, Array, Array]]:
        """Yield batches of labels, with the places, clusters and keys of the rows that may be taken."""
        for batch in reader:
            assert batch.kept is not None
            rows = integers(batch.kept["row"].combine_chunks(), null=-1)
            clusters = integers(batch.kept["cluster"].combine_chunks(), null=-1)
            distances = floats(batch.kept[self.distance].combine_chunks())
            if not ((clusters >= 0) & (clusters < self.k) & np.isfinite(distances)).all():
                raise changed_labels()
            places = np.flatnonzero(~are_in(rows, self.without))
            keys = keys_of(rows[places], distances[places], self.by, self.seed)
            yield batch.kept, places, clusters[places], keys


def changed_labels() -> InputError:
    return InputError("the labels are not those that their clusters.json describes; run `lp.assign` again")


def find_ends(job: Job, rule: Rule, total: int | None, labelled: int) -> tuple[Array, Array]:
    """Return how many rows each cluster gives, and its last key. The result has so many `labelled` rows."""
    sure = guess = Bracket.of_all(rule.k)
    first = job.run(_census_pass(0), rule, guess)
    if first.stored.sum() != labelled:
        raise changed_labels()
    census = first.value
    available = int(census.inside.sum())
    if not available or (total or 0) > available:
        raise InputError(f"there are only {available:,} rows to select from; ask for fewer `rows`")
    shares = quotas(census.inside, total or available, rule.by, rule.seed)
    for turn in range(1, _MOST_PASSES):
        sure, guess = narrowed(sure, guess, census, shares)
        if (guess.low == guess.high).all():
            return shares, guess.high
        census = job.run(_census_pass(turn), rule, guess).value
    raise changed_labels()


def _census_pass(turn: int) -> Pass[Census]:
    return Pass("Ranking", partial(_census, turn), Census.merged)


def _census(turn: int, rule: Rule, bracket: Bracket, reader: PieceReader) -> Census:
    nothing = Census.of(bracket, np.empty(0, np.int64), np.empty(0, complex), turn)
    batches = (Census.of(bracket, clusters, keys, turn) for _, _, clusters, keys in rule.keyed(reader))
    return tree(chain([nothing], batches), Census.merged)


def write_selection(job: Job, rule: Rule, ends: Array, folder: Publication) -> list[str]:
    """Return the names of the files in the draft."""
    return job.run(Pass("Selecting", partial(_write, folder), _joined), rule, ends).value


def _write(folder: Publication, rule: Rule, ends: Array, reader: PieceReader) -> list[str]:
    name = part_name(reader.number)
    written = []
    with parquet_file(folder, name) as add:
        for table, places, clusters, keys in rule.keyed(reader):
            is_taken = keys <= ends[clusters]
            if is_taken.any():
                taken = table.drop_columns("cluster").take(number_column(places[is_taken]))
                add(taken.add_column(1, "cluster", number_column(clusters[is_taken].astype(np.int32))))
                written = [name]
    return written


def _joined(parts: list[list[str]]) -> list[str]:
    return list(chain.from_iterable(parts))
