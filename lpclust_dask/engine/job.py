"""One pass over a dataset: a task for each piece, and a tree that combines their results."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.engine.graph import Graph
from lpclust_dask.engine.scheduler import Scheduler
from lpclust_dask.sources import Block, Dataset, Piece, filesystem
from lpclust_dask.sources.stores import is_local

OnProgress = Callable[[str, int, int, int], None]  # the stage, pieces done, pieces in all, rows so far


@dataclass
class Reading:
    """A piece in its task. Iterating yields its blocks and counts their rows."""

    number: int
    piece: Piece
    payload: Any
    rows: int = 0
    dropped: int = 0
    reused: bool = False  # the result came from a checkpoint

    def __iter__(self) -> Iterator[Block]:
        for block in self.piece.blocks(self.payload):
            self.rows += len(block.ids)
            self.dropped += block.dropped
            if len(block.ids):
                yield block


class Outcome(NamedTuple):
    value: Any
    stored: Array  # rows in each piece, dropped ones included
    reused: int

    @property
    def starts(self) -> Array:
        """The position in the data of each piece's first row."""
        return np.cumsum(self.stored) - self.stored


@dataclass(frozen=True)
class Job:
    dataset: Dataset
    scheduler: Scheduler
    on_progress: OnProgress

    def run(
        self,
        stage: str,
        read: Callable[[Reading], Any],
        combine: Callable[[list[Any]], Any],
        finish: Callable[..., Any] | None = None,
    ) -> Outcome:
        """`finish(value, defer=...)` may add tasks after the tree, so that they too run on workers."""
        graph, pieces = Graph(), self.dataset.pieces
        reader, payloads = graph.constant(read), graph.adopt(self.dataset.payloads)
        leaves = [
            graph.add(_read, reader, number, piece, payloads[number]) for number, piece in enumerate(pieces)
        ]
        root = graph.tree(_combine, leaves, combine)
        if finish:
            finished = finish(graph.add(_value, root), defer=graph.defer)
            root = graph.add(_with_value, root, finished)
        done = rows = 0

        def notify(count: int) -> None:
            nonlocal done, rows
            done, rows = done + 1, rows + count
            self.on_progress(stage, done, len(pieces), rows)

        self.on_progress(stage, 0, len(pieces), 0)
        # Watching the leaves themselves would keep every one of them in memory.
        return self.scheduler.run(graph, root, [graph.add(_count, leaf) for leaf in leaves], notify)


def run_alone(scheduler: Scheduler, value: Any, finish: Callable[..., Any]) -> Any:
    """Run the tasks of `finish` on a value that is already at hand."""
    graph = Graph()
    return scheduler.run(graph, finish(graph.constant(value), defer=graph.defer), [], lambda _: None)


def for_workers(folder: str | os.PathLike[str]) -> str:
    """Return a folder's URL in a form that does not depend on the working directory."""
    url = os.fspath(folder)
    return (filesystem(url)[1] if is_local(url) else url).rstrip("/")


def _read(read: Callable[[Reading], Any], number: int, piece: Piece, payload: Any) -> Outcome:
    reading = Reading(number, piece, payload)
    value = read(reading)
    return Outcome(value, np.array([reading.rows + reading.dropped]), reading.reused)


def _combine(parts: Sequence[Outcome], combine: Callable[[list[Any]], Any]) -> Outcome:
    values, stored, reused = zip(*parts, strict=True)
    return Outcome(combine(list(values)), np.concatenate(stored), sum(reused))


def _count(outcome: Outcome) -> int:
    return int(outcome.stored.sum())


def _value(outcome: Outcome) -> Any:
    return outcome.value


def _with_value(outcome: Outcome, value: Any) -> Outcome:
    return outcome._replace(value=value)
