"""A pass as a Dask graph: tasks that read the pieces, and a tree that combines their results."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar, cast

import dask.local
import dask.threaded
from dask.task_spec import TaskRef

from lpclust_dask.executors.dask.boxed import Boxed
from lpclust_dask.executors.dask.graph import Graph
from lpclust_dask.executors.executor import Executor, Held
from lpclust_dask.executors.map_combine import Outcome, Pass, T, tree
from lpclust_dask.executors.thread_pool import blocks
from lpclust_dask.sources.piece_reader import PieceReader
from lpclust_dask.sources.planning import FileSegment
from lpclust_dask.sources.source import Piece, Source
from lpclust_dask.spec import FAN_IN
from lpclust_dask.store.access import is_local

_TASKS_A_THREAD = 8  # at least; with fewer, threads would idle while the last tasks end
_TASKS_A_THREAD_ON_A_STORE = 4  # since each task starts by waiting for it


Report = TypeVar("Report")  # the result of a watched task


class DaskExecutor(Executor):
    """Runs its graphs in this process. `Cluster` runs them on workers."""

    def start(
        self, work: Pass[T], source: Source, *given: object, span: int | None = None
    ) -> list[Held[Outcome[T]]]:
        total = len(source.pieces)
        shares = _shares(source)
        if shares is None:  # so only a merge of all can tell how much each piece should keep
            shares = [1.0] * total
            span = None
        step = min(self._pieces_a_task(source), span or FAN_IN**2)
        graph = Graph()
        shared = graph.constant(work)
        values = [graph.linked(value) for value in given]
        payloads = graph.adopt(source.payloads)
        pieces = list(zip(range(total), source.pieces, shares, strict=True))
        leaves = [
            graph.add(_read, shared, values, pieces[some], *payloads[some]) for some in blocks(total, step)
        ]
        roots = [
            tree(leaves[some], lambda group: graph.add(_combine, group, shared))
            for some in blocks(len(leaves), span // step if span else len(leaves))
        ]
        done = 0
        rows = 0

        def notify(counts: tuple[int, int]) -> None:
            nonlocal done, rows
            new_pieces, new_rows = counts
            done += new_pieces
            rows += new_rows
            self.on_progress(work.stage, done, total, rows)

        self.on_progress(work.stage, 0, total, 0)
        # Watching the leaves themselves would keep every one of them in memory.
        counters = [graph.add(_count, leaf) for leaf in leaves]
        return list(map(Held, self.run(graph, roots, counters, notify)))

    def run(
        self,
        graph: Graph,
        roots: Sequence[TaskRef],
        watched: Sequence[TaskRef],
        notify: Callable[[Report], None],
    ) -> list[object]:
        """Pass each watched task's result to `notify` as it arrives. Then return the roots' handles."""
        keys = {task.key for task in watched}

        def finished(key: object, result: Boxed, *_: object) -> None:
            if key in keys:
                notify(cast(Report, result.value))

        wanted = [task.key for task in (*roots, *watched)]
        callbacks = [(None, None, None, finished, None)]  # the fourth is called after each task
        if self.threads == 1:
            results = dask.local.get_sync(graph.tasks, wanted, callbacks=callbacks)
        else:
            # Leaving the pool waits for running tasks, so none writes a file after an error or Ctrl-C.
            with ThreadPoolExecutor(self.threads) as pool:
                results = dask.threaded.get(graph.tasks, wanted, pool=pool, callbacks=callbacks)
        return [result.value for result in results[: len(roots)]]

    def thread_count(self) -> int:
        """Return how many threads to plan for."""
        return self.threads

    def _pieces_a_task(self, source: Source) -> int:
        """A task that reads a whole subtree spares the scheduler, the network and memory, and changes no bit.

        Pieces with payloads stay apart, since one worker would have to hold them all at once.
        """
        threads = self.thread_count()
        if not threads or any(payload is not None for payload in source.payloads):
            return 1
        pieces = source.pieces
        tasks = _TASKS_A_THREAD_ON_A_STORE if _is_on_a_store(pieces[0]) else _TASKS_A_THREAD
        most = len(pieces) // (tasks * threads)
        for span in FAN_IN**2, FAN_IN:
            if span <= most:
                return span
        return 1


def sample_of(source: Source) -> object:
    """Return something small whose unpickling imports what the tasks' will."""
    payload = source.payloads[0]
    rows = payload[0] if isinstance(payload, tuple) else payload  # which may come with weights
    return _read, source.pieces[0], type(rows)


def _shares(source: Source) -> list[float] | None:
    """Return each piece's part of the data, if known. A Dask chunk of unknown length counts as a piece."""
    sizes = [piece.nbytes for piece in source.pieces]
    total = sum(sizes)
    full = source.pieces[0].options.piece_bytes
    guessed = isinstance(source.payloads[0], list) and set(sizes) == {full}
    if guessed or not total:
        return None
    return [size / total for size in sizes]


def _read(
    work: Pass[T], given: list[object], pieces: list[tuple[int, Piece, float]], *payloads: object
) -> Outcome[T]:
    work = work.given(*given)
    readers = [
        PieceReader(number, piece, payload, share)
        for (number, piece, share), payload in zip(pieces, payloads, strict=True)
    ]
    for reader, following in pairwise(readers):
        reader.following = following if _is_on_a_store(following.piece) else None
    return tree(map(work.leaf, readers), work.branch)


def _is_on_a_store(piece: Piece) -> bool:
    first = piece.segments[0]
    return isinstance(first, FileSegment) and not is_local(first.file.url)


def _combine(parts: list[Outcome[T]], work: Pass[T]) -> Outcome[T]:
    return work.branch(parts)


def _count(outcome: Outcome[T]) -> tuple[int, int]:
    return len(outcome.stored), int(outcome.stored.sum())
