"""Finding the layouts that a batch of documents has, and picking their fields."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np

from sketchpipe.app._intake.arrays import numbered, subset
from sketchpipe.app._intake.avro_walk import AvroPicker
from sketchpipe.app._intake.columns import Integers
from sketchpipe.app._intake.conversion import converted
from sketchpipe.app._intake.filtering import narrowed, passing
from sketchpipe.app._intake.framing import SchemaReader
from sketchpipe.app._intake.layouts import Layout, Picked
from sketchpipe.app._intake.protobuf_fields import ProtobufPicker
from sketchpipe.app._intake.sampling import layout_of
from sketchpipe.app._intake.steps import in_steps
from sketchpipe.app._intake.structs import StructPicker
from sketchpipe.schemas._avro import AvroReader
from sketchpipe.schemas._records import (
    NO_HINTS,
    Documents,
    FieldPicker,
    Hints,
    ProtobufReader,
    Salvager,
    avro_time_unit,
    not_finite,
    parser,
)
from sketchpipe.schemas.config import StreamConfig
from sketchpipe.schemas.errors import RecordError

MIN_RECORDS = 8
"""Fewer do not pay for setting up the arrays."""

_MAX_LAYOUTS = 6
_SAMPLES = 5
# Shared by the partitions of a stream.
_struct_picker = lru_cache(maxsize=256)(StructPicker)


class DocumentPicker:
    """Reads documents of one encoding. What it remembers between runs changes only its speed."""

    def __init__(
        self,
        stream: StreamConfig,
        max_nesting: int,
        encoding: str | SchemaReader,
        with_fields: bool,
    ) -> None:
        self._stream, self._max_nesting = stream, max_nesting
        self._encoding, self._with_fields = encoding, with_fields
        self._fields = FieldPicker(stream)
        self._decode: Callable[[bytes], Any]
        if not isinstance(encoding, str):
            self._decode = encoding.decode
        elif with_fields:
            self._decode = Salvager(stream, encoding, max_nesting).decode
        else:
            decode = Documents(encoding, Any, "a document", max_nesting).decode_any
            self._decode = (
                (lambda v: decode(not_finite.marked(v))) if encoding == "json" else decode
            )
        self._hints = NO_HINTS
        if isinstance(encoding, AvroReader) and stream.time_field:
            self._hints = Hints({}, avro_time_unit(encoding.type, stream.time_field))
        self._usual: Layout | None = None

    def pick(self, values: list[bytes], longest: int) -> Iterator[tuple[Picked, Integers]]:
        """Columns in our own shapes, and the places of the records that `where` leaves out.

        Each layout gets the values that fit none before it.
        """
        left = np.arange(len(values))
        tried: set[Layout] = set()
        layout, most, has_nan = self._usual, 0, self._encoding == "json"
        while len(left) >= MIN_RECORDS and len(tried) < _MAX_LAYOUTS:
            rest = subset(values, left)
            if tried and has_nan:
                has_nan = False  # Once is enough.
                if any(map(not_finite.may_hold, rest)):
                    values, longest = _without_nan(values, left)
                    rest, layout = subset(values, left), tried.pop()
            if not (layout := layout or self._commonest(rest, tried)):
                return
            tried.add(layout)
            read = partial(self._read, layout, longest=longest)
            (places, columns), filtered = (
                in_steps(read, rest) if self._suits_steps(layout) else read(rest)
            )
            if done := len(places) + len(filtered):
                if done > most:
                    self._usual, most = layout, done
                yield Picked(left[places], columns), left[filtered]
                left = np.delete(left, np.concatenate((places, filtered)))
            layout = None

    def _suits_steps(self, layout: Layout) -> bool:
        """Avro is read by array operations. Encoded rows may differ in type from step to step."""
        has_encoded_rows = any(field.role == "encoded" for field in layout.fields)
        return not (isinstance(self._encoding, AvroReader) or has_encoded_rows)

    def layout(self, value: bytes) -> Layout | None:
        """One that this value fits."""
        layout = self._commonest([value], set())
        return layout if layout and len(self._pick(layout, [value], len(value)).places) else None

    def _read(self, layout: Layout, values: list[bytes], longest: int) -> tuple[Picked, Integers]:
        return self.finished(layout, self._pick(layout, values, longest))

    def finished(self, layout: Layout, picked: Picked) -> tuple[Picked, Integers]:
        """From a layout's fields to what `pick` gives."""
        filtered, hints = picked.places[:0], self._hints
        if len(picked.places) and "schema" in picked.columns:
            picked, hints = self._described(picked)
        if len(picked.places) and self._with_fields and self._fields.filters:
            places = picked.places
            passed, picked = passing(picked, layout, self._fields.filters, hints)
            filtered = places[~passed]
        if layout.only_filters or not len(picked.places):
            return Picked(filtered[:0], {}), filtered
        return converted(picked, layout, self._fields, hints), filtered

    def _pick(self, layout: Layout, values: list[bytes], longest: int) -> Picked:
        encoding = self._encoding
        if isinstance(encoding, ProtobufReader):
            return ProtobufPicker(layout, encoding).pick(values)
        if isinstance(encoding, AvroReader):
            return AvroPicker(layout, encoding.type, self._max_nesting).pick(values)
        try:
            picker = _struct_picker(layout, encoding, self._max_nesting)
        except ValueError:
            return Picked(np.arange(0), {})
        return picker.pick(values, longest)

    def _described(self, picked: Picked) -> tuple[Picked, Hints]:
        """Keep the records whose Kafka Connect schema gives the same hints as the first one's."""
        raws = [raw and bytes(raw) for raw in picked.columns.pop("schema")]
        schemas, numbers = numbered(raws, len(raws))
        hints = [self._hints_of(schema) for schema in schemas]
        alike = np.array([each is not None and each == hints[0] for each in hints])
        return narrowed(picked, alike[numbers]), hints[0] or NO_HINTS

    def _hints_of(self, schema: bytes | None) -> Hints | None:
        if schema is None:
            return self._hints
        try:
            return self._fields.hints(parser(str(self._encoding), Any)(schema))
        except (ValueError, TypeError, RecursionError):
            return None

    def _commonest(self, values: list[bytes], tried: set[Layout]) -> Layout | None:
        votes: Counter[Layout] = Counter()
        fields = self._fields if self._with_fields else None
        for place in np.linspace(0, len(values) - 1, min(len(values), _SAMPLES), dtype=int):
            with contextlib.suppress(RecordError):
                layout = layout_of(self._decode(values[place]), self._stream, fields)
                if layout and layout in tried:
                    # The search for a long row finds another list, if that has the same name.
                    layout = layout._replace(long_row=False)
                if layout and layout not in tried:
                    votes[layout] += 1
        # A whole layout filters too, so it may spare a second pass.
        return max(votes, key=lambda each: (not each.only_filters, votes[each]), default=None)


def _without_nan(values: list[bytes], places: Integers) -> tuple[list[bytes], int]:
    """Replace NaN with null, which only fits where NaN would. Also returns the greatest length."""
    values = values.copy()
    for place in places.tolist():
        if not_finite.may_hold(values[place]):
            values[place] = not_finite.nan_as_null(values[place])
    return values, max(map(len, values))
