"""Compiled kernels on disk, in place of Numba's own cache.

That one watches only a kernel's own source file, cannot read a folder that it cannot write, and mixes up
its index when two processes save at once. Here each compiled signature is one file, named by a hash.

This needs Numba's private names. With a release that they were not checked on, kernels get Numba's own cache.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numba

from lpclust_dask.errors import InputError

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.compiler import CompileResult
    from numba.core.types import Type

OLDEST_CHECKED_NUMBA = (0, 61)
NEWEST_CHECKED_NUMBA = (0, 68)
NUMBA_IS_CHECKED = OLDEST_CHECKED_NUMBA <= numba.version_info.short <= NEWEST_CHECKED_NUMBA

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


class KernelCache:
    """What a Numba dispatcher asks before it compiles. An entry that cannot be used is a miss."""

    cache_path = None  # for the dispatcher's `stats`

    def __init__(self, module: str, function: str, code: str) -> None:
        self._name = f"{module.rpartition('.')[2]}.{function}"
        self._code = code

    def load_overload(self, signature: Sequence[Type], context: BaseContext) -> CompileResult | None:
        for folder in folders():
            with _warning_of_failure("load"):
                path = folder / self._file_name(signature, context)
                if os.access(path, os.R_OK):
                    return _rebuilt(path.read_bytes(), context)
        return None

    def save_overload(self, signature: Sequence[Type], compiled: CompileResult) -> None:
        with _warning_of_failure("save"):
            # Dynamic globals are addresses in this process.
            if compiled.library.has_dynamic_globals:  # type: ignore[attr-defined]
                return
            name = self._file_name(signature, compiled.target_context)  # type: ignore[attr-defined]
            content = numba.core.serialize.dumps(compiled._reduce())
            for folder in folders():
                with suppress(OSError):
                    _write(folder / name, content)
                    return

    def flush(self) -> None:
        """The dispatcher's `recompile` calls this. No entry goes stale, since its name hashes the code."""

    def _file_name(self, signature: Sequence[Type], context: BaseContext) -> str:
        processor = context.codegen().magic_tuple()  # type: ignore[attr-defined]
        machine = processor, numba.__version__, sys.implementation.cache_tag
        key = hashlib.sha256(repr((self._code, list(map(str, signature)), machine)).encode())
        return f"{self._name}-{key.hexdigest()[:24]}.nbc"


@contextmanager
def _warning_of_failure(verb: str) -> Iterator[None]:
    """A damaged file or a change in Numba can raise anything. The job goes on, but more slowly."""
    try:
        yield
    except Exception as error:
        warnings.warn(f"lpclust cannot {verb} a compiled kernel: {error!r}", RuntimeWarning, stacklevel=1)


def _rebuilt(content: bytes, context: BaseContext) -> CompileResult:
    # Private names, which an unchecked Numba may lack.
    from numba.core.compiler import CompileResult
    from numba.core.runtime import rtsys

    # Cached code needs only the allocator. `context.refresh` would import the whole compiler, which is a
    # quarter of a short run.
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
def fingerprint(module: str) -> str | None:
    """Hash the code that a module's kernels can reach. None means that some of it cannot be read."""
    sources: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        found = sys.modules.get(name)
        if found is None or name in sources or hasattr(found, "__path__"):
            continue
        source = _source(found)
        if source is None:
            return None
        sources[name] = source
        waiting += _imported_names(source)
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()


def _source(module: ModuleType) -> bytes | None:
    """Ask the module's loader, since the package may be in a zip file."""
    loader = module.__loader__
    path = getattr(module, "__file__", None)
    if path and loader and hasattr(loader, "get_data"):
        with suppress(OSError):
            return loader.get_data(path)
    return None


def _imported_names(source: bytes) -> Iterator[str]:
    """Yield the full name of all that the source imports from this package. Some are modules."""
    for parent, names in _OWN_IMPORTS.findall(source):
        yield parent.decode()
        for name in re.findall(rb"\w+", names):
            yield f"{parent.decode()}.{name.decode()}"
