"""How every hot loop is compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

from lpclust_dask.kernel_cache import KernelCache

_OPTIONS: dict[str, Any] = {
    "nogil": True,  # Dask supplies the threads; Numba's own pool can abort when called from two
    "fastmath": {"reassoc", "contract"},  # enough to vectorise a sum, and infinity keeps its meaning
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the code on disk where some folder can be written."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(AttributeError, OSError):  # without its source, a kernel is compiled in every process
        compiled._cache = KernelCache(function)
    return compiled


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, and inline it so that their loops vectorise."""
    options: dict[str, Any] = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)
