"""Finding the layouts that a batch of documents has, and picking their fields."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from sketchpipe.app._intake.arrays import subset
from sketchpipe.app._intake.avro_walk import AvroPicker
from sketchpipe.app._intake.layouts import Layout, Picked, layout_of
from sketchpipe.app._intake.structs import StructPicker
from sketchpipe.schemas._avro import AvroReader
from sketchpipe.schemas._records import Documents
from sketchpipe.schemas.config import StreamConfig
from sketchpipe.schemas.errors import RecordError

MIN_RECORDS = 8
"""Fewer do not pay for setting up the arrays."""

_MAX_LAYOUTS = 6
_SAMPLES = 5
# Shared by the partitions of a stream.
_struct_picker = lru_cache(maxsize=256)(StructPicker)


class DocumentPicker:
    """For one encoding. What it remembers between runs changes only its speed."""

    def __init__(
        self, stream: StreamConfig, max_nesting: int, encoding: str | AvroReader, with_fields: bool
    ) -> None:
        self._stream, self._max_nesting = stream, max_nesting
        self._encoding, self._with_fields = encoding, with_fields
        self._decode: Callable[[bytes], Any]
        if isinstance(encoding, str):
            self._decode = Documents(encoding, Any, "a document", max_nesting).decode_any
        else:
            self._decode = encoding.decode
        self._usual: Layout | None = None

    def pick(self, values: list[bytes], longest: int) -> Iterator[tuple[Layout, Picked]]:
        """Each layout gets the values that fit none before it."""
        left = np.arange(len(values))
        tried: set[Layout] = set()
        layout, most = self._usual, 0
        while len(left) >= MIN_RECORDS and len(tried) < _MAX_LAYOUTS:
            rest = subset(values, left)
            if not (layout := layout or self._commonest(rest, tried)):
                return
            tried.add(layout)
            places, columns = self._pick(layout, rest, longest)
            if len(places):
                if len(places) > most:
                    self._usual, most = layout, len(places)
                yield layout, Picked(left[places], columns)
                left = np.delete(left, places)
            layout = None

    def _pick(self, layout: Layout, values: list[bytes], longest: int) -> Picked:
        if not isinstance(self._encoding, str):
            return AvroPicker(layout, self._encoding.type, self._max_nesting).pick(values)
        try:
            picker = _struct_picker(layout, self._encoding, self._max_nesting)
        except ValueError:
            return Picked(np.arange(0), {})
        return picker.pick(values, longest)

    def _commonest(self, values: list[bytes], tried: set[Layout]) -> Layout | None:
        votes: Counter[Layout] = Counter()
        for place in np.linspace(0, len(values) - 1, _SAMPLES, dtype=int):
            with contextlib.suppress(RecordError):
                layout = layout_of(self._decode(values[place]), self._stream, self._with_fields)
                if layout and layout in tried:
                    # The search for a long row finds another list, if that has the same name.
                    layout = layout._replace(long_row=False)
                if layout and layout not in tried:
                    votes[layout] += 1
        return votes.most_common(1)[0][0] if votes else None
