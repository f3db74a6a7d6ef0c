"""Results in files, on disk or on S3."""

import csv
import io
import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

from lpclust_dask.errors import InputError
from lpclust_dask.store.access import attempt, filesystem, is_local, shown

TABLES, PICTURES = ("json", "csv"), ("png", "svg", "pdf")


def check_output(
    flag: str,
    url: str | None,
    endings: Sequence[str],
    inputs: Sequence[str],
    storage_options: Mapping[str, Any] | None,
) -> None:
    """Refuse before a long job what would fail after it, or would overwrite its data."""
    if url is None:
        return
    if ending(url) not in endings:
        raise InputError(f"{flag} must end in {' or '.join('.' + one for one in endings)}; got {shown(url)}")
    fs, path = filesystem(url, storage_options)
    resolve = os.path.realpath if is_local(url) else str
    if any(resolve(filesystem(source, storage_options)[1]) == resolve(path) for source in inputs):
        raise InputError(f"{flag} {shown(url)} would overwrite the data; choose another name")
    if is_local(url):
        folder = os.path.dirname(path)
        while not os.path.exists(folder):
            folder = os.path.dirname(folder)
        if os.path.isdir(path) or not os.path.isdir(folder) or not os.access(folder, os.W_OK):
            raise InputError(
                f"cannot write {url}: it is a folder, or {folder} is not a folder that can be written"
            )
    elif "s3" in fs.protocol:
        bucket = path.partition("/")[0]
        if not attempt(lambda: fs.exists(bucket), url, storage_options, "write"):
            raise InputError(f"cannot write {shown(url)}: the bucket does not exist, or access is denied")


def ending(url: str) -> str:
    return url.rpartition(".")[2].lower()


def as_json(result: Mapping[str, Any]) -> str:
    return json.dumps(result, indent=2, allow_nan=False)


def as_file(result: dict[str, Any], kind: str) -> bytes:
    """Return a curve as a table or a picture. The CSV holds no text of the user's."""
    if kind in PICTURES:
        from lpclust_dask.api.plot import rendered

        return rendered(result, kind)
    if kind == "json":
        return as_json(result).encode() + b"\n"
    text = io.StringIO()
    rows = [
        point
        | {"sizes": " ".join(map(repr, point["sizes"])), "suggested": point["k"] == result["suggested_k"]}
        for point in result["curve"]
    ]
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()
