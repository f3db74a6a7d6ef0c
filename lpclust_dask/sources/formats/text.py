"""Text files as bytes: decompression, encodings, and chunks that end where a record does."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from importlib import import_module
from typing import IO, Protocol, TypeAlias

from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import Place, even_ranges
from lpclust_dask.sources.source import WHOLE_FILE, SegmentPosition
from lpclust_dask.store.files import OpenFile

CHUNK_BYTES = 4 << 20
MAX_LINE = 16 << 20
MAX_COLUMNS = 1 << 18  # of CSV and JSON Lines, where Python judges each one

_LINE_END = re.compile(rb"[\r\n]")
_BEYOND_ASCII = bytes(range(128, 256))
_ENCODINGS = ["utf-8", "cp1252", "latin-1"]  # the last takes any bytes, so no statistical guess is ever made


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


Decompressor: TypeAlias = Callable[[IO[bytes]], Readable]


def open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    if member.flag_bits & 1:
        raise NotImplementedError("the archive is encrypted")
    return archive.open(member)


def _unzip(stream: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(stream)
    members = [m for m in archive.infolist() if not m.filename.endswith("/") and "__MACOSX" not in m.filename]
    if len(members) != 1:
        raise ValueError(f"a zip archive must hold one text file, and this holds {len(members)}")
    return open_member(archive, members[0])


def _with_arrow(codec: str) -> Decompressor:
    def decompress(stream: IO[bytes]) -> Readable:
        import pyarrow as pa  # slow to import, and arrays do without

        return pa.CompressedInputStream(stream, codec)

    return decompress


_DECOMPRESSORS: dict[bytes, Decompressor] = {  # some builds of Python lack bz2 or lzma
    b"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": lambda stream: import_module("bz2").open(stream),
    b"\xfd7zXZ": lambda stream: import_module("lzma").open(stream),
    b"PK\x03\x04": _unzip,
    rb"\(\xb5/\xfd": _with_arrow("zstd"),
    b'\x04"M\x18': _with_arrow("lz4"),
}


def _decompressor(file: OpenFile) -> Decompressor | None:
    offset = 0
    start = bytes(file.read(0, 10))
    while re.match(rb"[P-_]\*M\x18", start):  # a frame that zstd and lz4 skip, as pzstd writes first
        offset += 8 + int.from_bytes(start[4:8], "little")
        start = bytes(file.read(offset, offset + 10))
    return next((opener for magic, opener in _DECOMPRESSORS.items() if re.match(magic, start)), None)


def read_head(file: OpenFile, size: int) -> bytes:
    """Return the first bytes of the text, decompressed."""
    decompress = _decompressor(file)
    if decompress is None:
        return bytes(file.read(0, size))
    return decompress(io.BufferedReader(file.stream(), size)).read(size)


def read_lines(file: OpenFile, fewest: int, encoding: str = "utf-8") -> bytes:
    """Return whole lines from the start as UTF-8: at least `fewest` if there are, and 64 KiB of them."""
    size = 1 << 16
    while True:
        head = read_head(file, size)
        text = head if encoding == "utf-8" else head.decode(encoding, "ignore").encode()
        text = text.removeprefix(codecs.BOM_UTF8)
        if len(head) < size:
            return text
        text = text[: last_line_end(text)]
        if len(text.split(b"\n", fewest)) > fewest or (text and size > MAX_LINE):
            return text
        if size > MAX_LINE:
            raise line_too_long(file.name)
        size *= 4


def encoding_of(head: bytes, given: str | None = None) -> str:
    """Trust a byte-order mark, then the user, then the first encoding that fits the bytes."""
    name = given or "utf-8"
    if not head.isascii():
        from bs4.dammit import UnicodeDammit  # slow to import, and ASCII does without

        found = UnicodeDammit(
            head.rstrip(_BEYOND_ASCII) or head, user_encodings=_ENCODINGS
        )  # it may end in half a letter
        name = found.detector.sniffed_encoding or given or str(found.original_encoding)
    name = codecs.lookup(name).name
    return {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(name, name)


def can_seek(file: OpenFile, encoding: str = "utf-8") -> bool:
    """Whether a line can be found from any offset."""
    return not _decompressor(file) and "\n".encode(encoding) == b"\n"


def read_segment(
    file: OpenFile, segment: SegmentPosition, skip: int = 0, encoding: str = "utf-8", splits: bool = True
) -> tuple[Place, Iterator[bytes]]:
    """Return where a segment starts, and its bytes as UTF-8: the lines that begin in its range.

    The first `skip` bytes of the text belong to no segment. A file that turns out not to be
    splittable goes to its first segment whole.
    """
    decompress = _decompressor(file)
    place = Place(file.name)
    if decompress or not splits or "\n".encode(encoding) != b"\n":
        if segment.index:
            return place, iter(())
        segment = WHOLE_FILE
    if decompress:
        chunks = _decompressed(file, decompress, skip)
    else:
        low, high = segment.bounds(file.size)
        start = skip if low <= skip else _next_line(file, low)
        stop = skip if high <= skip else _next_line(file, high)
        if start > skip:  # the rows before it are another task's, and have not been counted
            place = Place(f"{file.name} after byte {start:,}")
        chunks = _plain(file, start, stop)
    if encoding != "utf-8":
        chunks = _to_utf8(chunks, encoding)
    return place, chunks


def _plain(file: OpenFile, start: int, stop: int) -> Iterator[bytes]:
    """Reading ahead starts at the second chunk, since whoever inspects a file seldom needs that."""
    for low, high in even_ranges(start, stop, CHUNK_BYTES):
        if low == start + CHUNK_BYTES:
            file.expect([(low, stop)])
        yield bytes(file.read(low, high))


def _decompressed(file: OpenFile, decompress: Decompressor, skip: int) -> Iterator[bytes]:
    stored = file.stream()
    stream = decompress(io.BufferedReader(stored, CHUNK_BYTES))
    stream.read(skip)
    if first := stream.read(CHUNK_BYTES):
        yield first
        file.expect([(stored.tell(), file.size)])
        yield from iter(lambda: stream.read(CHUNK_BYTES), b"")


def _to_utf8(chunks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    # Code page 1252 is only a guess, so the bytes that it lacks are no sign of damage.
    errors = "replace" if encoding == "cp1252" else "strict"
    return (text.encode() for text in codecs.iterdecode(chunks, encoding, errors))


def _next_line(file: OpenFile, offset: int) -> int:
    """Return the start of the first line at or after `offset`."""
    if offset >= file.size:
        return file.size
    for start, stop in even_ranges(offset - 1, file.size, 1 << 16):
        if found := _LINE_END.search(file.read(start, stop)):
            return start + found.end()
        if stop - offset > MAX_LINE:
            raise line_too_long(file.name)
    return file.size


def last_line_end(text: bytes) -> int:
    end = text.rfind(b"\n") + 1
    return max(end, text.rfind(b"\r", end) + 1)


def whole_records(
    chunks: Iterable[bytes], name: str, last_end: Callable[[bytes], int] = last_line_end
) -> Iterator[bytes]:
    """Cut chunks again at the ends of records. `last_end` finds the last of those in some text."""
    rest = b""
    for chunk in chunks:
        text = rest + chunk
        end = last_end(text)
        if end:
            yield text[:end]
        rest = text[end:]
        if len(rest) > MAX_LINE:
            raise _open_quote(name, rest) if last_line_end(rest) else line_too_long(name)
    if rest:
        if last_end(rest + b"\n") <= len(rest):
            raise _open_quote(name, rest)
        yield rest + b"\n"


def too_many_columns(name: str) -> InputError:
    return InputError(
        f"{name} has over {MAX_COLUMNS:,} columns, which is the limit for text; "
        "save the rows as .npy, or as Parquet with a column of vectors"
    )


def line_too_long(name: str) -> InputError:
    return InputError(
        f"{name} has a line of over {MAX_LINE >> 20} MiB; save such wide rows as Parquet or .npy"
    )


def _open_quote(name: str, record: bytes) -> InputError:
    return InputError(
        f"{name}: a quote is not closed in the row that starts {record[:40].decode(errors='replace')!r}; "
        "if cells hold line breaks, set `piece_bytes` above the file's size"
    )
