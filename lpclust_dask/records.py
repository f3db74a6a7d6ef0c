"""The type of a result as JSON holds it."""

from typing import Any, TypeAlias

Record: TypeAlias = dict[str, Any]
