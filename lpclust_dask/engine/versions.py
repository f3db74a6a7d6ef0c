"""Every process of a job must have the same version of the package, or their results would not agree."""

from collections.abc import Callable


def version_probe() -> Callable[[], str]:
    """Return a function that tells the version where it runs, or "" if the package is absent."""

    def installed_version() -> str:  # a nested function is sent as code, so it runs without the package
        try:
            from lpclust_dask._version import __version__
        except ImportError:
            return ""
        return __version__

    return installed_version


def mismatch(ours: str, place: str, theirs: str) -> str:
    found = f"has version {theirs}" if theirs else "does not have it"
    return (
        f"this client has lpclust-dask version {ours}, but {place} {found}; "
        "pip install the same version everywhere on the cluster, and restart it"
    )
