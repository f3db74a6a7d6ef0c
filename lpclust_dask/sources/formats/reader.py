"""The interface of a file format's reader."""

from __future__ import annotations

import re
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from typing import ClassVar
from zipfile import BadZipFile

from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import RawBatch
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import FolderKey, Schema
from lpclust_dask.sources.formats import FILE_FORMATS, foreign
from lpclust_dask.sources.formats.text import can_seek, read_head
from lpclust_dask.sources.source import SegmentPosition
from lpclust_dask.store.access import one_line
from lpclust_dask.store.files import OpenFile, StoredFile, open_file

# What decoders raise on bad bytes. pyarrow's errors derive from these too.
_DAMAGE = (OSError, EOFError, ValueError, NotImplementedError, BadZipFile, zlib.error)
_NO_CODEC = re.compile(r"(codec|compression).* not (built|implemented|supported)", re.IGNORECASE)


@dataclass(frozen=True)
class Reader(ABC):
    """Reads files of one format. It is made on the client, from one file, and sent to every task."""

    options: ReadOptions
    schema: Schema

    splits: ClassVar[bool] = True  # whether the format ever lets several tasks share a file
    footer_bytes: ClassVar[int] = 0  # read from the end of a file before anything else
    parts_are_called: ClassVar[str] = "parts of files"

    @classmethod
    @abstractmethod
    def inspect(cls, file: OpenFile, options: ReadOptions, or_empty: bool) -> Reader | None:
        """Learn the schema from as few bytes as possible.

        Return None if the file has no rows, unless `or_empty` is set and it has columns.
        """

    @abstractmethod
    def batches(self, file: OpenFile, segment: SegmentPosition) -> Iterator[RawBatch]:
        """Stream a segment's rows, after checking that this file has the same schema."""

    @classmethod
    def recognises(cls, head: bytes, options: ReadOptions) -> bool:
        """Whether a file that starts so, once decompressed, is in this format."""
        return False

    def in_folder(self, keys: Sequence[FolderKey]) -> Reader:
        return replace(self, schema=self.schema.in_folder(keys))

    @cached_property
    def for_features(self) -> Reader:
        """One for all its segments, so that it is sent once."""
        return replace(self, schema=self.schema.features_only())

    def can_share(self, file: OpenFile) -> bool:
        """Whether tasks can share this file. If not, `batches` gives every row to the first segment."""
        return can_seek(file)

    def parts(self, file: OpenFile) -> list[tuple[SegmentPosition, int]] | None:
        """Return the segment and the stored bytes of each of a file's own parts, if the format has such."""
        return None

    @property
    def identity(self) -> str:
        """Whatever decides a file's rows, beyond its bytes and the options."""
        return ""

    def count(self, file: OpenFile, segment: SegmentPosition) -> int:
        return sum(batch.rows.shape[0] for batch in self.batches(file, segment))

    def refuse_misreading(self, files: Sequence[StoredFile]) -> None:  # noqa: B027
        """Stop if these files, whose format was not given, could be meant in another way."""


def reader_class(name: str) -> type[Reader]:
    module, attribute = FILE_FORMATS[name].reader.split(".")
    return getattr(import_module(f"{__package__}.{module}"), attribute)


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
            explained = _mistaken(file) or _without_codec(file, error) or damaged(file.name, one_line(error))
            raise explained from error


def _mistaken(file: OpenFile) -> InputError | None:
    """Return the error for a file that is whole, but not what its name says."""
    head = b""
    with suppress(Exception):  # whichever decompressor fails, the file is damaged after all
        head = read_head(file, foreign.HEAD_BYTES)
    return foreign.unsupported(file) or foreign.compressed(file, head)


def _without_codec(file: OpenFile, error: Exception) -> InputError | None:
    """Return the error for a file whose compression, such as LZO or Deflate64, we have no decoder for."""
    if not _NO_CODEC.search(str(error)):
        return None
    return InputError(
        f"{file.name} uses a compression that cannot be decoded here ({one_line(error)}); "
        "save it with another, such as zstd or gzip"
    )


def damaged(name: str, detail: str) -> InputError:
    return InputError(f"{name} is damaged, truncated or in another format ({detail})")
