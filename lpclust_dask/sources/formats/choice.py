"""Decide which files of a folder are the data, and what format they are in."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Sequence

from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import listed
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import Schema
from lpclust_dask.sources.formats import FILE_FORMATS, foreign, manifests
from lpclust_dask.sources.formats.reader import opened, reader_class
from lpclust_dask.sources.formats.text import read_head
from lpclust_dask.store.access import shown
from lpclust_dask.store.files import OpenFile, StoredFile
from lpclust_dask.store.urls import Url, parent

SNIFFED_BYTES = 1 << 16
_MOST_OPENED = 16  # of the files that are passed over

_SUFFIXES = {suffix: name for name, known in FILE_FORMATS.items() for suffix in known.suffixes}
_VAGUE_SUFFIXES = (".txt", ".dat", ".data", ".vec", ".jsonl", ".ndjson")  # the content decides
_NOTES = "readme", "license", "licence"
_COMPRESSED = re.compile(r"\.(gz|gzip|bz2|xz|zst|zstd|lz4|zip)$", re.IGNORECASE)


def is_compressed(file: StoredFile) -> bool:
    return bool(_COMPRESSED.search(file.base_name))


def is_zarr(url: str, options: ReadOptions) -> bool:
    if options.format:
        return options.format == "zarr"
    start, place, _ = Url.of(url)
    return ".zarr/" in shown(start + place).lower() + "/"


def data_files(url: str, listing: Sequence[StoredFile], options: ReadOptions) -> list[StoredFile]:
    """Choose among the files of a folder or a glob, which may include a README or a manifest."""
    if any(file.base_name == "zarr.json" for file in listing):
        raise InputError(f'{shown(parent(listing[-1].url))} holds Zarr data; pass `format="zarr"`')
    if options.format in (None, "arrow"):
        listing = manifests.hugging_face_files(listing, options)
    files = [file for file in listing if not file.base_name.lower().startswith(_NOTES)] or list(listing)
    bare = [file for file in files if not _suffix(file)]  # Hive and Spark write parts without a suffix
    if options.format:
        chosen = _named(files, [options.format.partition("-")[0]]) or bare
    else:
        sidecars = [name for name, known in FILE_FORMATS.items() if known.is_sidecar]
        others = FILE_FORMATS.keys() - sidecars
        chosen = _named(files, list(others)) or max(bare, _named(files, sidecars), key=_weight)
    name = options.format
    if chosen and not name:
        name = _SUFFIXES.get(_suffix(chosen[0]))
    chosen = chosen or files
    if name == "parquet":
        manifests.check_parquet_summary(url, chosen, options)
    if name == "arrow":  # Hugging Face caches what `map` and `filter` return beside a dataset's own files
        return [file for file in chosen if not file.base_name.startswith("cache-")] or chosen
    return chosen


def refuse_leftovers(
    chosen: Sequence[StoredFile], passed_over: Sequence[StoredFile], schema: Schema, options: ReadOptions
) -> None:
    """Stop if data in another format would be lost."""
    used = {_SUFFIXES.get(suffix, suffix) for suffix in map(_suffix, chosen)}
    others = [file for file in passed_over if _holds_data(file) and _SUFFIXES.get(_suffix(file)) not in used]
    if not others:
        return
    if not schema.is_table:  # others are notes on the vectors, unless they go on with their numbering
        stems = set(map(_stem, chosen))
        twins = set(map(_bare_name, chosen))
        rivals = [file for file in others if _stem(file) in stems and _bare_name(file) not in twins]
    elif _weight(others) > _weight(chosen) and not options.wanted:  # so the table may hold only ids
        rivals = others
    else:
        rivals = [file for file in others[:_MOST_OPENED] if _may_continue(file, schema, options)]
    if rivals:
        names = listed([file.base_name for file in rivals], 3)
        raise InputError(
            f"{shown(chosen[0].url)} lies beside more data in {names}; "
            "save it all in one format, or choose with a glob or `format`"
        )


def _holds_data(file: StoredFile) -> bool:
    """Excel's lock files start with ~$."""
    is_known = _suffix(file) in _SUFFIXES or _suffix(file) in foreign.DATA_SUFFIXES
    return is_known and file.size > 0 and not file.base_name.lower().startswith((*_NOTES, "~$"))


def _may_continue(stored: StoredFile, schema: Schema, options: ReadOptions) -> bool:
    """Whether a file may have more rows of the table. One that cannot be read may."""
    if _suffix(stored) not in _SUFFIXES:
        return True
    with opened(stored, options) as file:
        head = read_head(file, SNIFFED_BYTES)
    return all(name.encode(errors="replace") in head for name in schema.columns or () if name.isascii())


def _bare_name(file: StoredFile) -> str:
    return file.base_name.partition(".")[0]


def _stem(file: StoredFile) -> str:
    return re.sub(r"\d+", "#", _bare_name(file))


def common_format(files: Sequence[StoredFile], options: ReadOptions) -> str:
    """Return the one format of all the files: from their names, or else from a file's first bytes."""
    if options.format:
        return options.format
    by_suffix = {_suffix(file): file for file in sorted(files, key=lambda file: file.size > 0)}
    examples = {}
    for suffix, stored in by_suffix.items():
        if suffix in _SUFFIXES and suffix not in _VAGUE_SUFFIXES:
            examples[_SUFFIXES[suffix]] = stored
        else:
            with opened(stored, options) as file:
                examples[_sniff(file, suffix, options)] = stored
    if len(examples) > 1:
        mixed = " and ".join(f"{name} ({shown(file.url)})" for name, file in examples.items())
        raise InputError(f"the files mix {mixed}; choose one kind with a glob or `format`")
    return next(iter(examples))


def _named(files: Sequence[StoredFile], formats: Sequence[str]) -> list[StoredFile]:
    return [file for file in files if _SUFFIXES.get(_suffix(file)) in formats]


def _weight(files: Sequence[StoredFile]) -> tuple[int, int]:
    return sum(file.size for file in files), len(files)


def _suffix(file: StoredFile) -> str:
    return posixpath.splitext(_COMPRESSED.sub("", file.base_name))[1].lower()


def _sniff(file: OpenFile, suffix: str, options: ReadOptions) -> str:
    if error := foreign.unsupported(file):
        raise error
    start = bytes(file.read(0, foreign.HEAD_BYTES))
    if reader_class("npz").recognises(start, options):  # a zip archive, which is not to be decompressed
        return "npz"
    head = read_head(file, SNIFFED_BYTES)
    if error := foreign.compressed(file, head):
        raise error
    name = next(name for name in FILE_FORMATS if reader_class(name).recognises(head, options))
    if name != "csv" or suffix not in (".json", ".jsonl", ".ndjson"):
        return name
    if suffix != ".json":  # a list on each line is a table of one column
        return "csv" if head.lstrip().startswith(b"[") else "jsonl"
    raise InputError(f"{file.name} is JSON, which is not supported; write JSON Lines, one object a line")
