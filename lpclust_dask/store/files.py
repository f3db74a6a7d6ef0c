"""One stored file: what the plan recorded about it, and reads that insist it is still that file.

fsspec and pyarrow are imported late, since a job on an array needs neither.
"""

from __future__ import annotations

import io
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from lpclust_dask.store.access import (
    StorageOptions,
    attempt,
    changed,
    filesystem,
    http_status,
    is_local,
    is_s3,
    shown,
)
from lpclust_dask.store.ahead import Range, ReadAhead
from lpclust_dask.store.urls import base_name

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer
    from fsspec import AbstractFileSystem
    from fsspec.spec import AbstractBufferedFile
    from s3fs import S3FileSystem

Details: TypeAlias = Mapping[str, Any]  # what a store says of a file or a folder, in its own terms

POOLED_BYTES = 128 << 10  # from here on, a Dask worker's malloc maps fresh pages; Arrow's pool reuses them
_STAMPS = "ETag", "etag", "mtime", "LastModified", "last_modified", "Last-Modified"


class StoredFile(NamedTuple):
    url: str
    size: int
    version: str

    @property
    def base_name(self) -> str:
        return base_name(self.url)


def version_of(info: Details) -> str:
    """Return what tells one state of a file from the next, given fsspec's details of it."""
    for name in _STAMPS:
        if stamp := info.get(name):
            return str(stamp).strip('"')
    return ""


@contextmanager
def open_file(stored: StoredFile, storage_options: StorageOptions) -> Iterator[OpenFile]:
    """Opening waits for nothing: the store is first asked by a read."""
    from fsspec.asyn import sync

    fs, path = filesystem(stored.url, storage_options)
    if is_s3(fs) and stored.size:
        fetch = partial(sync, fs.loop, _get_object, fs, path, stored)
        with closing(OpenFile(stored, fetch, storage_options)) as file:
            yield file
        return
    with closing(_Handle(fs, path, stored)) as handle:
        with closing(OpenFile(stored, handle.fetch, storage_options)) as file:
            yield file
        attempt(handle.verify, stored.url, storage_options)


class OpenFile:
    """Byte ranges of a file, from the store or from ranges fetched ahead."""

    def __init__(
        self,
        stored: StoredFile,
        fetch: Callable[[int, int], bytes | memoryview],
        storage_options: StorageOptions,
    ) -> None:
        self.name = shown(stored.url)
        self.size = stored.size
        self.remote = not is_local(stored.url)
        self.base_name = stored.base_name
        self._url = stored.url
        self._fetch_once = fetch
        self._storage_options = storage_options
        self._ahead: ReadAhead | None = None

    def read(self, start: int, stop: int) -> memoryview:
        """Return a range, cut short at the end of the file."""
        stop = min(stop, self.size)
        if not 0 <= start < stop:
            return memoryview(b"")
        if self._ahead and self._ahead.covers(start, stop):
            return self._ahead.read(start, stop)
        return self._fetch(start, stop)

    def expect(self, ranges: Iterable[Range]) -> None:
        """Say which ranges will be read next, in place of those named before. A store is asked at once."""
        if not self.remote:
            return
        inside = [(max(start, 0), min(stop, self.size)) for start, stop in ranges]
        if self._ahead and all(self._ahead.covers(start, stop) for start, stop in inside if start < stop):
            return
        self.close()
        self._ahead = ReadAhead(self._fetch, inside)

    def stream(self) -> Any:
        """Return a new unbuffered file object, for libraries that want one."""
        return _Cursor(self)

    def arrow_stream(self) -> io.RawIOBase:
        """Return a file object whose reads are views. pyarrow accepts those, which saves a copy."""
        return _ArrowCursor(self)

    def close(self) -> None:
        if self._ahead:
            self._ahead.close()
        self._ahead = None

    def _fetch(self, start: int, stop: int) -> memoryview:
        content = attempt(partial(self._fetch_once, start, stop), self._url, self._storage_options)
        if len(content) != stop - start:
            raise changed(self._url)
        return memoryview(content)


async def _get_object(fs: S3FileSystem, path: str, stored: StoredFile, start: int, stop: int) -> bytes:
    """Each answer says which object it came from. A file of s3fs would spend a round trip on asking first."""
    bucket, key, version = fs.split_path(path)
    request = {"Bucket": bucket, "Key": key, "Range": f"bytes={start}-{stop - 1}", **fs.req_kw}
    if version:
        request["VersionId"] = version
    try:
        answer = await fs._call_s3("get_object", **request)
    except OSError as error:
        if http_status(error) == 416:  # the object now ends before the range
            raise changed(stored.url) from None
        raise
    with closing(answer["Body"]) as body:
        size = str(answer.get("ContentRange") or answer["ContentLength"]).rpartition("/")[2]
        if size != str(stored.size) or (stored.version and version_of(answer) != stored.version):
            raise changed(stored.url)
        return await body.read()


class _Handle:
    """A file of fsspec's, which is opened by the first read. Threads take turns at it."""

    def __init__(self, fs: AbstractFileSystem, path: str, stored: StoredFile) -> None:
        self._fs = fs
        self._path = path
        self._stored = stored
        self._lock = threading.Lock()
        self._closing = ExitStack()
        self._file: AbstractBufferedFile | None = None

    def verify(self) -> None:
        info = self._fs.info(self._path)
        if (info["size"], version_of(info)) != (self._stored.size, self._stored.version):
            raise changed(self._stored.url)

    def fetch(self, start: int, stop: int) -> bytes | memoryview:
        with self._lock:
            if self._file is None:  # without "none", fsspec reads far beyond every request
                file = self._closing.enter_context(self._fs.open(self._path, "rb", cache_type="none"))
                self.verify()
                self._file = file
            self._file.seek(start)
            if stop - start < POOLED_BYTES or not is_local(self._stored.url):
                return self._file.read(stop - start)
            import pyarrow as pa

            buffer = memoryview(pa.allocate_buffer(stop - start)).cast("B")
            return buffer[: self._file.readinto(buffer)].toreadonly()

    def close(self) -> None:
        self._closing.close()


class _Cursor(io.RawIOBase):
    def __init__(self, file: OpenFile) -> None:
        self._file = file
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        starts = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._file.size}
        self._position = max(starts[whence] + offset, 0)
        return self._position

    def read_buffer(self, size: int = -1) -> memoryview:
        """Read without a copy. pyarrow looks for a method of this name."""
        content = self._file.read(self._position, self._file.size if size < 0 else self._position + size)
        self._position += len(content)
        return content

    def read(self, size: int = -1) -> bytes:
        content = self.read_buffer(size)
        fetched = content.obj
        return fetched if isinstance(fetched, bytes) and len(fetched) == len(content) else bytes(content)

    def readinto(self, buffer: WriteableBuffer) -> int:
        target = memoryview(buffer)
        content = self.read_buffer(len(target))
        target[: len(content)] = content
        return len(content)


class _ArrowCursor(_Cursor):
    read = _Cursor.read_buffer  # type: ignore[assignment]
