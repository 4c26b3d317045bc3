"""Avro's primitive encodings, read from many records at once.

Each record has a cursor, and a method moves the cursors of some `rows` past one value. A record
that breaks a rule is flagged and read on: cursors never move back and reads are clipped to the
buffer, so that is harmless, and a cursor that has passed its record's end cannot finish on it.
"""

from typing import Any

import numpy as np

from sketchpipe.app._intake.arrays import Flags, Floats, lengths_of, ranges
from sketchpipe.app._intake.buffers import slices, varints, windows
from sketchpipe.app._intake.columns import Integers

_PADDING = bytes(8)


class AvroBytes:
    def __init__(self, values: list[bytes]) -> None:
        self.sizes = lengths_of(values)
        self.ends = np.cumsum(self.sizes)
        self.refused = np.zeros(len(values), bool)
        self.raw = b"".join([*values, _PADDING])
        self._data = np.frombuffer(self.raw, np.uint8)
        self._text_edges = np.zeros(len(self.raw), bool)

    def refuse(self, rows: Integers, faulty: Flags) -> None:
        if faulty.any():
            self.refused[rows[faulty]] = True

    def byte(self, at: Integers) -> Any:
        return self._data.take(at, mode="clip")

    def long(self, rows: Integers, at: Integers) -> tuple[Integers, Integers]:
        """The values, and the cursors after them."""
        number, at, too_long = varints(self._data, at)
        self.refused[rows[too_long]] = True
        return number, at

    def index(self, rows: Integers, at: Integers, count: int) -> tuple[Integers, Integers]:
        """Of an enum's symbol or a union's branch."""
        index, at = self.long(rows, at)
        self.refuse(rows, (index < 0) | (index >= count))
        return index, at

    def span(self, rows: Integers, at: Integers) -> tuple[Integers, Integers]:
        """Where bytes with a length before them start and stop."""
        size, at = self.long(rows, at)
        return at, at + self._within(rows, at, size)

    def text_span(self, rows: Integers, at: Integers) -> tuple[Integers, Integers]:
        starts, stops = self.span(rows, at)
        filled = slice(None) if (stops > starts).all() else stops > starts
        self._text_edges[starts[filled]] = True
        self._text_edges[stops[filled]] = True
        return starts, stops

    def block(self, rows: Integers, at: Integers) -> tuple[Integers, Integers]:
        """The number of entries in the next block of an array or a map."""
        count, at = self.long(rows, at)
        if (sized := count < 0).any():  # The block's size in bytes follows.
            at[sized] = self.long(rows[sized], at[sized])[1]
        return self._within(rows, at, np.abs(count)), at

    def reals(self, at: Integers, dtype: np.dtype[Any]) -> Floats:
        view = windows(self.raw, dtype)
        with np.errstate(all="ignore"):
            found: Floats = view[np.minimum(at, len(view) - 1)].astype(float)
        return found

    def slices(self, starts: Integers, stops: Integers) -> list[bytes]:
        return slices(self.raw, starts, stops)

    def texts(self, starts: Integers, stops: Integers) -> list[str]:
        """Gathered into one string and split, which is quicker than slicing each."""
        lengths = stops - starts + 1
        gathered = self.byte(ranges(starts, lengths))
        gathered[np.cumsum(lengths) - 1] = 0
        texts: list[str] = gathered.tobytes().decode(errors="replace").split("\0")
        if len(texts) != len(starts) + 1:
            return [raw.decode(errors="replace") for raw in self.slices(starts, stops)]
        texts.pop()
        return texts

    def matches(self, starts: Integers, stops: Integers, name: str) -> Flags:
        wanted = np.frombuffer(name.encode(errors="surrogatepass"), np.uint8)
        found: Flags = stops - starts == len(wanted)
        found[found] = (self.byte(starts[found, None] + np.arange(len(wanted))) == wanted).all(1)
        return found

    def check_texts(self) -> None:
        """Refuse the records that hold a string that is not UTF-8."""
        if not self._text_edges.any():
            return
        # With all else blanked, the strings can be checked as one: a length lies between any two.
        only_text = (self._data * np.logical_xor.accumulate(self._text_edges)).tobytes()
        if not _is_utf8(only_text):
            spans = zip((self.ends - self.sizes).tolist(), self.ends.tolist(), strict=True)
            self.refused |= [not _is_utf8(only_text[start:end]) for start, end in spans]

    def _within(self, rows: Integers, at: Integers, count: Integers) -> Integers:
        """A declared length, or 0 where it is more than the bytes that are left."""
        impossible = (count < 0) | (count > self.ends[rows] - at)
        self.refuse(rows, impossible)
        count[impossible] = 0
        return count


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False
