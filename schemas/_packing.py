"""Decoding msgpack that may lie about its lengths."""

from typing import TypeVar

import msgspec

_T = TypeVar("_T")
_walk = msgspec.msgpack.Decoder(msgspec.Raw).decode


def unpack(data: bytes | memoryview, decoder: "msgspec.msgpack.Decoder[_T]") -> _T:
    # The walk builds nothing, so a declared length is proven before a list is sized by it.
    _walk(data)
    return decoder.decode(data)
