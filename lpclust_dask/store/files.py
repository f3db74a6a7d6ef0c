"""One stored file: what the plan recorded about it, and reads that insist it is still that file."""

from __future__ import annotations

import io
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from lpclust_dask.store.access import StorageOptions, attempt, changed, filesystem, is_local, is_s3, shown

SMALL_FILE = 8 << 20  # up to here, one request for everything beats several for parts
BRIDGED_GAP = 8 << 10
POOLED_BYTES = 128 << 10  # from here on, a Dask worker's malloc maps fresh pages; Arrow's pool reuses them
_STAMPS = "ETag", "etag", "mtime", "LastModified", "last_modified", "Last-Modified"


class StoredFile(NamedTuple):
    url: str
    size: int
    version: str

    @property
    def base_name(self) -> str:
        return shown(self.url).rpartition("/")[2]


def version_of(info: Mapping[str, Any]) -> str:
    """Return what tells one state of a file from the next, given fsspec's details of it."""
    return str(next(filter(None, map(info.get, _STAMPS)), "")).strip('"')


@contextmanager
def open_file(stored: StoredFile, storage_options: StorageOptions) -> Iterator[OpenFile]:
    fs, path = filesystem(stored.url, storage_options)

    def verify(info: Mapping[str, Any]) -> None:
        if (info["size"], version_of(info)) != (stored.size, stored.version):
            raise changed(stored.url)

    def verify_again() -> None:
        verify(attempt(lambda: fs.info(path), stored.url, storage_options))

    # Without "none", s3fs reads 50 MiB ahead of every request.
    with attempt(lambda: fs.open(path, "rb", cache_type="none"), stored.url, storage_options) as handle:
        guarded = is_s3(fs)  # s3fs makes each read conditional on the ETag that it opened
        if guarded:
            verify(handle.details)
        else:
            verify_again()
        yield OpenFile(stored, handle, storage_options)
        if not guarded:
            verify_again()


class OpenFile:
    """Byte ranges of a file, from the store or from ranges fetched ahead."""

    def __init__(self, stored: StoredFile, handle: Any, storage_options: StorageOptions) -> None:
        self.name, self.size, self.remote = shown(stored.url), stored.size, not is_local(stored.url)
        self.base_name = stored.base_name
        self._stored, self._handle, self._storage_options = stored, handle, storage_options
        self._held: list[tuple[int, memoryview]] = []

    def read(self, start: int, stop: int) -> memoryview:
        """Return a range, cut short at the end of the file."""
        stop = min(stop, self.size)
        if not 0 <= start < stop:
            return memoryview(b"")
        held = self._from_memory(start, stop)
        if held is not None:
            return held
        content = attempt(lambda: self._fetch(start, stop), self._stored.url, self._storage_options)
        if len(content) != stop - start:
            raise changed(self._stored.url)
        return memoryview(content)

    def hold(self, ranges: Iterable[tuple[int, int]]) -> None:
        """Fetch ranges in as few requests as possible, in place of those held before."""
        if self._from_memory(0, self.size) is not None:
            return
        merged: list[list[int]] = []
        for start, stop in sorted(ranges):
            if merged and start <= merged[-1][1] + BRIDGED_GAP:
                merged[-1][1] = max(merged[-1][1], stop)
            else:
                merged.append([start, stop])
        self._held = []
        self._held = [(start, self.read(start, stop)) for start, stop in merged]

    def stream(self) -> Any:
        """Return a new unbuffered file object, for libraries that want one."""
        return _Cursor(self)

    def arrow_stream(self) -> Any:
        """Return a file object whose reads are views. pyarrow accepts those, which saves a copy."""
        return _ArrowCursor(self)

    def _fetch(self, start: int, stop: int) -> bytes | memoryview:
        self._handle.seek(start)
        if self.remote or stop - start < POOLED_BYTES:
            return self._handle.read(stop - start)
        import pyarrow as pa

        buffer = memoryview(pa.allocate_buffer(stop - start)).cast("B")
        return buffer[: self._handle.readinto(buffer)].toreadonly()

    def _from_memory(self, start: int, stop: int) -> memoryview | None:
        index = bisect_right(self._held, start, key=lambda held: held[0])
        if not index:
            return None
        low, content = self._held[index - 1]
        return content[start - low : stop - low] if stop <= low + len(content) else None


class _Cursor(io.RawIOBase):
    def __init__(self, file: OpenFile) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, self._file.size)[whence], 0)
        return self._position

    def read_buffer(self, size: int = -1) -> memoryview:
        """Read without a copy. pyarrow looks for a method of this name."""
        content = self._file.read(self._position, self._file.size if size < 0 else self._position + size)
        self._position += len(content)
        return content

    def read(self, size: int = -1) -> Any:
        content = self.read_buffer(size)
        fetched = content.obj
        return fetched if isinstance(fetched, bytes) and len(fetched) == len(content) else bytes(content)

    def readinto(self, buffer: Any) -> int:
        content = self.read_buffer(len(buffer))
        buffer[: len(content)] = content
        return len(content)


class _ArrowCursor(_Cursor):
    read = _Cursor.read_buffer
