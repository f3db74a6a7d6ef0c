"""How every hot loop is compiled."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numba
from numba.core.cpu import CPUTargetOptions

from lpclust_dask.kernel_cache import NUMBA_IS_CHECKED, KernelCache, fingerprint

P = ParamSpec("P")
R = TypeVar("R")
JitOptions: TypeAlias = Any  # Numba's own type for them leaves out those that it does not document

# A wrapper that nothing calls takes time to compile. These two options are not documented.
NO_C_WRAPPER: JitOptions = {"no_cfunc_wrapper": True} if NUMBA_IS_CHECKED else {}
_NO_PYTHON_WRAPPER: JitOptions = {"no_cpython_wrapper": True} if NUMBA_IS_CHECKED else {}
# Counting references would treble the time of a search among few centres, so any Numba that can stop it does.
_NO_COUNTING: JitOptions = {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}

_OPTIONS: JitOptions = {
    "nogil": True,  # Dask supplies the threads; Numba's own pool can abort when called from two
    "fastmath": {"reassoc", "contract"},  # enough to vectorise a sum, and infinity keeps its meaning
    "error_model": "numpy",
    **NO_C_WRAPPER,
}


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile on first use, and keep the code on disk where some folder can be written."""
    return _cached(function, _OPTIONS)


def lean_kernel(function: Callable[P, R]) -> Callable[P, R]:
    """A kernel that allocates nothing. It counts no references, so its slices and calls are free."""
    return _cached(function, _OPTIONS | _NO_COUNTING)


def _cached(function: Callable[P, R], options: JitOptions) -> Callable[P, R]:
    if not NUMBA_IS_CHECKED:
        return _with_numbas_cache(function, options)
    compiled = numba.njit(**options)(function)
    if code := fingerprint(function.__module__):
        cache = KernelCache(function.__module__, function.__name__, code)
        compiled._cache = cache  # type: ignore[attr-defined]
    return compiled


def _with_numbas_cache(function: Callable[P, R], options: JitOptions) -> Callable[P, R]:
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # it has no source file, or no folder to write to
        return numba.njit(**options)(function)


def helper(function: Callable[..., R]) -> Callable[..., R]:
    """Compile a function that only kernels call, and inline it so that their loops vectorise.

    Its arguments are not checked by mypy, since kernels pass NumPy's integers for `int`.
    """
    return numba.njit(forceinline=True, **_OPTIONS, **_NO_PYTHON_WRAPPER)(function)
