"""Unpacking a compressed record batch without ever holding more than a limit."""

import struct
from collections.abc import Callable
from typing import Any

import cramjam
import numpy as np
from zlib_ng import zlib_ng

_GZIP, _SNAPPY, _LZ4, _ZSTD = 1, 2, 3, 4
# Java's snappy has a framing of its own: this, two version numbers, and blocks with their lengths.
_XERIAL, _XERIAL_BYTES = b"\x82SNAPPY\0", 16
_FIRST_GUESS = 8
_BAD_DATA: Any = (cramjam.DecompressionError, zlib_ng.error, struct.error)


class TooLargeError(Exception):
    pass


def unpack(codec: int, data: memoryview, most: int) -> list[Any]:
    """In pieces. Raises TooLargeError, or ValueError if the data is not of that codec."""
    try:
        if codec == _GZIP:
            return _gzip(data, most)
        if codec == _SNAPPY:
            return _snappy(data, most)
        if codec in (_LZ4, _ZSTD):
            module: Any = cramjam.lz4 if codec == _LZ4 else cramjam.zstd
            return [_into_buffer(module.decompress_into, data, most)]
    except _BAD_DATA as error:
        raise ValueError(str(error)) from None
    raise ValueError(f"its compression, number {codec}, is unknown")


def _gzip(data: memoryview | bytes, most: int) -> list[Any]:
    pieces = []
    while data:
        member = zlib_ng.decompressobj(31)
        pieces.append(member.decompress(data, most + 1))
        if (most := most - len(pieces[-1])) < 0:
            raise TooLargeError
        if not member.eof:
            raise ValueError("it is cut short")
        data = member.unused_data
    return pieces


def _snappy(data: memoryview, most: int) -> list[Any]:
    blocks, at = [data], _XERIAL_BYTES
    if data[: len(_XERIAL)] == _XERIAL:
        blocks = []
        while at < len(data):
            (size,) = struct.unpack_from(">I", data, at)
            blocks.append(data[at + 4 : at + 4 + size])
            at += 4 + size
    if sum(map(cramjam.snappy.decompress_raw_len, blocks)) > most:
        raise TooLargeError
    return list(map(cramjam.snappy.decompress_raw, blocks))


def _into_buffer(decompress: Callable[[Any, Any], int], data: memoryview, most: int) -> Any:
    """These formats need not state their size, so the buffer grows until it is enough."""
    size = min(_FIRST_GUESS * len(data) + 2**16, most)
    while True:
        buffer = np.empty(size, np.uint8)
        try:
            return buffer[: decompress(data, buffer)]
        except cramjam.DecompressionError as error:
            if "whole buffer" not in str(error):
                raise
        if size == most:
            raise TooLargeError
        del buffer
        size = min(_FIRST_GUESS * size, most)
