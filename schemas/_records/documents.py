"""JSON and msgpack values, decoded into a given shape with our own errors."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import msgspec
import numpy as np

from sketchpipe.schemas._packing import unpack
from sketchpipe.schemas._records import not_finite
from sketchpipe.schemas.errors import RecordError

# Each level of nesting starts with one of these bytes.
_OPENERS = {"json": b"[{", "msgpack": bytes([*range(0x80, 0xA0), *range(0xDC, 0xE0)])}
_DEPTH_CHANGES = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


def parser(format: str, shape: Any) -> Callable[[bytes], Any]:
    """A bare decoder. It raises ValueError or RecursionError."""
    if format == "json":
        return msgspec.json.Decoder(shape).decode
    return partial(unpack, decoder=msgspec.msgpack.Decoder(shape))


class Documents:
    """Decodes values of one shape, whose objects may hold other fields as well."""

    def __init__(self, format: str, shape: Any, expected: str, max_nesting: int) -> None:
        self._format = format
        self._shaped = parser(format, shape)
        self._unshaped = parser(format, Any)
        self._other_bytes = bytes(set(range(256)) - set(_OPENERS[format]))
        self._expected = expected
        self._max_nesting = max_nesting

    def decode_any(self, value: bytes) -> Any:
        """Like `decode`, for a shape that does not itself limit the depth."""
        return self.decode(value, nested=True)

    def decode(self, value: bytes, nested: bool = False) -> Any:
        try:
            document = self._shaped(value)
            if nested or isinstance(document, msgspec.Struct):
                self._check_nesting(value)
        except RecursionError:
            raise self._too_deep() from None
        except msgspec.ValidationError as error:
            self._check_nesting(value)
            raise RecordError(f"expected {self._expected}: {str(error)[:200]}") from None
        except RecordError:
            raise
        except ValueError as error:
            may_hold = self._format == "json" and not_finite.may_hold(value)
            if may_hold and (skippable := not_finite.out_of_range(value)) != value:
                with contextlib.suppress(RecordError):
                    return self.decode(skippable, nested)
                raise RecordError("not valid JSON: it holds NaN or Infinity") from None
            name = "JSON" if self._format == "json" else self._format
            raise RecordError(f"not valid {name}: {str(error)[:200]}") from None
        return document

    def is_shallow(self, value: bytes) -> bool:
        """Whether a well-formed value is known to keep to the nesting limit."""
        if self._has_few_openers(value):
            return True
        if self._format == "json":
            return _json_depth(value) <= self._max_nesting
        try:
            return self._is_within_limit(self._unshaped(value))
        except (ValueError, TypeError, RecursionError):
            return False

    def _has_few_openers(self, value: bytes) -> bool:
        return len(value.translate(None, self._other_bytes)) <= self._max_nesting

    def _check_nesting(self, value: bytes) -> None:
        if self._has_few_openers(value):
            return
        try:
            document = self._unshaped(value)
        except RecursionError:
            raise self._too_deep() from None
        except (ValueError, TypeError):
            return  # Only the decoder with a shape decides what is valid.
        if not self._is_within_limit(document):
            raise self._too_deep()

    def _is_within_limit(self, document: Any) -> bool:
        level = [document]
        for _ in range(self._max_nesting + 1):
            nodes = [n.values() if type(n) is dict else n for n in level if type(n) in (dict, list)]
            if not nodes:
                return True
            level = [c for node in nodes if not _flat(node) for c in node]
        return False

    def _too_deep(self) -> RecordError:
        return RecordError(f"nested deeper than limits.nesting ({self._max_nesting})")


def _json_depth(value: bytes) -> int:
    """The depth of nesting, from the brackets outside strings, without building any values."""
    unescaped = value.replace(b"\\\\", b"").replace(b'\\"', b"")
    changes = b"".join(unescaped.translate(_DEPTH_CHANGES, _NOT_STRUCTURE).split(b'"')[::2])
    return int(np.frombuffer(changes, np.int8).cumsum(dtype=np.int32).max(initial=0))


def _flat(node: Any) -> bool:
    return {dict, list}.isdisjoint(map(type, node))
