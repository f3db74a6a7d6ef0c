"""Keep the garbage collector out of fsspec's thread while h5py reads a remote file.

h5py holds a global lock while it waits for that thread's bytes, and freeing one of its objects takes
the same lock. So a collection in that thread would never end.
"""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from lpclust_dask.store.files import OpenFile


class _Pause:
    """The first thread to start turns the collector off, and the last to end leaves it as it was found."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._users = 0
        self._was_on = False

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._was_on = gc.isenabled()
                gc.disable()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        try:
            if self._was_on:
                gc.collect(0)  # here it is safe, and pauses that overlap leave no garbage to pile up
        finally:
            with self._lock:
                self._users -= 1
                if not self._users and self._was_on:
                    gc.enable()


_pause = _Pause()


@contextmanager
def gc_paused(file: OpenFile) -> Iterator[None]:
    if not file.remote:
        yield
        return
    # These are slow to import, and local files do without.
    import asyncio

    from fsspec.asyn import get_loop, sync

    with _pause:
        sync(get_loop(), asyncio.sleep, 0)  # lets a collection that is under way in that thread finish
        yield
