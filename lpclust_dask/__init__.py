"""The clustering cost of a large dataset for every k, with error bounds, in one pass.

The names in `__all__` are the public interface, with `Clusterer`, which needs scikit-learn.
Every submodule is private.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from lpclust_dask import requirements
from lpclust_dask._version import __version__
from lpclust_dask.errors import ClusterError, InputError

if TYPE_CHECKING:
    from lpclust_dask.api import (
        Assignment,
        Curve,
        MedianSketch,
        Medoid,
        Model,
        Stream,
        Summary,
        assign,
        deduplicate,
        elbow,
        index,
        load,
        median_sketch,
        medoid,
        select,
        summarize,
    )
    from lpclust_dask.api.estimator import Clusterer as Clusterer

__all__ = [
    "Assignment",
    "ClusterError",
    "Curve",
    "InputError",
    "MedianSketch",
    "Medoid",
    "Model",
    "Stream",
    "Summary",
    "__version__",
    "assign",
    "deduplicate",
    "elbow",
    "index",
    "load",
    "median_sketch",
    "medoid",
    "select",
    "summarize",
]


def __getattr__(name: str) -> object:
    """Import NumPy and Numba on first use, so that `lpclust --help` does not wait for them."""
    if name not in (*__all__, "Clusterer"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    requirements.check_dependencies()
    if name != "Clusterer":
        return getattr(import_module("lpclust_dask.api"), name)
    if not find_spec("sklearn"):
        command = requirements.install_command("scikit-learn")
        raise ImportError(f"Clusterer needs the sklearn extra: {command}")
    requirements.check_extra("scikit-learn")
    return import_module("lpclust_dask.api.estimator").Clusterer


def __dir__() -> list[str]:
    return [*__all__, "Clusterer"] if find_spec("sklearn") else list(__all__)
