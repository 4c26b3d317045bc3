"""Long JSON rows, parsed by simdjson straight into doubles.

Most of the cost of such a row is in making a Python float of each number, and even skipping it
costs more than simdjson's parse. So the row is cut out of its document before that is decoded.
"""

import re
from collections.abc import Callable
from typing import Annotated

from msgspec import Meta

from sketchpipe.app._intake.arrays import attempted
from sketchpipe.app._intake.columns import Integers

try:
    import simdjson

    AVAILABLE = True
except ImportError:  # It has no wheels for some platforms.
    AVAILABLE = False

# A list of this number stands where the row was, and the number is nowhere else in the document.
# So if the row's field decodes as `Mark`, the right list was cut out.
_NUMBER = 7_310_582_946_017_354_289
_DIGITS = b"%d" % _NUMBER
Mark = tuple[Annotated[int, Meta(ge=_NUMBER, le=_NUMBER)]]


def row_parser() -> Callable[[bytes], memoryview]:
    """From a JSON list of numbers to the bytes of its doubles."""
    parse = simdjson.Parser().parse

    def row(text: bytes) -> memoryview:
        # simdjson would flatten lists inside the list, and skip a byte order mark.
        if not text.startswith(b"[") or text.find(b"[", 1) > 0:
            raise ValueError
        return memoryview(parse(text).as_buffer(of_type="d"))  # type: ignore[union-attr]

    return row


def cut_out(values: list[bytes], name: str) -> tuple[Integers, list[bytes], list[memoryview]]:
    """The places of the documents that have a row after `name`, the rest of each, and its row."""
    search = re.compile(rb'"%s"\s*:\s*\[' % re.escape(name.encode())).search
    parse = simdjson.Parser().parse

    def cut(value: bytes) -> tuple[bytes, memoryview]:
        if not (found := search(value)):
            raise ValueError
        start = found.end() - 1
        end = value.index(b"]", start) + 1
        rest = value[: start + 1] + _DIGITS + value[end - 1 :]
        if rest.count(_DIGITS) > 1:
            raise ValueError
        # It ends at the first "]", so a list inside it would leave it unbalanced.
        row = parse(memoryview(value)[start:end])
        return rest, memoryview(row.as_buffer(of_type="d"))  # type: ignore[union-attr]

    places, pairs = attempted(cut, values)
    return places, [rest for rest, _ in pairs], [row for _, row in pairs]
