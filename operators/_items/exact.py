"""The bytes of a table of counters that holds its items exactly, without making the sketch.

Most snapshots are of a few items, and then setting up a sketch costs far more than counting them.
"""

import struct
from collections import Counter
from collections.abc import Sequence

import msgspec

from sketchpipe.operators._base.sketch import Sketch
from sketchpipe.operators._items.misra_gries import MisraGries
from sketchpipe.operators._items.space_saving import SpaceSaving
from sketchpipe.operators._shared import codec


class ExactCounters:
    def __init__(self, empty: Sketch) -> None:
        self._size = empty.size if type(empty) in (MisraGries, SpaceSaving) else 0
        self._fields = msgspec.msgpack.decode(empty.to_bytes())

    def to_bytes(self, items: Sequence[str]) -> bytes | None:
        """Those of the empty sketch after an update with these. None if it would not be exact."""
        if not self._size or len(counts := Counter(items)) > self._size:
            return None
        fields, weights = self._fields, struct.pack(f"<{len(counts)}d", *counts.values())
        fields["count"], fields["total_weight"] = len(items), float(len(items))
        fields["items"] = list(counts)
        fields["seen"] = fields["excess"] = weights
        return codec.with_checksum(msgspec.msgpack.encode(fields))
