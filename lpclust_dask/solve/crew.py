"""The threads of the final stage."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Crew:
    """Work is cut up by the problem's size alone, so no result depends on the number of threads."""

    def __init__(self, helpers: Executor | None = None) -> None:
        self._helpers = helpers

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """The caller takes whatever no helper has started, so calls may nest without a deadlock."""
        items = list(items)
        if self._helpers is None or len(items) < 2:
            return list(map(function, items))
        futures = [self._helpers.submit(function, item) for item in items[:0:-1]][::-1]
        try:
            own = {0: function(items[0])}
            for at, future in enumerate(futures, start=1):
                if future.cancel():
                    own[at] = function(items[at])
            return [own[at] if at in own else futures[at - 1].result() for at in range(len(items))]
        finally:
            for future in futures:
                future.cancel()

    def run(self, *jobs: Callable[[], Any]) -> list[Any]:
        return self.map(lambda job: job(), jobs)


def blocks(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
