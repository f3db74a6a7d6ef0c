"""Local disks and object stores through fsspec, with retries and messages that hold no secrets.

fsspec is imported late: it takes 60 ms, and `lpclust --help` imports this module.
"""

from __future__ import annotations

import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from stat import S_ISREG
from typing import IO, TYPE_CHECKING, Any, TypeAlias, TypeVar

from lpclust_dask.errors import InputError
from lpclust_dask.store import disk
from lpclust_dask.store.audience import ANYONE, Audience

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

T = TypeVar("T")
Location: TypeAlias = "str | os.PathLike[str]"
Settings: TypeAlias = Mapping[str, Any]  # keywords for fsspec, which differ from store to store
StorageOptions: TypeAlias = Settings | None

RETRY_WAITS = (0.25, 0.5, 1.0, 2.0)
RETRY_SECONDS = 30  # no new attempt starts after this long
S3_CONNECTIONS = 64  # for all threads of a process, each of which has several requests under way
UPLOAD_BYTES = 16 << 20  # in one request, and in memory

# A secret key may hold slashes; a host with a port has no login; and Azure's container@account is none.
_CREDENTIALS_IN_URL = re.compile(r"(?<=://)(?:[^/@\s:]*:(?!\d+/|:)\S*@|[^/@\s]*@(?![\w-]+\.(?:dfs|blob)\.))")
_QUERY = re.compile(r"(https?://[^\s?]*)\?[^\s'\"]*|\?[^\s'\"/]*=[^\s'\"]*")  # a lone ? is a wildcard
_SECRET_OPTION = re.compile("key|secret|token|pass|credential|auth", re.IGNORECASE)
_NETWORK_ERROR = re.compile(
    "Connect|Timeout|Payload|Incomplete|HTTPClient|ResponseParser|ServiceRequest|ServiceResponse"
)
_TRANSIENT_S3_CODES = "RequestTimeout", "InternalError", "SlowDown"  # which may come with a 400 or a 200


def shown(url: Location) -> str:
    """Return the URL without its user, password and query."""
    text = os.fspath(url)
    return _without_secrets(text) if "://" in text else text


def is_local(url: str) -> bool:
    return "://" not in url or url.startswith(("file://", "local://"))


def is_s3(fs: AbstractFileSystem) -> bool:
    return hasattr(fs, "call_s3")


def bucket_and_prefix(fs: AbstractFileSystem, folder: str) -> tuple[str, str]:
    """Split the path of a folder on S3. An access point's ARN stands for a bucket, and holds a slash."""
    bucket, key, _ = fs.split_path(folder)
    return bucket, f"{key}/" if key else ""


def filesystem(url: Location, storage_options: StorageOptions = None) -> tuple[AbstractFileSystem, str]:
    """Return the file system of a URL and the path on it."""
    import fsspec

    url = os.fspath(url)
    if is_local(url):
        local = fsspec.filesystem("file")
        return local, local._strip_protocol(url)
    try:
        return fsspec.core.url_to_fs(url, **store_settings(url, storage_options))
    except (ImportError, OSError, TypeError, ValueError) as error:
        raise InputError(f"cannot open {shown(url)}: {one_line(error, url, storage_options)}") from None


def store_settings(url: str, storage_options: StorageOptions) -> Settings:
    """Add our defaults to the user's. Listings are never cached, since workers outlive jobs."""
    settings = {**(storage_options or {}), "use_listings_cache": False}
    if url.startswith(("s3://", "s3a://")):
        from fsspec.config import conf

        # A cached client holds the keys that it first found, and fsspec caches one for each set of settings.
        # So this setting, which has no effect without a cache of listings, changes when the keys do.
        settings["listings_expiry_time"] = hash(tuple(_credential_sources()))
        # botocore's retries multiply with those of s3fs and ours, into minutes of silence.
        merged = {"retries": {"total_max_attempts": 2}, "max_pool_connections": S3_CONNECTIONS}
        for source in conf.get("s3", {}), conf.get("s3a", {}), settings:  # ours would hide fsspec's own
            if isinstance(source.get("config_kwargs"), Mapping):
                merged |= source["config_kwargs"]
        settings["config_kwargs"] = merged
    elif "::s3://" in url:  # fsspec gives a later link of a chain the settings under its name
        settings["s3"] = store_settings("s3://", settings.get("s3"))
    return settings


def _credential_sources() -> Iterator[object]:
    for name in list(os.environ):
        if name.startswith("AWS_"):
            yield name, os.environ.get(name)
    for variable, name in ("AWS_SHARED_CREDENTIALS_FILE", "credentials"), ("AWS_CONFIG_FILE", "config"):
        with suppress(OSError):
            status = os.stat(os.path.expanduser(os.environ.get(variable, f"~/.aws/{name}")))
            modified = status.st_mtime_ns if S_ISREG(status.st_mode) else 0  # /dev/null's time may move
            yield status.st_ino, status.st_size, modified


def read_bytes(
    url: Location, storage_options: StorageOptions = None, start: int | None = None, stop: int | None = None
) -> bytes:
    """Return the whole of a small file, or a range of any."""
    fs, path = filesystem(url, storage_options)
    return attempt(lambda: fs.cat_file(path, start=start, end=stop), url, storage_options)
    return attempt(lambda: fs.cat_file(path), url, storage_options)


def write_bytes(
    url: Location, content: bytes, storage_options: StorageOptions = None, audience: Audience = ANYONE
) -> None:
    """Write a file so that a reader sees all of it or none. On a disk, only the audience may read it."""
    fs, path = filesystem(url, storage_options)

    def write() -> None:
        if is_local(os.fspath(url)):
            with disk.folders_for(path), disk.replacing(path, audience) as file:
                file.write(content)
        else:
            fs.pipe_file(path, content)

    attempt(write, url, storage_options, verb="write")


@contextmanager
def folders_for(url: str) -> Iterator[None]:
    """Make the folders that a file needs, and leave none of them empty. A store has no folders."""
    with ExitStack() as made:
        if is_local(url):
            path = filesystem(url)[1]
            attempt(lambda: made.enter_context(disk.folders_for(path)), url, None, verb="write")
        yield


@contextmanager
def writing(
    url: str, storage_options: StorageOptions, audience: Audience, like: str | None = None, lasts: bool = True
) -> Iterator[IO[bytes]]:
    """Yield a file of any size. On a disk its folder must exist, and it gets the access of the file `like`.

    A large file for a store waits in the temporary folder, so that a failed upload can be repeated.
    """
    fs, path = filesystem(url, storage_options)

    def upload(file: IO[bytes], size: int) -> None:
        file.seek(0)
        if size <= UPLOAD_BYTES:
            fs.pipe_file(path, file.read())
            return
        with fs.open(path, "wb", block_size=UPLOAD_BYTES) as target:
            shutil.copyfileobj(file, target, UPLOAD_BYTES)

    try:
        if is_local(url):
            with disk.replacing(path, audience, like, lasts) as file:
                yield file
        else:
            with tempfile.SpooledTemporaryFile(UPLOAD_BYTES) as spool:
                yield spool
                size = spool.tell()
                attempt(lambda: upload(spool, size), url, storage_options, verb="write")
    except OSError as error:
        where = "" if is_local(url) else " by way of the temporary folder (TMPDIR)"
        reason = _reason(error, False, one_line(error))
        raise InputError(f"cannot write {shown(url)}{where}: {reason}") from None


def attempt(action: Callable[[], T], url: Location, storage_options: StorageOptions, verb: str = "read") -> T:
    """Run one repeatable operation on a store. Retry what may pass; explain what does not."""
    url = os.fspath(url)
    waits = list(RETRY_WAITS)
    deadline = time.monotonic() + RETRY_SECONDS
    while True:
        try:
            return action()
        except InputError:
            raise
        except Exception as error:  # each fsspec back end raises its own library's errors
            if type(error).__name__ == "FileExpired":
                raise changed(url) from None
            transient = not is_local(url) and is_transient(error)
            if not (transient and waits and time.monotonic() < deadline):
                reason = _reason(error, transient, one_line(error, url, storage_options))
                raise InputError(f"cannot {verb} {shown(url)}: {reason}", may_pass=transient) from None
        time.sleep(waits.pop(0))


def changed(url: str) -> InputError:
    return InputError(
        f"{shown(url)} changed during the job; run it again when the writer has finished", may_pass=True
    )


def one_line(error: BaseException, url: str = "", storage_options: StorageOptions = None) -> str:
    """Return another library's message, fit to show."""
    text = str(getattr(error, "strerror", None) or error) or type(error).__name__
    in_url = [part for found in _CREDENTIALS_IN_URL.findall(url) for part in found[:-1].split(":")]
    for secret in filter(None, (*_secrets(storage_options or {}), *in_url)):
        text = text.replace(secret, "***")
    text = _without_secrets(" ".join(text.split()))
    return "".join(filter(str.isprintable, text))[:300].rstrip(".")


def _without_secrets(text: str) -> str:
    return _CREDENTIALS_IN_URL.sub("", _QUERY.sub(r"\1", text))


def _secrets(settings: Settings) -> Iterator[str]:
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and _SECRET_OPTION.search(name):
            yield value


def http_status(error: BaseException) -> int | None:
    """Return the status of the answer behind an error, whichever client library raised it."""
    for cause in _causes(error):
        statuses = (
            _s3_answer(cause).get("ResponseMetadata", {}).get("HTTPStatusCode"),
            getattr(cause, "status", None),  # aiohttp
            getattr(cause, "status_code", None),  # Azure
            getattr(getattr(cause, "response", None), "status_code", None),  # requests and httpx
            vars(cause).get("code"),  # gcsfs
        )
        for status in statuses:
            if isinstance(status, int) and status >= 300:  # a body may break off after a 200
                return status
    return None


def s3_code(error: BaseException) -> str | None:
    """Return S3's name for the fault behind an error, which tells more than the status."""
    codes = (_s3_answer(cause).get("Error", {}).get("Code") for cause in _causes(error))
    return next(filter(None, codes), None)


def is_transient(error: BaseException) -> bool:
    """Judge by the answer, or else by class names, so that no client library has to be imported."""
    if s3_code(error) in _TRANSIENT_S3_CODES:
        return True
    if status := http_status(error):
        return (status >= 500 and status != 501) or status in (408, 429)
    kinds = (kind.__name__ for cause in _causes(error) for kind in type(cause).__mro__)
    return any(map(_NETWORK_ERROR.search, kinds))


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _s3_answer(error: BaseException) -> Settings:
    response = getattr(error, "response", None)
    return response if isinstance(response, dict) else {}


def _reason(error: Exception, transient: bool, detail: str) -> str:
    if transient:
        return f"the store is unreachable or keeps failing ({detail}); check the endpoint and the network"
    if "Credential" in type(error).__name__:
        return (
            "no credentials were found; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or AWS_PROFILE "
            "on every machine, or the storage option anon=true for public data"
        )
    if s3_code(error) == "InvalidObjectState":
        return "it is archived; restore it with `aws s3api restore-object`, and run again when that is done"
    if isinstance(error, PermissionError) or http_status(error) in (401, 403):
        return f"access is denied ({detail}); check the credentials and their permissions"
    if isinstance(error, FileNotFoundError):
        return "the bucket does not exist" if "specified bucket" in detail else "it does not exist"
    return detail
