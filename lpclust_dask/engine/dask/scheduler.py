"""What runs a graph: this process, or a cluster."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol, TypeVar

import dask.local
import dask.threaded
from dask.task_spec import TaskRef

from lpclust_dask.engine.dask import choice
from lpclust_dask.engine.dask.graph import Graph

Report = TypeVar("Report")  # the result of a watched task


class Scheduler(Protocol):
    def remote_threads(self) -> int:
        """Return how many threads of other processes run tasks."""

    def run(
        self, graph: Graph, root: TaskRef, watched: Sequence[TaskRef], notify: Callable[[Report], None]
    ) -> object:
        """Return the root's result, and pass each watched task's result to `notify` as it arrives."""


@dataclass(frozen=True)
class InProcess:
    threads: int  # 0 runs each task on the caller's own thread

    def remote_threads(self) -> int:
        return 0

    def run(
        self, graph: Graph, root: TaskRef, watched: Sequence[TaskRef], notify: Callable[[Report], None]
    ) -> object:
        keys = {task.key for task in watched}

        def finished(key: object, result: Report, *_: object) -> None:
            if key in keys:
                notify(result)

        wanted = [root.key, *keys]
        callbacks = [(None, None, None, finished, None)]  # the fourth is called after each task
        if not self.threads:
            return dask.local.get_sync(graph.tasks, wanted, callbacks=callbacks)[0]
        # Leaving the pool waits for running tasks, so none writes a file after an error or Ctrl-C.
        with ThreadPoolExecutor(self.threads) as pool:
            return dask.threaded.get(graph.tasks, wanted, pool=pool, callbacks=callbacks)[0]


@contextmanager
def connect(option: object, timeout: float, sample: object) -> Iterator[Scheduler]:
    """`option` is the call's `scheduler`. A cluster must be able to load `sample`, a stand-in for tasks."""
    where = choice.chosen(option)
    if where in (choice.SYNCHRONOUS, choice.Threads(1)):
        yield InProcess(0)
    elif where == choice.THREADS or isinstance(where, choice.Threads):
        yield InProcess(choice.local_threads(where))
    else:
        from lpclust_dask.engine.dask.cluster import open_cluster  # distributed takes a second to import

        with open_cluster(where, timeout, choice.in_task(), sample) as cluster:
            yield cluster
