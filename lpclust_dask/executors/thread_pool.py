"""Threads that share the work of one task."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from threading import Semaphore
from typing import Self, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class ThreadPool:
    """Work is cut up by the problem's size alone, so no result depends on the number of threads.

    The caller of `map` is one of the threads, and asks only idle ones for help. So calls may nest.
    """

    def __init__(
        self,
        threads: int = 1,
        initializer: Callable[[], None] | None = None,
        is_cancelled: Callable[[], bool] = lambda: False,
    ) -> None:
        self._executor = ThreadPoolExecutor(threads - 1, initializer=initializer) if threads > 1 else None
        self._idle = Semaphore(threads - 1)
        self._is_closed = False
        self._is_cancelled = is_cancelled

    def __reduce__(self) -> tuple[object, ...]:
        return ThreadPool, ()  # threads stay behind when a problem goes to another process

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """After an error or Ctrl-C, a thread that is still at work stops at its next `map`."""
        self._is_closed = True
        if self._executor is not None:
            self._executor.shutdown()

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Other threads start on the first items as they are made, and the caller on the last."""
        if self._is_closed or self._is_cancelled():
            raise CancelledError
        if self._executor is None or (isinstance(items, Sized) and len(items) < 2):
            return [function(item) for item in items]
        waiting: deque[tuple[int, Item]] = deque()
        results: dict[int, Result] = {}
        helpers: list[Future[None]] = []

        def help_out() -> None:
            for at, item in _until_empty(waiting.popleft):
                results[at] = function(item)

        try:
            for entry in enumerate(items):
                waiting.append(entry)
                helpers += self._start_if_idle(help_out)
            for at, item in _until_empty(waiting.pop):
                if waiting:
                    helpers += self._start_if_idle(help_out)
                results[at] = function(item)
            for helper in helpers:
                helper.result()
        finally:
            waiting.clear()
        return [results[at] for at in sorted(results)]

    def start(self, work: Callable[[], Result]) -> Future[Result]:
        """Begin the work on another thread or, if there is none, do it now."""
        if self._executor is not None:
            return self._executor.submit(work)
        done: Future[Result] = Future()
        done.set_result(work())
        return done

    def _start_if_idle(self, work: Callable[[], None]) -> list[Future[None]]:
        def work_and_rest() -> None:
            try:
                work()
            finally:
                self._idle.release()

        if self._executor is None or not self._idle.acquire(blocking=False):
            return []
        return [self._executor.submit(work_and_rest)]


ALONE = ThreadPool()  # which leaves all work to its caller


def _until_empty(take: Callable[[], Item]) -> Iterator[Item]:
    while True:
        try:
            item = take()
        except IndexError:
            return
        yield item


def blocks(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
