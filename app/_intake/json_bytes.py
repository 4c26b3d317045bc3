"""JSON's strings, numbers and words, read from many records at once.

A method takes a cursor for each record, and says which records have such a token there and where
it ends. Only plain tokens are recognised: strings without escapes, and numbers without an
exponent. No token holds a zero byte, so none runs past the end of its record.
"""

from functools import cache
from typing import Any

import msgspec
import numpy as np

from sketchpipe.app._intake.arrays import Flags, groups, subset
from sketchpipe.app._intake.buffers import windows
from sketchpipe.app._intake.columns import Integers
from sketchpipe.operators._shared.coded import Coded

MAX_TOKEN_BYTES = 1024

Scanned = tuple[Flags, Integers]

_WINDOW, _WIDE_WINDOW = 32, 128
# So that every integer fits in 64 bits.
_MAX_DIGITS = 18
_QUOTE, _BACKSLASH, _ZERO = b'"\\0'
_SLOT_BITS = 17
_MULTIPLIERS = np.random.default_rng(0).integers(0, 2**64, (8, MAX_TOKEN_BYTES // 8), np.uint64) | 1


class JsonBytes:
    def __init__(self, data: bytes) -> None:
        """MAX_TOKEN_BYTES and a little more must be readable from every cursor."""
        self._data, self._bytes = data, np.frombuffer(data, np.uint8)
        self._windows = windows(data, f"V{_WINDOW}")

    def literal(self, at: Integers, text: bytes) -> Scanned:
        width = _whole_words(len(text))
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
        # One long token must not widen the rows of all the others.
        for places in groups(np.frexp((stops - starts - 1) // _WINDOW)[1]):
            tokens = self.texts(subset(starts, places), subset(stops, places))
            firsts, own = _distinct(tokens)
            numbers[places] = len(found) + own
            found += msgspec.json.decode(b"[%b]" % b",".join(tokens[firsts].tolist()))
        return Coded(found, numbers)

    def texts(self, starts: Integers, stops: Integers) -> Any:
        """The bytes between, as one of NumPy's arrays of byte strings."""
        lengths = stops - starts
        width = _whole_words(int(lengths.max(initial=1)))
        found = windows(self._data, f"V{width}")[starts].view(np.uint64)
        found &= _masks(width)[width - lengths].view(np.uint64)
        return found.view(f"S{width}")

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


def _whole_words(size: int) -> int:
    return (size + 7) // 8 * 8


def _ends_string(data: Any) -> Any:
    return (data < ord(" ")) | (data == _QUOTE) | (data == _BACKSLASH)


@cache
def _masks(width: int) -> Any:
    return windows(b"\xff" * width + bytes(width), f"V{width}")


def _distinct(tokens: Any) -> tuple[Integers, Integers]:
    """The places of the distinct tokens, and for each token its number among those.

    This is a hash table that all tokens try at once. Those that lose their slot try another, and
    any that always lose count as distinct.
    """
    words, places = tokens.view(np.uint64).reshape(len(tokens), -1), np.arange(len(tokens))
    table, equals, left = np.empty(2**_SLOT_BITS, np.int32), places.copy(), places
    for multipliers in _MULTIPLIERS[:, : words.shape[1]]:
        rows = subset(words, left)
        slots = (((rows ^ (rows >> 29)) @ multipliers) >> (64 - _SLOT_BITS)).view(np.int64)
        table[slots] = left
        won = tokens.take(winners := table.take(slots)) == subset(tokens, left)
        equals[left] = np.where(won, winners, left)
        if not len(left := left[~won]):
            break
    firsts = np.flatnonzero(equals == places)
    places[firsts] = np.arange(len(firsts))
    return firsts, places.take(equals)
