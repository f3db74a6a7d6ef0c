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
_NEWEST_CHECKED_NUMBA = (0, 68)  # for `_load_without_compiler`, which uses its private names


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache the code on disk where some folder can be written.

    The cache notices changes to a kernel's own file only. After editing a helper that kernels in
    other files call, run `make clean`.
    """
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)
    if hasattr(compiled, "_cache") and numba.version_info.short <= _NEWEST_CHECKED_NUMBA:
        _load_without_compiler(compiled._cache)
    return compiled


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, and inline it so that their loops vectorise."""
    options: dict[str, Any] = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


def _load_without_compiler(cache: Any) -> None:
    """Numba imports its whole compiler before it reads its cache, which is a quarter of a short run.

    Cached code needs only the memory allocator. On a miss, compiling imports the rest as usual.
    """
    from numba.core.runtime import rtsys

    def load(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with cache._guard_against_spurious_io_errors():
            return cache._load_overload(signature, context)

    cache.load_overload = load
