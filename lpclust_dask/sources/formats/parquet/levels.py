"""Check a page's levels, which say for each value whether it starts a list and whether it is null."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.jit import kernel


def are_regular(levels: tuple[memoryview, memoryview], start: int, stop: int, d: int, defined: int) -> bool:
    """Tell whether these values of a column fall into lists of d, and all have the level `defined`."""
    repetition, definition = (np.frombuffer(one.toreadonly(), np.uint8) for one in levels)
    if not _follow(repetition, 1, start, stop, d, 0, 1):
        return False
    return _follow(definition, defined.bit_length(), start, stop, d, defined, defined)


@kernel
def _follow(runs: Array, bits: int, place: int, stop: int, d: int, first: int, later: int) -> bool:
    """Tell whether the runs hold `first` at every d-th place and `later` at the others, and nothing more.

    A run starts with a varint. An even one is twice the count of one repeated level. An odd one is twice
    the count of packed groups of eight, plus one. Levels have 1 or 2 bits, so none lies across two bytes.
    """
    at = 0
    next_first = (place + d - 1) // d * d
    while place < stop:
        head = 0
        shift = 0
        more = True
        while more:
            if at >= len(runs) or shift > 28:
                return False
            head |= (runs[at] & 127) << shift
            more = runs[at] > 127
            at += 1
            shift += 7
        is_packed = head & 1
        count = 8 * (head >> 1) if is_packed else head >> 1
        length = bits * (head >> 1) if is_packed else 1
        if count == 0 or at + length > len(runs):
            return False
        if is_packed:
            for i in range(count if count < stop - place else stop - place):
                level = runs[at + (i * bits >> 3)] >> (i * bits & 7)
                is_first = place + i == next_first
                if level & (1 << bits) - 1 != (first if is_first else later):
                    return False
                next_first += d * is_first
        elif first == later or d == 1:
            if runs[at] != first or place + count > stop:
                return False
            next_first = place + count  # which is right for d = 1, and makes no difference otherwise
        elif count == 1 and place == next_first and runs[at] == first:
            next_first += d
        elif runs[at] != later or place + count > next_first or place + count > stop:
            return False
        at += length
        place += count
    return at == len(runs)
