"""How every hot loop is compiled."""

import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba

_OPTIONS: dict[str, Any] = {
    "nogil": True,  # Dask supplies the threads; Numba's own pool can abort when called from two
    "fastmath": {"reassoc", "contract"},  # enough to vectorise a sum, and infinity keeps its meaning
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_NEWEST_CHECKED_NUMBA = (0, 68)  # for loading without the compiler
_OWN_IMPORTS = re.compile(rb"^from (lpclust_dask[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache the code on disk where some folder can be written."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
        _guard(compiled._cache, _fingerprint(function.__module__))
    except (RuntimeError, AttributeError, TypeError, OSError):  # no folder, or Numba's insides have changed
        return numba.njit(**_OPTIONS)(function)
    return compiled


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, and inline it so that their loops vectorise."""
    options: dict[str, Any] = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


@cache
def _fingerprint(module: str) -> str:
    """Hash the code that a kernel can reach. Numba watches the kernel's own file only."""
    sources, waiting = {}, [module]
    while waiting:
        found: Any = sys.modules.get(name := waiting.pop())
        if found and name not in sources and not hasattr(found, "__path__"):
            sources[name] = found.__loader__.get_data(found.__file__)
            for parent, names in _OWN_IMPORTS.findall(sources[name]):
                waiting += [b".".join([parent, one]).decode() for one in re.findall(rb"\w+", names)]
                waiting.append(parent.decode())
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()[:16]


def _guard(store: Any, fingerprint: str) -> None:
    """Name a kernel's cache files after its code, and treat an entry that cannot be used as a miss."""
    from numba.core.runtime import rtsys

    files = type(store._cache_file)
    store._cache_file = files(store._cache_path, f"{store._impl.filename_base}-{fingerprint}", fingerprint)
    load_in_full, save_or_fail = store.load_overload, store.save_overload

    def load(signature: Any, context: Any) -> Any:
        try:
            if numba.version_info.short > _NEWEST_CHECKED_NUMBA:
                found = load_in_full(signature, context)
            else:
                # Numba imports its whole compiler first, which is a quarter of a short run. Cached code
                # needs only the memory allocator.
                rtsys.initialize(context)
                found = store._load_overload(signature, context)
        except Exception:  # a cut or empty file can raise anything while it is unpickled
            with suppress(OSError):
                store.flush()
            return None
        # Two processes that save at once can leave one signature's code under another's name.
        return found if found and found.signature.args == tuple(signature) else None

    def save(signature: Any, code: Any) -> None:
        with suppress(Exception):
            save_or_fail(signature, code)

    store.load_overload, store.save_overload = load, save
