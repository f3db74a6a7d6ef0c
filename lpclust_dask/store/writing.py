"""What to find out about an output before a long job: can it be written, and what would it replace?"""

from __future__ import annotations

import errno
import os
import tempfile
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from lpclust_dask.errors import InputError
from lpclust_dask.store.access import StorageOptions, attempt, filesystem, is_local, is_s3, shown
from lpclust_dask.store.files import OpenFile, StoredFile, open_file, version_of

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem
    from s3fs import S3FileSystem


class OutputKind(NamedTuple):
    """An output replaces only a file of its own kind."""

    name: str
    endings: tuple[str, ...]
    recognises: Callable[[OpenFile], bool]


def refuse_losing(
    url: str, storage_options: StorageOptions, kind: OutputKind, option: str, may_replace: bool
) -> None:
    """Stop if the `option` names a file of another kind, or one that may not be replaced."""
    earlier = earlier_file(url, storage_options)
    if earlier is None:
        return
    with open_file(earlier, storage_options) as file:
        is_own = kind.recognises(file)
    if not is_own:
        raise InputError(
            f"{shown(url)} exists, and is not {kind.name} that lpclust wrote; "
            f"remove it, or give another {option}"
        )
    if not may_replace:
        raise InputError(
            f"{shown(url)} already holds {kind.name}; give another {option}, or add `overwrite=True`"
        )


def require_writable(url: str, storage_options: StorageOptions) -> None:
    """Try the write as far as it can go without changing the file. Permission bits tell too little."""
    fs, path = filesystem(url, storage_options)

    def probe() -> None:
        if is_local(url):
            _probe_disk(path)
        elif is_s3(fs):
            _probe_bucket(fs, path)
        else:
            _probe_store(fs, path)

    attempt(probe, url, storage_options, verb="write")


def refuse_replacing(outputs: Iterable[str], inputs: Iterable[str], storage_options: StorageOptions) -> None:
    if urls := among(outputs, inputs, storage_options):
        raise InputError(f"writing {shown(urls[0])} would overwrite the data; choose another output")


def among(outputs: Iterable[str], inputs: Iterable[str], storage_options: StorageOptions) -> list[str]:
    """Return the outputs that are inputs under any name, or lie in an input that is a folder."""
    places = {_place(url, storage_options): url for url in outputs}
    read = {_place(url, storage_options) for url in inputs} if places else set()
    return [
        url
        for place, url in places.items()
        if any(place[:depth] in read for depth in range(1, len(place) + 1))
    ]


def earlier_file(url: str, storage_options: StorageOptions) -> StoredFile | None:
    """Return the file whose content a write would destroy, as far as the store will tell."""
    fs, path = filesystem(url, storage_options)

    def look() -> StoredFile | None:
        try:
            details = fs.info(path)
        except (FileNotFoundError, PermissionError):  # S3 says "denied" of an absent key, unless one may list
            return None
        has_content = details["type"] == "file" and details["size"]
        return StoredFile(url, details["size"], version_of(details)) if has_content else None

    return attempt(look, url, storage_options)


def may_hold(source: str, url: str) -> bool:
    """Could the file at `url` be among those that a path, folder or glob stands for?"""
    if is_local(url) or is_local(source):  # a link can lead anywhere
        return is_local(url) and is_local(source) and os.path.exists(filesystem(url)[1])
    stem = source.partition("://")[2].rstrip("/")
    for wildcard in "*?[":
        stem = stem.partition(wildcard)[0]
    return url.partition("://")[2].startswith(stem)


def _place(url: str, storage_options: StorageOptions) -> tuple[str, ...]:
    fs, path = filesystem(url, storage_options)
    if is_local(url):
        return "", *os.path.realpath(path).split(os.sep)
    return type(fs).__name__, *path.split("/")


def _probe_disk(path: str) -> None:
    if os.path.isdir(path):
        raise OSError("it is a folder")
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device is written in place
        return
    with suppress(FileNotFoundError):
        os.stat(path)  # refuses a name that is too long, or that leads through a file
    folder = os.path.dirname(os.path.realpath(path))
    while not os.path.exists(folder):
        folder = os.path.dirname(folder)
    try:
        tempfile.NamedTemporaryFile(dir=folder, prefix=".").close()
    except FileNotFoundError:
        raise OSError(f"no file can be made in {folder}") from None


def _probe_bucket(fs: S3FileSystem, path: str) -> None:
    """An upload that is begun and dropped needs the right to write this very key, and leaves no object."""
    bucket, key, _ = fs.split_path(path)
    try:
        begun = fs.call_s3("create_multipart_upload", Bucket=bucket, Key=key)
    except OSError as error:
        if error.errno == errno.ENOSYS:  # a store without such uploads
            return
        raise
    upload = {"Bucket": bucket, "Key": key, "UploadId": begun["UploadId"]}
    try:
        fs.call_s3("upload_part", **upload, PartNumber=1, Body=b"0")
    finally:
        with suppress(OSError):
            fs.call_s3("abort_multipart_upload", **upload)


def _probe_store(fs: AbstractFileSystem, path: str) -> None:
    probe = f"{path.rpartition('/')[0]}/.{uuid.uuid4().hex}.tmp"
    fs.pipe_file(probe, b"")
    with suppress(OSError, NotImplementedError):
        fs.rm_file(probe)
