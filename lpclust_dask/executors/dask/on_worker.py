"""A long task on a worker: it uses the worker's threads, reports its progress, and can be stopped."""

from collections.abc import Callable
from typing import TypeVar

from distributed import get_worker

from lpclust_dask.executors.executor import ignore, thread_pool

T = TypeVar("T")


def on_threads(function: Callable[..., T], topic: str | None, *args: object) -> T:
    """Dask cannot stop a task that runs. It only marks one that is no longer wanted, so this one looks."""
    worker = get_worker()
    state = worker.state.tasks[worker.get_current_task()]

    def on_share(share: float) -> None:
        worker.log_event(str(topic), share)

    with thread_pool(worker.state.nthreads, lambda: state.state == "cancelled") as pool:
        return function(pool, on_share if topic else ignore, *args)
