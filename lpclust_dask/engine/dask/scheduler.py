"""Choose where graphs run: on threads, on a local cluster, or on the user's."""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Protocol

import dask
import dask.threaded
from dask.system import CPU_COUNT
from dask.task_spec import TaskRef

from lpclust_dask.engine.dask.graph import Graph


class Scheduler(Protocol):
    def run(
        self, graph: Graph, root: TaskRef, watched: Sequence[TaskRef], notify: Callable[[Any], None]
    ) -> Any:
        """Return the root's result, and pass each watched task's result to `notify` as it arrives."""


class Threads:
    def run(
        self, graph: Graph, root: TaskRef, watched: Sequence[TaskRef], notify: Callable[[Any], None]
    ) -> Any:
        keys = {task.key for task in watched}

        def finished(key: Any, result: Any, *_: Any) -> None:
            if key in keys:
                notify(result)

        # Leaving the pool waits for running tasks, so none writes a file after an error or Ctrl-C.
        with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as pool:
            callbacks = [(None, None, None, finished, None)]
            return dask.threaded.get(graph.tasks, [root.key, *keys], pool=pool, callbacks=callbacks)[0]


@contextmanager
def connect(choice: Any, timeout: float) -> Iterator[Scheduler]:
    """`choice` is "threads", "local", an address, a scheduler file, a Client or a cluster.

    None means the current client, else the scheduler that Dask is configured with, else threads.
    """
    if choice is None:
        choice = _current_client() or dask.config.get("scheduler-address", None) or "threads"
    if choice == "threads":
        yield Threads()
        return
    from lpclust_dask.engine.dask.cluster import open_cluster  # distributed takes a second to import

    with open_cluster(choice, timeout) as cluster:
        yield cluster


def _current_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None
