"""Keep Dask's profiler from freezing a worker on Python 3.11.

It samples `sys._current_frames`, which can start a garbage collection while it holds the list of threads. A
thread that starts or ends meanwhile deadlocks the process, and reading from a store starts many threads.
See https://github.com/python/cpython/issues/106883. Dask turns off only its event loop's profiler for this.
"""

import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Worker

_IDLE_SECONDS = 1  # after our last task; its threads have ended by then

_pauses: Counter["Worker"] = Counter()  # changed only on each worker's event loop


@contextmanager
def paused_profiler() -> Iterator[None]:
    """Pause it on the worker that runs this task, if one does."""
    worker = _worker_at_risk()
    if worker is None:
        yield
        return
    worker.loop.add_callback(_pause, worker)
    try:
        yield
    finally:
        worker.loop.add_callback(worker.loop.call_later, _IDLE_SECONDS, _resume, worker)


def _worker_at_risk() -> "Worker | None":
    if sys.version_info < (3, 12) and "distributed" in sys.modules:
        with suppress(ValueError):
            worker: Worker = sys.modules["distributed"].get_worker()
            return worker if "profile" in worker.periodic_callbacks else None
    return None


def _pause(worker: "Worker") -> None:
    profiler = worker.periodic_callbacks["profile"]
    if profiler.is_running() or worker in _pauses:
        profiler.stop()
        _pauses[worker] += 1


def _resume(worker: "Worker") -> None:
    if _pauses[worker] > 1:
        _pauses[worker] -= 1
    elif _pauses.pop(worker, 0) and worker.status.name in ("running", "paused"):
        worker.periodic_callbacks["profile"].start()
