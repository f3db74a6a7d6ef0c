"""Refuse a library that is too old, by name, before it can fail in some obscure way.

pip sees to this where it installs the package. It does not where a platform brings its own libraries or the
package is shipped as a zip file, so the bounds of pyproject.toml are repeated here. That file gives the
reasons, and a test keeps the two alike.
"""

import re
import sys
from functools import cache

from lpclust_dask.errors import InputError

OLDEST_PYTHON = "3.11"
OLDEST_DEPENDENCIES = {
    "beautifulsoup4": "4.13",
    "click": "8.1",
    "cloudpickle": "3.0",
    "dask": "2025.4",
    "fsspec": "2025.9",
    "matplotlib": "3.8",
    "numba": "0.61",
    "numpy": "1.26",
    "pyarrow": "15.0",
    "rich": "12.0",
    "s3fs": "2025.9",
    "scipy": "1.13",
    "threadpoolctl": "3.5",
}
OLDEST_EXTRAS = {
    "deltalake": "1.7",
    "faiss-cpu": "1.8",
    "h5py": "3.8",
    "pyiceberg": "0.11",
    "pyspark": "3.5",
    "scikit-learn": "1.6",
    "zarr": "3.0",
}


@cache
def check_dependencies() -> None:
    _refuse_older("Python", sys.version.split()[0], OLDEST_PYTHON)
    for library, oldest in OLDEST_DEPENDENCIES.items():
        _refuse_older(library, _installed_version(library), oldest)


def check_extra(library: str) -> None:
    _refuse_older(library, _installed_version(library), OLDEST_EXTRAS[library])


def install_command(extra_library: str) -> str:
    """Name the library itself, since this package is not on PyPI."""
    return f"pip install '{extra_library}>={OLDEST_EXTRAS[extra_library]}'"


def _installed_version(library: str) -> str:
    """A module that is loaded knows best, and a platform's own pyspark has no metadata."""
    from importlib import metadata  # which would slow --help

    loaded = getattr(sys.modules.get(library), "__dict__", {})  # click warns if it is asked for the attribute
    if "__version__" in loaded:
        return str(loaded["__version__"])
    try:
        return metadata.version(library) or ""
    except metadata.PackageNotFoundError:  # importing it will say so, if a job needs it
        return ""


def _refuse_older(name: str, found: str, oldest: str) -> None:
    """A build that does not know its version, such as 0+unknown, is let through."""
    if _release(found) and _release(found) < _release(oldest):
        raise InputError(f"{name} {found} is too old for lpclust-dask; install {name} {oldest} or later")


def _release(version: str) -> tuple[int, ...]:
    numbers = re.match(r"\d+(\.\d+)+", version)
    return tuple(map(int, numbers[0].split("."))) if numbers else ()
