"""Compiled kernels on disk, in place of Numba's own cache.

That one watches only a kernel's own source file, cannot read a folder that it cannot write, and mixes up
its index when two processes save at once. Here each compiled signature is one file, named by a hash.
"""

import hashlib
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import NullCache

from lpclust_dask.errors import InputError

NEWEST_CHECKED_NUMBA = (0, 68)  # for loading without the compiler

_OWN_IMPORTS = re.compile(rb"^from (lpclust_dask[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def folders() -> list[Path]:
    """Kernels are looked for in all of these, and saved in the first that can be written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "lpclust")]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    own = Path(__file__).parent / "__pycache__" / "kernels"
    return [own, Path(home, "lpclust")] if os.path.isabs(home) else [own]


def writable_folder() -> Path:
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    raise InputError(f"cannot write {folders()[0]}; set NUMBA_CACHE_DIR to a folder that can be written")


class KernelCache(NullCache):
    """What a Numba dispatcher asks before it compiles. An entry that cannot be used is a miss."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._code = _fingerprint(function.__module__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in folders():
            with suppress(Exception):  # a cut or empty file can raise anything while it is unpickled
                return _rebuilt((folder / self._file_name(signature, context)).read_bytes(), context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        for folder in folders():
            with suppress(Exception):
                if not compiled.library.has_dynamic_globals:  # which are addresses in this process
                    content = numba.core.serialize.dumps(compiled._reduce())
                    _write(folder / self._file_name(signature, compiled.target_context), content)
                return

    def _file_name(self, signature: Any, context: Any) -> str:
        machine = context.codegen().magic_tuple(), numba.__version__, sys.implementation.cache_tag
        key = hashlib.sha256(repr((self._code, list(map(str, signature)), machine)).encode())
        return f"{self._name}-{key.hexdigest()[:24]}.nbc"


def _rebuilt(content: bytes, context: Any) -> Any:
    from numba.core.compiler import CompileResult
    from numba.core.runtime import rtsys

    if numba.version_info.short > NEWEST_CHECKED_NUMBA:
        context.refresh()
    else:  # that imports the whole compiler, a quarter of a short run; cached code needs only the allocator
        rtsys.initialize(context)
    return CompileResult._rebuild(context, *pickle.loads(content))


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{os.urandom(8).hex()}.tmp")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@cache
def _fingerprint(module: str) -> str:
    """Hash the code that a module's kernels can reach."""
    sources, waiting = {}, [module]
    while waiting:
        found: Any = sys.modules.get(name := waiting.pop())
        if found and name not in sources and not hasattr(found, "__path__"):
            sources[name] = found.__loader__.get_data(found.__file__)
            for parent, names in _OWN_IMPORTS.findall(sources[name]):
                waiting += [b".".join([parent, one]).decode() for one in re.findall(rb"\w+", names)]
                waiting.append(parent.decode())
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()
