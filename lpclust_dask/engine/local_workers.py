"""The final stage's tasks on the threads of this process."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar, cast

from lpclust_dask.engine.blas import limit_pool_thread, one_blas_thread
from lpclust_dask.solve.thread_pool import ThreadPool
from lpclust_dask.solve.workers import Held, OnShare, arguments_of_each, unheld

T = TypeVar("T")


@dataclass(frozen=True)
class LocalWorkers:
    """A task has run by the time that its result is held."""

    threads: int

    @property
    def are_remote(self) -> bool:
        return False

    def call(self, function: Callable[..., T], *args: object) -> Held[T]:
        with one_blas_thread():
            return Held(function(*unheld(args, lambda value: value)))

    def call_on_threads(self, function: Callable[..., T], on_share: OnShare | None, *args: object) -> Held[T]:
        with thread_pool(self.threads) as pool:
            return self.call(function, pool, on_share or ignore_share, *args)

    def map(self, function: Callable[..., T], *args: object) -> list[Held[T]]:
        with thread_pool(self.threads) as pool:
            return pool.map(lambda own: self.call(function, *own), arguments_of_each(args))

    def fetch(self, held: Held[T]) -> T:
        return cast(T, held.handle)


@contextmanager
def thread_pool(threads: int, is_cancelled: Callable[[], bool] = lambda: False) -> Iterator[ThreadPool]:
    with one_blas_thread(), ThreadPool(threads, limit_pool_thread, is_cancelled) as pool:
        yield pool


def ignore_share(share: float) -> None:
    pass
