"""As much of Thrift's compact protocol as reads a Parquet page header, and writes one and a footer."""

from typing import TypeAlias

Struct: TypeAlias = dict[int, object]  # by field number

_TRUE = 1
_FALSE = 2
_I32 = 5
_I64 = 6
_BINARY = 8
_LIST = 9
_STRUCT = 12


class Malformed(Exception):
    pass


class Long(int):
    """A number that is written with 64 bits. A plain one has 32."""


def read(content: memoryview, at: int = 0) -> tuple[Struct, int]:
    """Return a struct of numbers, flags, bytes and structs, and where it ends."""
    fields: Struct = {}
    number = 0
    while head := content[at]:
        step = head >> 4
        kind = head & 15
        at += 1
        if not step or kind not in (_TRUE, _FALSE, _I32, _I64, _BINARY, _STRUCT):
            raise Malformed("this is no page header")
        number += step
        if kind == _STRUCT:
            fields[number], at = read(content, at)
        elif kind in (_TRUE, _FALSE):
            fields[number] = kind == _TRUE
        elif kind == _BINARY:
            size, at = read_varint(content, at)
            fields[number] = content[at : at + size]
            at += size
        else:
            zigzag, at = read_varint(content, at)
            value = (zigzag >> 1) ^ -(zigzag & 1)
            fields[number] = Long(value) if kind == _I64 else value
    return fields, at + 1


def write(value: object) -> bytes:
    """Write a struct whose fields are in order, or a value in one. Numbers are 0 or more, lists short."""
    if isinstance(value, int):
        return _varint(2 * value)
    if isinstance(value, bytes):
        return _varint(len(value)) + value
    if isinstance(value, list):
        return bytes([len(value) << 4 | _kind(value[0])]) + b"".join(map(write, value))
    assert isinstance(value, dict)
    written = b""
    last = 0
    for number, field in value.items():
        written += bytes([(number - last) << 4 | _kind(field)]) + write(field)
        last = number
    return written + b"\0"


def _kind(value: object) -> int:
    return {int: _I32, Long: _I64, bytes: _BINARY, list: _LIST, dict: _STRUCT}[type(value)]


def read_varint(content: memoryview, at: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 64, 7):
        byte = content[at]
        at += 1
        value |= (byte & 127) << shift
        if byte < 128:
            return value, at
    raise Malformed("a number is too long")


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
