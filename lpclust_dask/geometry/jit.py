"""How every hot loop is compiled."""

from collections.abc import Callable
from typing import Any

import numba

_OPTIONS: dict[str, Any] = {
    "nogil": True,  # Dask supplies the threads; Numba's own pool can abort when called from two
    "fastmath": {"reassoc", "contract"},  # enough to vectorise a sum, and infinity keeps its meaning
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache the code on disk where some folder can be written.

    The cache notices changes to a kernel's own file only. After editing a helper that kernels in
    other files call, run `make clean`.
    """
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, and inline it so that their loops vectorise."""
    options: dict[str, Any] = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)
