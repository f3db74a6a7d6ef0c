"""Where a job runs: where the call says, or else where Dask is configured to."""

import sys
from dataclasses import dataclass

import dask
from dask.system import CPU_COUNT

SYNCHRONOUS = "synchronous"
THREADS = "threads"
LOCAL = "local"

_DASK_NAMES = {
    **dict.fromkeys(["sync", "synchronous", "single-threaded", "get_sync"], SYNCHRONOUS),
    **dict.fromkeys(["threads", "threading"], THREADS),
    **dict.fromkeys(["processes", "multiprocessing"], LOCAL),
}


@dataclass(frozen=True)
class Threads:
    """As the `scheduler` option: run in this process, on exactly so many threads."""

    count: int


def chosen(option: object) -> object:
    """Return one of the three names above, Threads, an address, a scheduler file, a Client or a cluster."""
    if option is not None:
        return _named(option) or option
    configured = dask.config.get("scheduler", None)
    owner = getattr(configured, "__self__", configured)  # of client.get
    if hasattr(owner, "run_on_scheduler"):
        return owner
    if name := _named(configured):
        return name
    if client := _from_distributed("default_client"):
        return client
    address = dask.config.get("scheduler-address", None)
    # Inside a task the address is only how the worker found its scheduler, so it is not a choice.
    return address if address and not in_task() else THREADS


def is_this_process(where: object) -> bool:
    return isinstance(where, Threads) or where in (THREADS, SYNCHRONOUS)


def local_threads(option: object) -> int:
    """Return how many threads of this process a job may use."""
    if isinstance(option, Threads):
        return option.count
    if chosen(option) == SYNCHRONOUS:
        return 1
    return dask.config.get("num_workers", None) or CPU_COUNT


def in_task() -> bool:
    return _from_distributed("get_worker") is not None


def _named(scheduler: object) -> str | None:
    name = getattr(scheduler, "__name__", scheduler)
    return _DASK_NAMES.get(name.lower()) if isinstance(name, str) else None


def _from_distributed(getter: str) -> object:
    """Return the current client or worker. There is none unless distributed has been imported."""
    if "distributed" not in sys.modules:
        return None
    try:
        return getattr(sys.modules["distributed"], getter)()
    except ValueError:
        return None
