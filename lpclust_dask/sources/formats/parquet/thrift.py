"""As much of Thrift's compact protocol as reads a Parquet page header, and writes one and a footer."""

from typing import Any, TypeAlias

Struct: TypeAlias = dict[int, Any]  # by field number

_TRUE, _FALSE, _I32, _I64, _BINARY, _LIST, _STRUCT = 1, 2, 5, 6, 8, 9, 12


class Malformed(Exception):
    pass


class Long(int):
    """A number that is written with 64 bits. A plain one has 32."""


def read(content: memoryview, at: int = 0) -> tuple[Struct, int]:
    """Return a struct of numbers, flags, bytes and structs, and where it ends."""
    fields: Struct = {}
    number = 0
    while head := content[at]:
        step, kind, at = head >> 4, head & 15, at + 1
        if not step or kind not in (_TRUE, _FALSE, _I32, _I64, _BINARY, _STRUCT):
            raise Malformed("this is no page header")
        number += step
        if kind == _STRUCT:
            fields[number], at = read(content, at)
        elif kind in (_TRUE, _FALSE):
            fields[number] = kind == _TRUE
        elif kind == _BINARY:
            size, at = read_varint(content, at)
            fields[number], at = content[at : at + size], at + size
        else:
            zigzag, at = read_varint(content, at)
            fields[number] = (Long if kind == _I64 else int)((zigzag >> 1) ^ -(zigzag & 1))
    return fields, at + 1


def write(value: Any) -> bytes:
    """Write a struct whose fields are in order, or a part of one. Numbers are 0 or more, lists short."""
    if isinstance(value, int):
        return _varint(2 * value)
    if isinstance(value, bytes):
        return _varint(len(value)) + value
    if isinstance(value, list):
        return bytes([len(value) << 4 | _kind(value[0])]) + b"".join(map(write, value))
    fields = (
        bytes([(number - last) << 4 | _kind(field)]) + write(field)
        for last, (number, field) in zip([0, *value], value.items(), strict=False)
    )
    return b"".join(fields) + b"\0"


def _kind(value: Any) -> int:
    return {int: _I32, Long: _I64, bytes: _BINARY, list: _LIST, dict: _STRUCT}[type(value)]


def read_varint(content: memoryview, at: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 64, 7):
        byte, at = content[at], at + 1
        value |= (byte & 127) << shift
        if byte < 128:
            return value, at
    raise Malformed("a number is too long")


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
