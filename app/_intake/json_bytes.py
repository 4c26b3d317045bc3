"""JSON's strings, numbers and words, read from many records at once.

A method takes a cursor for each record, and says which records have such a token there and where
it ends. Only plain tokens are recognised: strings without escapes, and numbers without an
exponent. No token holds a zero byte, so none runs past the end of its record.
"""

from typing import Any

import msgspec
import numpy as np

from sketchpipe.app._intake.arrays import Flags, subset
from sketchpipe.app._intake.buffers import by_width, padded, whole_words, windows
from sketchpipe.app._intake.columns import Integers
from sketchpipe.operators._shared.coded import Coded, distinct

MAX_TOKEN_BYTES = 1024

Scanned = tuple[Flags, Integers]

_WINDOW, _WIDE_WINDOW = 32, 128
# So that every integer fits in 64 bits.
_MAX_DIGITS = 18
_QUOTE, _BACKSLASH, _ZERO = b'"\\0'


class JsonBytes:
    def __init__(self, data: bytes) -> None:
        """MAX_TOKEN_BYTES and a little more must be readable from every cursor."""
        self._data, self._bytes = data, np.frombuffer(data, np.uint8)
        self._windows = windows(data, f"V{_WINDOW}")

    def literal(self, at: Integers, text: bytes) -> Scanned:
        if not text:
            return np.ones(len(at), bool), at
        width = whole_words(len(text))
        words = windows(self._data, f"V{width}")[at].view("<u8").reshape(-1, width // 8).T
        wanted = np.frombuffer(text.ljust(width, b"\0"), "<u8")
        found = words[-1] & (2**64 - 1 >> 8 * (width - len(text))) == wanted[-1]
        for word, expected in zip(words[:-1], wanted, strict=False):
            found &= word == expected
        return found, at + len(text)

    def string(self, at: Integers) -> Scanned:
        return self._quoted(at, np.int8)  # Bytes outside ASCII are negative, and so end it.

    def any_string(self, at: Integers) -> Scanned:
        """Also with bytes outside ASCII, which need not be UTF-8 in a field that is not read."""
        return self._quoted(at, np.uint8)

    def integer(self, at: Integers) -> Scanned:
        at = at + (self._bytes.take(at) == ord("-"))
        digits = self._digits(at)
        is_whole = (digits > 1) & (digits <= _MAX_DIGITS) & (self._bytes.take(at) != _ZERO)
        return is_whole | (digits == 1), at + digits

    def number(self, at: Integers) -> Scanned:
        found, at = self.integer(at)
        if (dotted := self._bytes.take(at) == ord(".")).any():
            at += dotted
            digits = self._digits(at)
            found &= (digits > 0) == dotted
            at += digits
        return found, at

    def word(self, at: Integers) -> Scanned:
        four, _ = self.literal(at, b"null")
        four |= self.literal(at, b"true")[0]
        five, _ = self.literal(at, b"false")
        return four | five, at + 4 + five

    def values(self, starts: Integers, stops: Integers) -> Coded:
        """The tokens decoded, each once however often it occurs."""
        found: list[Any] = []
        numbers = np.empty(len(starts), np.int64)
        for places in by_width(stops - starts):
            tokens = self.texts(subset(starts, places), subset(stops, places))
            firsts, own = distinct(tokens)
            numbers[places] = len(found) + own
            found += msgspec.json.decode(b"[%b]" % b",".join(tokens[firsts].tolist()))
        return Coded(found, numbers)

    def texts(self, starts: Integers, stops: Integers) -> Any:
        return padded(self._data, starts, stops - starts)

    def _quoted(self, at: Integers, dtype: Any) -> Scanned:
        ends = at + 1
        ends += (lengths := _before_first(_ends_string(self._windows[ends].view(dtype))))
        going, wide = (lengths == _WINDOW).nonzero()[0], windows(self._data, f"V{_WIDE_WINDOW}")
        for _ in range((MAX_TOKEN_BYTES - 2 * _WINDOW) // _WIDE_WINDOW):
            if not len(going):
                break
            flags = _ends_string(wide[ends[going]].view(dtype)).reshape(len(going), -1)
            flags[:, -1] = True  # If nothing ends it sooner, the next window starts here.
            ends[going] += (lengths := flags.argmax(axis=1))
            going = going[lengths == _WIDE_WINDOW - 1]
        return (self._bytes.take(at) == _QUOTE) & (self._bytes.take(ends) == _QUOTE), ends + 1

    def _digits(self, at: Integers) -> Any:
        """How many there are, up to one window."""
        return _before_first(self._windows[at].view(np.uint8) - _ZERO > 9)


def _before_first(flags: Any) -> Any:
    """For each window of flags, how many come before the first that is set."""
    bits = np.packbits(flags, bitorder="little").view("<u4")
    return np.bitwise_count(~bits & (bits - 1))


def _ends_string(data: Any) -> Any:
    return (data < ord(" ")) | (data == _QUOTE) | (data == _BACKSLASH)
