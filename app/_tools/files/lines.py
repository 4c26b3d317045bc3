"""Bytes to numbered lines of text, whatever the encoding and the line ends.

Bytes that are not valid in the encoding are kept as lone surrogates. They matter only in an item
or a key, where `cells.text` refuses them; in a title or a column that is left out they do no harm.
"""

import codecs
import io
import re
from collections import deque
from collections.abc import Iterator

from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Report
from sketchpipe.app._tools.files.source import CHUNK_BYTES, Source

SAMPLE_LINES = 200
_START_CHARACTERS = 2**19

# Byte-order marks. That of little-endian UTF-32 starts with that of UTF-16, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")

_Block = tuple[int, int, str]
Chunk = tuple[int, list[str]]
"""The number of the first line, and the lines without their ends."""


class Lines:
    def __init__(self, source: Source, options: ReadOptions, report: Report) -> None:
        self._source = source
        self._options = options
        self._report = report
        self._texts = self._decode()
        self._held_texts: deque[tuple[str, bool]] = deque()
        self._chunks = self._read()
        self._held: deque[_Block] = deque()

    def sample(self, count: int = SAMPLE_LINES) -> list[tuple[int, str]]:
        """Numbered lines from the first that is not blank; iteration still yields them."""
        found: list[tuple[int, str]] = []
        size = place = 0
        while True:
            if place == len(self._held):
                if (chunk := next(self._chunks, None)) is None:
                    return found
                self._held.append(chunk)
            first, _, text = self._held[place]
            for number, line in enumerate(text.split("\n"), first):
                if found or line.strip():
                    found.append((number, line))
                    size += len(line)
                if len(found) >= count or (size > CHUNK_BYTES and len(found) >= 5):
                    return found
            if found:
                place += 1
            else:
                self._held.popleft()

    def __iter__(self) -> Iterator[Chunk]:
        return ((first, text.split("\n")) for first, _, text in self.blocks())

    def blocks(self) -> Iterator[_Block]:
        """The chunks unsplit: the first number, how many lines, and those lines joined."""
        while self._held:
            yield self._held.popleft()
        yield from self._chunks

    def start(self) -> str:
        """The first two lines or more, or a long piece of the first. Ask before any other use."""
        text = "".join(text for text, _ in self._held_texts)
        while len(text) < _START_CHARACTERS and "\n" not in text.strip():
            if (piece := next(self._texts, None)) is None:
                break
            self._held_texts.append(piece)
            text += piece[0]
        return text

    def texts(self) -> Iterator[tuple[str, bool]]:
        """In place of lines: pieces of the text, each with whether it is the last."""
        while self._held_texts:
            yield self._held_texts.popleft()
        yield from self._texts

    def _decode(self) -> Iterator[tuple[str, bool]]:
        data, last = self._source.read_chunk()
        encoding = self._encoding(data)
        decoder = io.IncrementalNewlineDecoder(
            codecs.getincrementaldecoder(encoding)("surrogateescape"), translate=True
        )
        number = 1
        while True:
            try:
                text = decoder.decode(data, final=last)
            except UnicodeError:
                message = f"from here on the file is cut short or is not {encoding}; see --encoding"
                raise self._report.error(message, number) from None
            yield text, last
            if last:
                return
            if encoding != "utf-8":  # Decoding UTF-8 cannot fail here, so no line number is needed.
                number += text.count("\n")
            data, last = self._source.read_chunk()

    def _read(self) -> Iterator[_Block]:
        limit = self._options.limits.record_bytes
        number, rest = 1, ""
        for piece, last in self.texts():
            # Concatenated files have a byte-order mark at the start of each part.
            text = (rest + piece).removeprefix("\ufeff").replace("\n\ufeff", "\n")
            if len(text) > limit and text.find("\n", 0, limit + 1) < 0:
                raise self._report.error(f"the line is longer than {limit:,} characters", number)
            if last and text and text[-1] != "\n":
                text += "\n"
            text, ended, rest = text.rpartition("\n")
            count = text.count("\n") + len(ended)
            skipped = max(0, self._options.skip_lines + 1 - number)
            if count > skipped:
                yield number + skipped, count - skipped, text.split("\n", skipped)[-1]
            number += count

    def _encoding(self, start: bytes) -> str:
        for mark, encoding in _BYTE_ORDER_MARKS:
            if start.startswith(mark):
                return encoding
        if self._options.encoding:
            return self._options.encoding
        start = start[:4096]
        for zeros, others, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
            if start[zeros::2].count(0) > len(start) / 4 and 0 not in start[others::2]:
                self._report.notice(f"read as {encoding}; --encoding chooses another")
                return encoding
        if len(_CONTROL.findall(start)) > max(2, len(start) / 20):
            raise self._report.error("this is binary data, or text that needs --encoding")
        return "utf-8"
