"""Walk the pages of a column of lists, and split each into its levels and its values.

Field numbers are those of parquet.thrift.
"""

import zlib
from collections.abc import Iterator
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from lpclust_dask.sources.formats.parquet import thrift
from lpclust_dask.store.ahead import Range
from lpclust_dask.store.files import OpenFile

CODECS = "UNCOMPRESSED", "SNAPPY", "GZIP", "ZSTD"
DATA = 0
DICTIONARY = 2
_DATA_V2 = 3
PLAIN = 0
RLE = 3
AS_FLOATS = PLAIN, 2  # the two names of the encoding of a dictionary itself

_DETAILS_FIELD = {DATA: 5, DICTIONARY: 7, _DATA_V2: 8}  # of a header, by the kind of page
_HEADER_BYTES = 512  # at most
_MOST_BYTES = 128 << 20


class Unusual(Exception):
    """These pages are damaged, or only out of the ordinary. pyarrow will tell which."""


class Page(NamedTuple):
    size: int  # in values
    encoding: int
    values: memoryview
    levels: tuple[memoryview, memoryview] | None = None  # of repetition and definition; a dictionary has none


def byte_range(chunk: pq.ColumnChunkMetaData) -> Range:
    start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
    return start, start + chunk.total_compressed_size


def pages(file: OpenFile, chunk: pq.ColumnChunkMetaData) -> Iterator[Page]:
    at, end = byte_range(chunk)
    ahead = file.read(at, min(at + _HEADER_BYTES, end))  # the next header, which comes with each page
    while at < end:
        try:
            header, length = thrift.read(ahead)
            kind, size, stored = _numbers(header, 1, 2, 3)
            at += length + stored
            if at > min(end, file.size) or size > _MOST_BYTES:
                raise Unusual
            both = file.read(at - stored, min(at + _HEADER_BYTES, end))
            content, ahead = both[:stored], both[stored:]
            if 4 in header and not _has_checksum(content, header[4]):
                raise Unusual
            yield _page(kind, header, content, size, chunk.compression)
        except (LookupError, TypeError, thrift.Malformed):
            raise Unusual from None


def _has_checksum(content: memoryview, signed: object) -> bool:
    return isinstance(signed, int) and signed % 2**32 == zlib.crc32(content)


def _page(kind: int, header: thrift.Struct, content: memoryview, size: int, codec: str) -> Page:
    field = _DETAILS_FIELD[kind]
    details = header[field]
    if header.keys() - {4} != {1, 2, 3, field} or not isinstance(details, dict):
        raise Unusual
    if kind == DICTIONARY:
        count, encoding = _numbers(details, 1, 2)
        return Page(count, encoding, _decompressed(content, size, codec))
    if kind == DATA:
        count, encoding, *of_levels = _numbers(details, 1, 2, 3, 4)
        if of_levels != [RLE, RLE]:
            raise Unusual
        repetition, rest = _split_by_length(_decompressed(content, size, codec))
        definition, values = _split_by_length(rest)
        return Page(count, encoding, values, (repetition, definition))
    count, nulls, _, encoding, second, first = _numbers(details, 1, 2, 3, 4, 5, 6)
    start = first + second
    if nulls or start > size:
        raise Unusual
    if details.get(7) is False:  # is_compressed
        codec = "UNCOMPRESSED"
    values = _decompressed(content[start:], size - start, codec)
    return Page(count, encoding, values, (content[:first], content[first:start]))


def _numbers(struct: thrift.Struct, *fields: int) -> list[int]:
    numbers = []
    for field in fields:
        number = struct[field]
        if type(number) is not int or not 0 <= number < 2**31:
            raise Unusual
        numbers.append(number)
    return numbers


def _split_by_length(content: memoryview) -> tuple[memoryview, memoryview]:
    end = 4 + int.from_bytes(content[:4], "little")
    return content[4:end], content[end:]


def _decompressed(content: memoryview, size: int, codec: str) -> memoryview:
    """Only for zstd does pyarrow check that the result has the size that it was told."""
    if codec == "UNCOMPRESSED" and len(content) == size:
        return content
    if (
        codec == "ZSTD"
        or (codec == "SNAPPY" and thrift.read_varint(content, 0)[0] == size)
        or (codec == "GZIP" and int.from_bytes(content[-4:], "little") == size)
    ):
        try:
            return memoryview(pa.decompress(content, size, codec)).cast("B").toreadonly()
        except (OSError, pa.ArrowException):
            pass
    raise Unusual
