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
DATA, DICTIONARY, _DATA_V2 = 0, 2, 3
PLAIN, RLE = 0, 3
AS_FLOATS = PLAIN, 2  # the two names of the encoding of a dictionary itself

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
    while at < end:
        try:
            header, length = thrift.read(file.read(at, min(at + _HEADER_BYTES, end)))
            kind, size, stored = _numbers(header, 1, 2, 3)
            at += length + stored
            if at > min(end, file.size) or size > _MOST_BYTES:
                raise Unusual
            content = file.read(at - stored, at)
            if 4 in header and header[4] % 2**32 != zlib.crc32(content):
                raise Unusual
            yield _page(kind, header, content, size, chunk.compression)
        except (LookupError, TypeError, thrift.Malformed):
            raise Unusual from None


def _page(kind: int, header: thrift.Struct, content: memoryview, size: int, codec: str) -> Page:
    if header.keys() - {4} != {1, 2, 3, {DICTIONARY: 7, DATA: 5, _DATA_V2: 8}[kind]}:
        raise Unusual
    if kind == DICTIONARY:
        count, encoding = _numbers(header[7], 1, 2)
        return Page(count, encoding, _decompressed(content, size, codec))
    if kind == DATA:
        count, encoding, *of_levels = _numbers(header[5], 1, 2, 3, 4)
        if of_levels != [RLE, RLE]:
            raise Unusual
        repetition, rest = _split_by_length(_decompressed(content, size, codec))
        definition, values = _split_by_length(rest)
        return Page(count, encoding, values, (repetition, definition))
    count, nulls, _, encoding, second, first = _numbers(header[8], 1, 2, 3, 4, 5, 6)
    if nulls or (start := first + second) > size:
        raise Unusual
    values = _decompressed(content[start:], size - start, CODECS[0] if header[8].get(7) is False else codec)
    return Page(count, encoding, values, (content[:first], content[first:start]))


def _numbers(struct: thrift.Struct, *fields: int) -> list[int]:
    numbers = [struct[field] for field in fields]
    if not all(type(number) is int and 0 <= number < 2**31 for number in numbers):
        raise Unusual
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
