"""Decoding msgpack without trusting the lengths that it declares."""

from typing import TypeVar

import msgspec

_T = TypeVar("_T")
_walk = msgspec.msgpack.Decoder(msgspec.Raw).decode


def unpack(data: bytes | memoryview, decoder: "msgspec.msgpack.Decoder[_T]") -> _T:
    # The first pass allocates nothing, and fails unless all that is declared is present.
    _walk(data)
    return decoder.decode(data)
