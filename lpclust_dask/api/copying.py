"""Copies of objects whose pickles leave something out."""

from copy import deepcopy
from typing import Self


class CopiedWhole:
    """A deep copy would go by way of the pickle. It stays in this process, so it may keep everything."""

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(deepcopy(vars(self), memo))
        return twin
