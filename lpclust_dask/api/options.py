"""The keyword options that every function shares: how to read the data, and where to run."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict

log = logging.getLogger("lpclust_dask")


class Options(TypedDict, total=False):
    """docs/python.md describes each. None always means the default."""

    columns: Sequence[str] | str | None
    exclude: Sequence[str] | str | None
    weights: Any  # a column's name, or a weight for each row of an array or frame
    missing: str | None
    normalize: bool | None
    standardize: bool | None
    format: str | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    header: bool | None
    piece_bytes: int | None
    storage_options: Mapping[str, Any] | None
    scheduler: Any
    timeout: float | None
    checkpoint: str | os.PathLike[str] | None
    progress: Callable[[str, int, int, int], None] | None


RUNNING = frozenset({"storage_options", "scheduler", "timeout", "progress"})


def given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}
