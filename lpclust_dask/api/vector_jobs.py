"""What `deduplicate` and `index` share: they take rows as vectors, each named by an id."""

from collections.abc import Mapping

from lpclust_dask.api.saved import is_saved
from lpclust_dask.errors import InputError
from lpclust_dask.settings import Settings, refuse_unused
from lpclust_dask.sources.in_memory import is_spark

_UNUSED = "categorical", "weights", "normalize", "standardize", "sample", "checkpoint"


def vector_settings(
    function: str, data: object, options: Mapping[str, object], id: str | None, metric: str, seed: int
) -> Settings:
    refuse_unused(options, _UNUSED, function)
    if is_saved(data):
        raise InputError(f"`lp.{function}` needs the data itself, and not a summary of it")
    if is_spark(data):
        raise InputError(
            f"`lp.{function}` runs on Dask; write the Spark DataFrame as Parquet, and give its folder"
        )
    return Settings.of(options, id=id, standardize=False, metric=metric, seed=seed)
