"""The interface of a file format's reader, and the choice of reader. Each is imported when needed."""

from __future__ import annotations

import posixpath
import re
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from typing import ClassVar
from zipfile import BadZipFile

from lpclust_dask.errors import InputError
from lpclust_dask.sources.batches import Batch, Layout, Part
from lpclust_dask.sources.options import ReadOptions
from lpclust_dask.store.access import one_line, shown
from lpclust_dask.store.files import OpenFile, StoredFile, open_file

_READERS = {
    "parquet": ("parquet", "ParquetReader"),
    "csv": ("delimited", "CsvReader"),
    "npy": ("npy", "NpyReader"),
    "npz": ("npz", "NpzReader"),
    "svmlight": ("svmlight", "SvmlightReader"),
}
_SUFFIXES = {
    **dict.fromkeys([".parquet", ".parq", ".pq"], "parquet"),
    **dict.fromkeys([".csv", ".tsv", ".tab", ".psv", ".txt", ".dat", ".data"], "csv"),
    **dict.fromkeys([".svm", ".svmlight", ".libsvm"], "svmlight"),
    ".npy": "npy",
    ".npz": "npz",
}
_VAGUE_SUFFIXES = (".txt", ".dat", ".data")
_SNIFFED_BYTES = 1 << 16
_COMPRESSED = re.compile(r"\.(gz|gzip|bz2|xz|zst|zstd|lz4|zip)$", re.IGNORECASE)

# What decoders raise on bad bytes. pyarrow's errors derive from these too.
_DAMAGE = (OSError, EOFError, ValueError, NotImplementedError, BadZipFile, zlib.error)


@dataclass(frozen=True)
class Reader(ABC):
    """Reads files of one format. It is made on the client, from one file, and sent to every task."""

    options: ReadOptions
    layout: Layout

    splits: ClassVar[bool] = True  # whether several tasks can share one file

    @classmethod
    @abstractmethod
    def inspect(cls, file: OpenFile, options: ReadOptions, or_empty: bool) -> Reader | None:
        """Learn the layout from as few bytes as possible.

        Return None if the file has no rows, unless `or_empty` is set and it has columns.
        """

    @abstractmethod
    def batches(self, file: OpenFile, part: Part) -> Iterator[Batch]:
        """Stream a part's rows, after checking that this file has the same layout."""

    def count(self, file: OpenFile, part: Part) -> int:
        return sum(batch.rows.shape[0] for batch in self.batches(file, part))


def reader_class(name: str) -> type[Reader]:
    module, attribute = _READERS[name]
    return getattr(import_module(f"{__name__}.{module}"), attribute)


@contextmanager
def opened(stored: StoredFile, options: ReadOptions) -> Iterator[OpenFile]:
    """Open a file, and put its name on whatever a decoder has to say about it."""
    with open_file(stored, options.storage_options) as file:
        try:
            yield file
        except Exception as error:
            # Some builds of Python lack lzma, so its error is known by name.
            is_damage = isinstance(error, _DAMAGE) or type(error).__name__ == "LZMAError"
            if isinstance(error, InputError) or not is_damage:
                raise
            raise damaged(file.name, one_line(error)) from error


def damaged(name: str, detail: str) -> InputError:
    return InputError(f"{name} is damaged, truncated or in another format ({detail})")


def is_compressed(file: StoredFile) -> bool:
    return bool(_COMPRESSED.search(file.base_name))


def is_zarr(url: str, options: ReadOptions) -> bool:
    return options.format == "zarr" or (not options.format and ".zarr/" in shown(url).lower() + "/")


def data_files(files: Sequence[StoredFile], options: ReadOptions) -> list[StoredFile]:
    """Choose among the files of a folder or a glob, which may include a README or a manifest."""
    if any(file.base_name == "zarr.json" for file in files):
        raise InputError(f"{shown(posixpath.dirname(files[-1].url))} holds Zarr data; pass --format zarr")
    notes = ("readme", "license", "licence")
    files = [file for file in files if not file.base_name.lower().startswith(notes)] or files
    wanted = [options.format] if options.format else _READERS
    known = [file for file in files if _SUFFIXES.get(_suffix(file)) in wanted]
    # Hive and Spark write parts without a suffix.
    return known or [file for file in files if not _suffix(file)] or list(files)


def common_format(files: Sequence[StoredFile], options: ReadOptions) -> str:
    """Return the one format of all the files: from their names, or else from a file's first bytes."""
    if options.format:
        return options.format
    by_suffix = {_suffix(file): file for file in sorted(files, key=lambda file: file.size > 0)}
    examples = {}
    for suffix, file in by_suffix.items():
        is_telling = suffix in _SUFFIXES and suffix not in _VAGUE_SUFFIXES
        examples[_SUFFIXES[suffix] if is_telling else _sniff(file, options)] = file
    if len(examples) > 1:
        mixed = " and ".join(f"{name} ({shown(file.url)})" for name, file in examples.items())
        raise InputError(f"the files mix {mixed}; choose one kind with a glob or --format")
    return next(iter(examples))


def _suffix(file: StoredFile) -> str:
    return posixpath.splitext(_COMPRESSED.sub("", file.base_name))[1].lower()


def _sniff(stored: StoredFile, options: ReadOptions) -> str:
    from lpclust_dask.sources.formats.text import read_head

    with opened(stored, options) as file:
        magic = bytes(file.read(0, 6))
        if magic.startswith((b"PAR1", b"\x93NUMPY")):
            return "parquet" if magic.startswith(b"PAR1") else "npy"
        if _suffix(stored) in (".json", ".jsonl", ".ndjson", ".xlsx", ".xls", ".ods", ".pkl", ".pickle"):
            raise InputError(f"{file.name} is in a format that is not supported; save it as Parquet or CSV")
        head = read_head(file, _SNIFFED_BYTES)
    after_labels = [word for line in head.splitlines() for word in line.partition(b"#")[0].split()[1:]]
    words = after_labels[:-1] or after_labels  # the last may be cut short
    return "svmlight" if words and all(re.fullmatch(rb"(\d+|qid):[^:,;]+", word) for word in words) else "csv"
