"""The quick readers, which work on whole columns and give no reasons.

They may leave out any record. One that they accept is read exactly as the general reader would.
"""

import sys
from collections.abc import Iterator
from functools import lru_cache, partial
from operator import attrgetter

import numpy as np

from sketchpipe.app._intake.arrays import subset
from sketchpipe.app._intake.batches import Batch, by_headers, by_schema, with_values
from sketchpipe.app._intake.columns import NO_TIME, Columns, Integers
from sketchpipe.app._intake.documents import MIN_RECORDS, DocumentPicker
from sketchpipe.app._intake.general import GeneralReader
from sketchpipe.app._intake.headers import header_format, is_packed
from sketchpipe.app._intake.keys import numbered_keys
from sketchpipe.app._intake.layouts import Layout, Picked
from sketchpipe.app._intake.plain import pick_plain
from sketchpipe.app._intake.records import PendingError, Record
from sketchpipe.app._intake.times import times_of
from sketchpipe.app._intake.values import Rules, parts_of
from sketchpipe.schemas._avro import AvroReader
from sketchpipe.schemas._records import MAX_MAGNITUDE
from sketchpipe.schemas.config import Limits, StreamConfig
from sketchpipe.schemas.errors import RecordError

_MAX_ENCODINGS = 64
# The general reader refuses a field that holds a longer integer, but not a float that large.
_MAX_JSON_FIELD = 2.0**63


class QuickReader:
    def __init__(self, stream: StreamConfig, limits: Limits, general: GeneralReader) -> None:
        self._stream, self._limits, self._general = stream, limits, general
        self._picker = lru_cache(_MAX_ENCODINGS)(partial(DocumentPicker, stream, limits.nesting))

    def read(self, records: list[Record]) -> list[Columns]:
        if len(records) < MIN_RECORDS or self._stream.protocol:
            return []
        found: list[Columns] = []
        for batch in by_headers(with_values(records, self._limits.record_bytes)):
            if len(batch.values) >= MIN_RECORDS:
                with_fields = self._general.picks and not is_packed(batch.records[0])
                for encoding, alike in self._by_encoding(batch, with_fields):
                    found += self._read(alike, encoding, with_fields)
        return found

    def _by_encoding(
        self, batch: Batch, with_fields: bool
    ) -> Iterator[tuple[str | AvroReader, Batch]]:
        stream, general = self._stream, self._general
        try:
            named = header_format(batch.records[0])
        except RecordError:
            return
        format = named or (stream.format if with_fields else general.own_format)
        if not (with_fields and stream.framed and format in (stream.format, "json")):
            yield general.avro if general.avro and format == "avro" else format, batch
            return
        for schema_id, alike in by_schema(batch):
            if schema_id is None:
                if format == "json":
                    yield format, alike
            elif len(alike.values) >= MIN_RECORDS:
                try:
                    avro = general.unframer.avro_reader(schema_id)
                except (RecordError, PendingError):
                    continue
                yield avro or "json", alike

    def _read(
        self, batch: Batch, encoding: str | AvroReader, with_fields: bool
    ) -> Iterator[Columns]:
        too_large = _MAX_JSON_FIELD if with_fields and encoding == "json" else MAX_MAGNITUDE
        # An Avro enum's symbol is in the schema, so it may be longer than its record.
        longest = int(batch.sizes.max()) if isinstance(encoding, str) else sys.maxsize
        rules = Rules(self._limits, self._stream.dim, too_large, longest)
        if isinstance(encoding, AvroReader) or encoding in ("json", "msgpack"):
            for layout, picked in self._picker(encoding, with_fields).pick(batch.values, longest):
                yield from self._columns(batch, layout, picked, rules, with_fields)
        else:
            for picked in pick_plain(self._stream.kind, encoding, batch.values, batch.sizes):
                yield from self._columns(batch, None, picked, rules, with_fields)

    def _columns(
        self, batch: Batch, layout: Layout | None, picked: Picked, rules: Rules, with_fields: bool
    ) -> Iterator[Columns]:
        places, columns = picked
        if "key" in columns:
            keys, numbers = numbered_keys(columns["key"], self._limits.key_length)
        else:
            raw = [record.key for record in subset(batch.records, places)]
            framed = with_fields and self._stream.key_format == "registry"
            unframe = partial(self._unframed_key, batch.records[0]) if framed else None
            keys, numbers = numbered_keys(raw, self._limits.key_length, unframe)
        sound, times = numbers >= 0, None
        if layout and "time" in columns:
            kind = next(field.kind for field in layout.fields if field.role == "time")
            times = times_of(kind, columns["time"])
            sound &= times >= 0
        elif self._stream.window_ms:
            times = _timestamps(subset(batch.records, places))
        for kept, values, lengths in parts_of(columns, sound, rules):
            if len(kept):
                positions = batch.positions[places[kept]]
                kept_times = None if times is None else times[kept]
                yield Columns(positions, keys, numbers[kept], kept_times, values, lengths)

    def _unframed_key(self, record: Record, raw: bytes | None) -> bytes | None:
        try:
            return self._general.registry_key(record, raw)
        except PendingError:
            # The general reader goes in order, and so finds the first record that must wait.
            raise ValueError from None


def _timestamps(records: list[Record]) -> Integers:
    try:
        return np.fromiter(map(attrgetter("timestamp"), records), np.int64, len(records))
    except TypeError:
        return np.array([NO_TIME if r.timestamp is None else r.timestamp for r in records])
