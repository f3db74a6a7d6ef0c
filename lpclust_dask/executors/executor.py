"""Where tasks run. Their results stay there until they are fetched."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, TypeVar, cast

from lpclust_dask.executors.blas import limit_pool_thread, one_blas_thread
from lpclust_dask.executors.thread_pool import ThreadPool

if TYPE_CHECKING:
    from lpclust_dask.executors.map_combine import Outcome, Pass
    from lpclust_dask.sources.source import Source

T = TypeVar("T")
OnProgress = Callable[[str, int, int, int], None]  # the stage, pieces done, pieces in all, rows so far
OnShare = Callable[[float], None]  # is told the share of some work that is done


def ignore(*progress: object) -> None:
    pass


@dataclass(frozen=True, eq=False)
class Held(Generic[T]):
    """A value, wherever it is. As an argument of a task, alone or in a list, it stands for that value."""

    handle: object  # the value itself, if it is in this process


class Executor(ABC):
    """Maps and combines. Each engine has a subclass, which says how a pass runs.

    Other tasks run on this process's threads, unless the engine has workers that can hold their results.
    A task must not change its arguments, since it is run again if its result is lost.
    """

    is_remote = False

    def __init__(self, threads: int, on_progress: OnProgress = ignore) -> None:
        self.threads = threads
        self.on_progress = on_progress

    @abstractmethod
    def start(
        self, work: Pass[T], source: Source, *given: object, span: int | None = None
    ) -> list[Held[Outcome[T]]]:
        """Run a pass over the source, and hold its outcome. What is `given` to its map may be held.

        With a `span`, which is a power of FAN_IN, the tree may stop at an outcome for each so many pieces.
        """

    def call(self, function: Callable[..., T], *args: object) -> Held[T]:
        """Run one task."""
        with one_blas_thread():
            return Held(function(*unheld(args, lambda value: value)))

    def call_on_threads(self, function: Callable[..., T], on_share: OnShare | None, *args: object) -> Held[T]:
        """Run one long task. Before `args` it gets a pool of its process's threads, and an `OnShare`."""
        with thread_pool(self.threads) as pool:
            return self.call(function, pool, on_share or ignore, *args)

    def map(self, function: Callable[..., T], *args: object) -> list[Held[T]]:
        """Run tasks side by side. Each gets one item of every list among the arguments, and all the rest."""
        with thread_pool(self.threads) as pool:
            return pool.map(lambda own: self.call(function, *own), arguments_of_each(args))

    def fetch(self, held: Held[T]) -> T:
        """Wait for a value, and bring it to this process."""
        return cast(T, held.handle)

    def gather(self, held: list[Held[T]]) -> list[T]:
        """Fetch several small values in one round trip."""
        return self.fetch(self.call(list, held))

    def memory_limits(self) -> list[int] | None:
        """Return each worker's in bytes, or None if results are held in this process."""
        return None

    def expects_workers(self) -> bool:
        """Whether more workers are on their way, with more memory. Finding out may take some seconds."""
        return False

    def check_centres_fit(self, nbytes: int) -> None:  # noqa: B027
        """Refuse, before they are fitted or used, centres that could not be sent to the tasks."""


@contextmanager
def thread_pool(threads: int, is_cancelled: Callable[[], bool] = lambda: False) -> Iterator[ThreadPool]:
    with one_blas_thread(), ThreadPool(threads, limit_pool_thread, is_cancelled) as pool:
        yield pool


def arguments_of_each(args: Sequence[object]) -> list[tuple[object, ...]]:
    """Return the arguments of each task of a `map`."""
    count = next(len(arg) for arg in args if isinstance(arg, list))
    columns = [arg if isinstance(arg, list) else [arg] * count for arg in args]
    return list(zip(*columns, strict=True))


def unheld(args: Sequence[object], replacement: Callable[[object], object]) -> list[object]:
    """Return the arguments, with the `replacement` of its handle in place of each that is held."""

    def replaced(arg: object) -> object:
        if isinstance(arg, list):
            return unheld(arg, replacement)
        return replacement(arg.handle) if isinstance(arg, Held) else arg

    return list(map(replaced, args))
