"""Fetch bytes from a store before they are read, so that its latency passes while rows are worked on."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import accumulate
from typing import TypeAlias

Range: TypeAlias = tuple[int, int]

REQUEST_BYTES = 8 << 20
KEPT_BYTES = 64 << 20  # behind the last read: within so many, ranges may be read in any order
AHEAD_BYTES = 32 << 20
BRIDGED_GAP = 8 << 10
_REQUESTS_AT_ONCE = 8


class ReadAhead:
    """Ranges of one file that will be read, roughly from first to last. Each is fetched once."""

    def __init__(self, fetch: Callable[[int, int], memoryview], ranges: Iterable[Range]) -> None:
        requests = _requests(ranges)
        self._starts = [start for start, _ in requests]
        self._stops = [stop for _, stop in requests]
        self._before = [0, *accumulate(stop - start for start, stop in requests)]  # bytes of earlier requests
        self._fetch = fetch
        self._pool = ThreadPoolExecutor(_REQUESTS_AT_ONCE)
        self._answers: dict[int, Future[memoryview]] = {}
        self._oldest = 0
        self._next = 0
        self._ask_up_to(AHEAD_BYTES)

    def covers(self, start: int, stop: int) -> bool:
        first, last = self._span(start, stop)
        return (
            first >= self._oldest
            and stop <= self._stops[last]
            and self._starts[last] - self._starts[first] == self._before[last] - self._before[first]
        )

    def read(self, start: int, stop: int) -> memoryview:
        """Return a range that is covered."""
        first, last = self._span(start, stop)
        while self._before[self._oldest + 1] <= self._before[first] - KEPT_BYTES:
            self._answers.pop(self._oldest, None)
            self._oldest += 1
        self._ask_up_to(self._before[last + 1] + AHEAD_BYTES)
        parts = [
            self._answers[at].result()[max(start - self._starts[at], 0) : stop - self._starts[at]]
            for at in range(first, last + 1)
        ]
        return parts[0] if first == last else memoryview(b"".join(parts))

    def close(self) -> None:
        """This must not wait: the garbage collector may call it, even in the thread that fetches."""
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _span(self, start: int, stop: int) -> tuple[int, int]:
        return bisect_right(self._starts, start) - 1, bisect_left(self._starts, stop) - 1

    def _ask_up_to(self, total: int) -> None:
        end = min(bisect_left(self._before, total), len(self._starts))
        for at in range(max(self._next, self._oldest), end):
            self._answers[at] = self._pool.submit(self._fetch, self._starts[at], self._stops[at])
        self._next = max(self._next, end)


def _requests(ranges: Iterable[Range]) -> list[Range]:
    """Join ranges that nearly touch, and cut long ones."""
    joined: list[list[int]] = []
    for start, stop in sorted(ranges):
        if joined and start <= joined[-1][1] + BRIDGED_GAP:
            joined[-1][1] = max(joined[-1][1], stop)
        else:
            joined.append([start, stop])
    return [
        (low, min(low + REQUEST_BYTES, stop))
        for start, stop in joined
        for low in range(start, stop, REQUEST_BYTES)
    ]
