"""Where the final stage's tasks run. Their results stay there until they are fetched."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

T = TypeVar("T")
OnShare = Callable[[float], None]  # is told the share of some work that is done


@dataclass(frozen=True, eq=False)
class Held(Generic[T]):
    """A value, wherever it is. As an argument of a task, alone or in a list, it stands for that value."""

    handle: object  # the value itself, if it is in this process


class Workers(Protocol):
    """A task must not change its arguments, since it is run again if its result is lost."""

    @property
    def are_remote(self) -> bool: ...

    def call(self, function: Callable[..., T], *args: object) -> Held[T]:
        """Run one task."""

    def call_on_threads(self, function: Callable[..., T], on_share: OnShare | None, *args: object) -> Held[T]:
        """Run one long task. Before `args` it gets a pool of its process's threads, and an `OnShare`."""

    def map(self, function: Callable[..., T], *args: object) -> list[Held[T]]:
        """Run tasks side by side. Each gets one item of every list among the arguments, and all the rest."""

    def fetch(self, held: Held[T]) -> T:
        """Wait for a value, and bring it to this process."""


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
