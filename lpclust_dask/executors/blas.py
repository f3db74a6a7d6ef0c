"""Hold BLAS to one thread. Its thread count changes the last bits of a product, and so the curve.

Some libraries have a limit for each thread, which each thread sets and lifts for itself. The others have one
for the process, which stays until the last thread has left.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

import numpy  # noqa: F401  (its BLAS must be loaded to be found)
from threadpoolctl import LibController, ThreadpoolController

Counts = dict[LibController, int]  # the threads that each library had before it was limited


class _ProcessLimit:
    def __init__(self) -> None:
        self.lock = threading.RLock()  # the garbage collector may close a generator that holds the limit
        self.holders = 0
        self.libraries: list[LibController] = []
        self.before: Counts = {}


_process = _ProcessLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS in the calling thread. A pool that works for the block needs `limit_pool_thread` too."""
    own: Counts = {}
    with _process.lock:
        if not _process.holders:  # searching while a task loads a library could deadlock
            _process.libraries = loaded_libraries(len(sys.modules))
        _process.holders += 1
    try:
        with _process.lock:
            for library in _process.libraries:
                _limit(library, own if _is_per_thread(library) else _process.before)
        yield
    finally:
        with _process.lock:
            _process.holders -= 1
            _restore(own)
            if not _process.holders:
                _restore(_process.before)


def blas_threads() -> int:
    """Return the threads that NumPy may use. Users and clusters limit those where a process must share."""
    with _process.lock:
        if _process.holders:
            return 1
        return min((library.num_threads or 1 for library in loaded_libraries(len(sys.modules))), default=1)


def limit_pool_thread() -> None:
    """The `initializer` of a pool that lives inside `one_blas_thread`. The limit ends with the thread."""
    for library in filter(_is_per_thread, _process.libraries):
        library.set_num_threads(1)


@lru_cache(maxsize=1)
def loaded_libraries(module_count: int) -> list[LibController]:
    """The search takes milliseconds, so it is repeated only after an import, which may have loaded a BLAS."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _is_per_thread(library: LibController) -> bool:
    if library.internal_api == "mkl":  # older releases of threadpoolctl set its limit for the process
        return "MKL_Set_Num_Threads_Local" in library.check_symbols
    return library.internal_api == "openblas" and library.threading_layer == "openmp"


def _limit(library: LibController, before: Counts) -> None:
    count = library.num_threads
    if count not in (None, 1):
        before[library] = count
        _set_threads(library, 1)


def _restore(before: Counts) -> None:
    while before:
        library, count = before.popitem()
        if library.num_threads == 1:  # any other count is one that the user has set since
            _set_threads(library, count)


def _set_threads(library: LibController, count: int) -> None:
    """threadpoolctl 3.8 lets the first thread that limits OpenBLAS control it, and ignores all others.

    Our limit may be set by one thread and lifted by another, so control is taken for this one step.
    """
    if _is_per_thread(library) or not hasattr(library, "clear_controlling_thread"):
        library.set_num_threads(count)
        return
    library.clear_controlling_thread(force=True)
    library.set_num_threads(count)
    library.clear_controlling_thread()
