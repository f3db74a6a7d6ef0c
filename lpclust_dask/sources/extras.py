"""Libraries that few users need."""

from importlib import import_module
from types import ModuleType

from lpclust_dask.errors import InputError
from lpclust_dask.requirements import check_extra, install_command


def require(module: str, extra: str, task: str, library: str | None = None) -> ModuleType:
    """Import a module, or say how to install its library, which by default has the same name."""
    library = library or module
    check_extra(library)
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"{task} needs the {extra} extra: {install_command(library)}") from None
