"""Every process of a job must have the same version of the package, and libraries that it can work with."""

import pickle
from collections.abc import Callable

from lpclust_dask._version import __version__

MISMATCH = (
    "this client has lpclust-dask version {ours}, but {place} {found}; "
    "pip install the same version everywhere on the cluster, and restart it"
)
LACK = "{place} has lpclust-dask but cannot import {module}; install or ship its dependencies too"
PLACE = "a worker"  # the caller of a probe may know a better name


def probe(pickled: bytes, place: str = PLACE) -> Callable[[], str | None]:
    """Return a function that says why the place where it runs cannot load the pickle, or None if it can."""

    def fault() -> str | None:  # a nested function is sent as code, so it runs without the package
        try:
            from lpclust_dask._version import __version__ as theirs  # of the place where this runs
        except ImportError:
            return MISMATCH.format(ours=__version__, place=place, found="does not have it")
        if theirs != __version__:
            return MISMATCH.format(ours=__version__, place=place, found=f"has version {theirs}")
        try:
            from lpclust_dask.requirements import check_dependencies

            check_dependencies()
            pickle.loads(pickled)
        except ValueError as error:  # to name InputError here would need the package
            return f"on {place}, {error}"
        except ImportError as error:
            return LACK.format(place=place, module=error.name or f"a module ({error})")
        return None

    return fault
