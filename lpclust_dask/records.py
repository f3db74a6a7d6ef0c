"""Values as JSON holds them."""

from typing import Any, TypeAlias

Record: TypeAlias = dict[str, Any]


def nests_deeper(record: Record, levels: int) -> bool:
    """Are there more levels of objects and lists than these? The record itself is the first."""
    level: list[Record | list[object]] = [record]
    for _ in range(levels):
        inside = (one.values() if isinstance(one, dict) else one for one in level)
        level = [value for values in inside for value in values if isinstance(value, dict | list)]
    return bool(level)
