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
    def remote_threads(self) -> int:
        """Return how many threads of other processes run tasks."""

    def run(
        self, graph: Graph, root: TaskRef, watched: Sequence[TaskRef], notify: Callable[[Any], None]
    ) -> Any:
        """Return the root's result, and pass each watched task's result to `notify` as it arrives."""


class Threads:
    def remote_threads(self) -> int:
        return 0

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
    Inside a task that address is only how the worker found its scheduler, so it is not a choice.
    """
    in_task = _from_distributed("get_worker") is not None
    if choice is None:
        configured = None if in_task else dask.config.get("scheduler-address", None)
        choice = _from_distributed("default_client") or configured or "threads"
    if choice == "threads":
        yield Threads()
        return
    from lpclust_dask.engine.dask.cluster import open_cluster  # distributed takes a second to import

    with open_cluster(choice, timeout, in_task) as cluster:
        yield cluster


def _from_distributed(getter: str) -> Any:
    """Return the current client or worker. There is none unless distributed has been imported."""
    if "distributed" not in sys.modules:
        return None
    try:
        return getattr(sys.modules["distributed"], getter)()
    except ValueError:
        return None
