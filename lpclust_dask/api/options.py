"""The keyword options that every function shares: how to read the data, and where to run."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypedDict

from lpclust_dask.store.access import StorageOptions

Keywords: TypeAlias = dict[str, Any]  # on their way to the function that checks them

log = logging.getLogger("lpclust_dask")


class Options(TypedDict, total=False):
    """The docstring of `elbow` describes each. None always means the default."""

    columns: Sequence[str] | str | None
    exclude: Sequence[str] | str | None
    categorical: Sequence[str] | str | None
    weights: object  # a column's name, or a weight for each row of an array or frame
    missing: str | None
    na_values: Sequence[float | str] | float | str | None
    normalize: bool | None
    standardize: bool | None
    format: str | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    header: bool | None
    piece_bytes: int | None
    sample: float | None
    storage_options: StorageOptions
    scheduler: object  # a name, an address, a scheduler file, a Client or a cluster
    timeout: float | None
    checkpoint: str | os.PathLike[str] | None
    progress: Callable[[str, int, int, int], None] | None


RUNNING = frozenset({"storage_options", "scheduler", "timeout", "progress"})


def given(**values: object) -> Keywords:
    return {name: value for name, value in values.items() if value is not None}
