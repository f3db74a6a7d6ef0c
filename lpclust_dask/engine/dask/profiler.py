"""Keep Dask's profiler from freezing a worker on Python 3.11.

It samples `sys._current_frames`, which can start a garbage collection while it holds the list of threads. A
thread that starts or ends meanwhile deadlocks the process, and reading from a store starts many threads.
See https://github.com/python/cpython/issues/106883. Dask turns off only its event loop's profiler for this.
"""

import sys


def stop_unsafe_profiler() -> None:
    """Stop it for good on the worker that runs this task, if one does."""
    if sys.version_info >= (3, 12) or "distributed" not in sys.modules:
        return
    from distributed import get_worker  # distributed takes a second to import

    try:
        worker = get_worker()
    except ValueError:
        return
    profiler = worker.periodic_callbacks.get("profile")
    if profiler and profiler.is_running():
        worker.loop.add_callback(profiler.stop)
