"""A pass as a Dask graph: a task for each piece, and a tree that combines their results."""

from dataclasses import dataclass
from typing import Any

from lpclust_dask.engine.dask.graph import Graph
from lpclust_dask.engine.dask.scheduler import Scheduler
from lpclust_dask.engine.passes import OnProgress, Outcome, Pass, Reading, T
from lpclust_dask.sources import Dataset, Piece


@dataclass(frozen=True)
class DaskJob:
    dataset: Dataset
    scheduler: Scheduler
    on_progress: OnProgress

    def run(self, work: Pass[T]) -> Outcome[T]:
        graph, pieces = Graph(), self.dataset.pieces
        shared, payloads = graph.constant(work), graph.adopt(self.dataset.payloads)
        leaves = [
            graph.add(_read, shared, number, *fields)
            for number, fields in enumerate(zip(pieces, payloads, _shares(self.dataset), strict=True))
        ]
        root = graph.tree(_combine, leaves, shared)
        done = rows = 0

        def notify(count: int) -> None:
            nonlocal done, rows
            done, rows = done + 1, rows + count
            self.on_progress(work.stage, done, len(pieces), rows)

        self.on_progress(work.stage, 0, len(pieces), 0)
        # Watching the leaves themselves would keep every one of them in memory.
        return self.scheduler.run(graph, root, [graph.add(_count, leaf) for leaf in leaves], notify)


def _shares(dataset: Dataset) -> list[float]:
    """Return each piece's part of the data. A Dask chunk of unknown length is planned as one full piece."""
    sizes = [piece.nbytes for piece in dataset.pieces]
    total, full = sum(sizes), dataset.pieces[0].cleaner.options.piece_bytes
    guessed = isinstance(dataset.payloads[0], list) and set(sizes) == {full}
    return [1.0 if guessed or not total else size / total for size in sizes]


def _read(work: Pass[T], number: int, piece: Piece, payload: Any, share: float) -> Outcome[T]:
    return work.leaf(Reading(number, piece, payload, share))


def _combine(parts: list[Outcome[T]], work: Pass[T]) -> Outcome[T]:
    return work.branch(parts)


def _count(outcome: Outcome[Any]) -> int:
    return int(outcome.stored.sum())
