"""Many lines of delimited text at once.

NumPy finds the cells, and simdjson reads the numbers among them as one JSON list. That is as fast
as pyarrow's CSV reader, which is a large dependency and is laxer about quotes than `splitting`.
Nothing here reports an error: a chunk with any problem is read again line by line.
"""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchpipe.app._tools.files.batch import Floats
from sketchpipe.app._tools.files.numbers import MISSING, is_missing

_QUOTE, _NEWLINE, _ZERO, _SPACE, _LAST_ASCII = b'"\n0 \x7f'
_LONGEST_MISSING = max(map(len, MISSING))
# Turns each byte that no plain number has, such as the other decimal mark, into an x, so that
# parsing fails.
_PLAIN_ONLY = bytes(b if b in b"0123456789+-eE \t" else ord("x") for b in range(256))
_Bytes = NDArray[np.uint8]
_Places = NDArray[np.intp]


class Cells(NamedTuple):
    values: Floats
    """NaN where one is missing."""
    texts: list[list[str]]
    data: _Bytes
    line_ends: _Places

    def line(self, row: int) -> str:
        start = self.line_ends[row - 1] + 1 if row else 0
        return self.data[start : self.line_ends[row]].tobytes().decode(errors="surrogatepass")


class Bulk:
    def __init__(
        self, delimiter: str, quotes: bool, width: int, numbers: Sequence[int], texts: Sequence[int]
    ) -> None:
        """`numbers` and `texts` are the places of the columns to read as such."""
        self._delimiter = delimiter
        self._quotes = quotes
        self._width = width
        self._texts = texts
        self._is_number = np.isin(np.arange(width), numbers)
        self._order = np.unique(numbers, return_inverse=True)[1]
        self._in_order = list(numbers) == sorted(set(numbers))
        self._parser = _json_parser()

    def parse(self, text: str, count: int, mark: str | None) -> Cells | None:
        """The cells of `count` lines. None if they must be read line by line."""
        if not self._delimiter.isascii() or self._delimiter in "+-.0123456789eE":
            return None
        if self._delimiter == " " and ("\t" in text or "  " in f" {text} ".replace("\n", " ")):
            return None
        try:
            data = np.frombuffer(text.encode(errors="surrogatepass") + b"\n", np.uint8)
            quoted = self._quotes and '"' in text
            ends = self._ends(data, count, quoted)
            lengths = np.diff(ends, prepend=-1)
            texts = [self._column(data, ends, lengths, place, quoted) for place in self._texts]
            values = self._values(data, ends, lengths, mark, quoted)
            return Cells(values, texts, data, ends[self._width - 1 :: self._width])
        except ValueError:
            return None

    def _ends(self, data: _Bytes, count: int, quoted: bool) -> _Places:
        """The position of the delimiter or line end after each cell."""
        marks = (data == ord(self._delimiter)) | (data == _NEWLINE)
        if quoted:
            quotes = np.flatnonzero(data == _QUOTE)
            # Each must open a cell, close one, or be doubled inside one. Place -1 is a line end.
            beside = np.concatenate([quotes[::2] - 1, quotes[1::2] + 1])
            if len(quotes) % 2 or not (marks[beside] | (data[beside] == _QUOTE)).all():
                raise ValueError("a stray quote")
            outside = np.arange(len(quotes) + 1) % 2 == 0
            marks &= np.repeat(outside, np.diff(quotes, prepend=0, append=len(data)))
        ends = np.flatnonzero(marks)
        last = ends[self._width - 1 :: self._width]
        if len(ends) != count * self._width or (data[last] != _NEWLINE).any():
            raise ValueError("a line is ragged, or a cell holds a line end")
        return ends

    def _column(
        self, data: _Bytes, ends: _Places, lengths: _Places, place: int, quoted: bool
    ) -> list[str]:
        ends, lengths = ends[place :: self._width], lengths[place :: self._width]
        if quoted:
            enclosed = data[ends - lengths + 1] == _QUOTE
            ends, lengths = ends - enclosed, lengths - 2 * enclosed
        taken = data[_spans(ends, lengths)]
        taken[np.cumsum(lengths) - 1] = _NEWLINE
        text = taken[:-1].tobytes().decode(errors="surrogatepass")
        cells = (text.replace('""', '"') if quoted and '"' in text else text).split("\n")
        edges = data[np.concatenate([ends - lengths + 1, ends - 1])]
        padded = ((edges <= _SPACE) | (edges > _LAST_ASCII)).any()
        return list(map(str.strip, cells)) if padded else cells

    def _values(
        self, data: _Bytes, ends: _Places, lengths: _Places, mark: str | None, quoted: bool
    ) -> Floats:
        count = len(ends) // self._width
        if not len(self._order):
            return np.empty((count, 0))
        wanted = np.tile(self._is_number, count)
        # A cell that stands for a missing value is short, and does not end in a digit.
        short = np.flatnonzero(wanted & (data.take(ends - 1) - _ZERO > 9))
        short = short[lengths[short] <= _LONGEST_MISSING + 1]
        missing = lengths[short] == 1
        for place in np.flatnonzero(~missing).tolist():
            end, length = ends[short[place]], lengths[short[place]]
            word = data[end - length + 1 : end].tobytes().decode("latin-1")
            missing[place] = is_missing(word.strip('"') if quoted else word)
        gaps = short[missing]
        wanted[gaps] = False
        others = np.flatnonzero(~wanted)
        # Overwrite the other cells with spaces, which is faster than removing them, unless they are
        # a large part of the text or the delimiter is a space.
        if 3 * lengths[others].sum() > len(data) or self._delimiter == " ":
            cells = bytearray(data[np.repeat(wanted, lengths)].data)
        else:
            cells = bytearray(data.data)
            if len(others):
                np.frombuffer(cells, np.uint8)[_spans(ends[others], lengths[others])] = _SPACE
        found = self._floats(cells, mark, quoted)
        if len(found) != len(ends) - len(others):
            raise ValueError("a cell holds a delimiter")
        if len(gaps):
            found = np.insert(found, gaps - np.searchsorted(others, gaps), np.nan)
        values = found.reshape(count, -1)
        return values if self._in_order else values.take(self._order, axis=1)

    def _floats(self, cells: bytearray, mark: str | None, quoted: bool) -> Floats:
        """Each cell ends with its delimiter or line end. A bytearray is quicker to translate."""
        if quoted and b'"' in cells and b'""' in cells:
            raise ValueError("a number holds a quote")
        table = bytearray(_PLAIN_ONLY)
        if mark:
            table[ord(mark)] = ord(".")
        if quoted:
            table[_QUOTE] = _SPACE
        table[_NEWLINE] = table[ord(self._delimiter)] = ord(",")
        listed = b"".join([b"[", cells.translate(table), b"0]"])
        if self._parser is not None:
            with contextlib.suppress(ValueError, RuntimeError):
                return np.frombuffer(self._parser.parse(listed).as_buffer(of_type="d"))[:-1].copy()
        # JSON has no .5, +5 or 05.
        return np.loadtxt([listed[1:-1].decode()], delimiter=",", ndmin=1)[:-1]


def _spans(ends: _Places, lengths: _Places) -> _Places:
    """The positions of all bytes of the cells with these ends and lengths, ends included."""
    stops = np.cumsum(lengths) - 1
    return np.repeat(ends - stops, lengths) + np.arange(stops[-1] + 1)


def _json_parser() -> Any:
    try:
        import simdjson
    except ImportError:  # It has no wheel for some platforms.
        return None
    return simdjson.Parser()
