"""What a pass over the data is: a map for each piece, and a combine for their results."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.spec import FAN_IN

if TYPE_CHECKING:
    from lpclust_dask.sources.piece_reader import PieceReader

T = TypeVar("T")


@dataclass(frozen=True)
class Outcome(Generic[T]):
    value: T
    stored: Array  # rows in each piece, dropped ones included
    segments: Array  # the source_id and the weight of each, as far as it was read
    reused: int

    @property
    def starts(self) -> Array:
        """The position in the data of each piece's first row."""
        return np.cumsum(self.stored) - self.stored


@dataclass(frozen=True)
class Pass(Generic[T]):
    """Results are combined in the order of the pieces, FAN_IN at a time, so no engine changes a bit."""

    stage: str  # as progress names it
    map: Callable[..., T]  # of a PieceReader, after any values that the pass is started with
    combine: Callable[[list[T]], T]

    def given(self, *values: object) -> Pass[T]:
        return replace(self, map=partial(self.map, *values))

    def leaf(self, reader: PieceReader) -> Outcome[T]:
        value = self.map(reader)
        return Outcome(value, np.array([reader.stored]), reader.segments, reader.reused)

    def branch(self, parts: Sequence[Outcome[T]]) -> Outcome[T]:
        return combined(self.combine, parts)


def combined(combine: Callable[[list[T]], T], parts: Sequence[Outcome[T]]) -> Outcome[T]:
    value = combine([part.value for part in parts])
    stored = np.concatenate([part.stored for part in parts])
    segments = np.concatenate([part.segments for part in parts])
    return Outcome(value, stored, segments, sum(part.reused for part in parts))


def tree(parts: Iterable[T], combine: Callable[[list[T]], T]) -> T:
    """Reduce one or more parts in the tree that every engine follows, holding few of them at a time.

    Any run of FAN_IN**n parts that starts at a multiple of its length is a subtree, and can be reduced apart.
    """
    levels: list[list[T]] = []  # a part at level n stands for FAN_IN**n of those given
    for part in parts:
        for level in levels:
            level.append(part)
            if len(level) < FAN_IN:
                break
            part = combine(list(level))
            level.clear()
        else:
            levels.append([part])
    rest: list[T] = []
    for level in levels:
        rest = level + rest
        if len(rest) > 1:
            rest = [combine(rest)]
    return rest[0]
