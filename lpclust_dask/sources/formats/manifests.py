"""The lists that saved datasets keep of their own files. A folder may hold others from an earlier save."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from lpclust_dask.errors import InputError
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.sources.formats.foreign import BINARY_STARTS
from lpclust_dask.sources.formats.reader import opened
from lpclust_dask.store.access import shown
from lpclust_dask.store.files import OpenFile, StoredFile
from lpclust_dask.store.listing import file_in
from lpclust_dask.store.results import json_object
from lpclust_dask.store.urls import Url, join, parent

if TYPE_CHECKING:
    from pyarrow.parquet import FileMetaData


def hugging_face_files(listing: Sequence[StoredFile], options: ReadOptions) -> list[StoredFile]:
    """Of a folder that `save_to_disk` wrote, keep the listed splits, and of a split the listed shards."""
    files = list(listing)
    for name, members_of in ("dataset_dict.json", _splits), ("state.json", _shards):
        for manifest in [file for file in files if file.base_name == name]:
            if members := members_of(_content(manifest, options), manifest):
                files = _only(members, manifest, files)
    return files


def check_parquet_summary(folder: str, files: Sequence[StoredFile], options: ReadOptions) -> None:
    """Dask reads the files that `_metadata` lists, and Spark all there are, so the two must agree."""
    summary = file_in(folder, "_metadata", options.storage_options)
    listed = _summarized(summary, options) if summary else set()
    if not listed:
        return
    absent = listed.difference(file.url for file in files)
    if absent:
        raise InputError(
            f"{shown(min(absent))} does not exist, but the folder's _metadata lists it; "
            "if that is out of date, delete it, or choose the files with a glob"
        )
    stray = next((file for file in files if file.url not in listed and _has_rows(file, options)), None)
    if stray:
        raise InputError(
            f"{shown(stray.url)} is not in the folder's _metadata, so it may be left from an earlier write; "
            "delete one of the two, or choose the files with a glob"
        )


def _summarized(summary: StoredFile, options: ReadOptions) -> set[str]:
    with opened(summary, options) as file:
        if file.size < 4 or bytes(file.read(0, 4)) not in BINARY_STARTS["parquet"]:  # it is another program's
            return set()
        metadata = _footer(file)
        paths = {metadata.row_group(n).column(0).file_path for n in range(metadata.num_row_groups)}
    return {join(parent(summary.url), path) for path in paths if path}


def _has_rows(stored: StoredFile, options: ReadOptions) -> bool:
    with opened(stored, options) as file:
        return file.size > 0 and _footer(file).num_rows != 0


def _footer(file: OpenFile) -> FileMetaData:
    from pyarrow.parquet import read_metadata  # slow to import, and other formats do without

    return read_metadata(file.arrow_stream())


def _only(members: list[str], manifest: StoredFile, files: list[StoredFile]) -> list[StoredFile]:
    """Leave out whatever else is in the manifest's folder."""
    folder = Url.of(manifest.url).place.removesuffix(manifest.base_name)
    wanted = set(members)
    kept = []
    found = set()
    for file in files:
        place = Url.of(file.url).place
        member = place.removeprefix(folder).partition("/")[0]
        if not place.startswith(folder):
            kept.append(file)
        elif member in wanted:
            kept.append(file)
            found.add(member)
    absent = wanted - found
    if absent:
        url = Url.of(manifest.url).at(folder + min(absent))
        raise InputError(f"{shown(url)} does not exist, but the dataset's {manifest.base_name} lists it")
    return kept


def _content(manifest: StoredFile, options: ReadOptions) -> Mapping[str, object]:
    with opened(manifest, options) as file:
        return json_object(bytes(file.read(0, file.size)))


def _splits(content: Mapping[str, object], manifest: StoredFile) -> list[str]:
    splits = content.get("splits")
    return list(map(str, splits)) if isinstance(splits, list) else []


def _shards(content: Mapping[str, object], manifest: StoredFile) -> list[str]:
    entries = content.get("_data_files")
    if not isinstance(entries, list):
        return []
    try:
        names = [entry["filename"] for entry in entries]
    except (KeyError, TypeError):
        return []
    if content.get("_indices_data_files"):
        raise InputError(
            f"{shown(manifest.url)} picks rows by an index; save the dataset again after flatten_indices()"
        )
    return names
