"""The quick readers, which work on whole columns and give no reasons.

They may leave out any record. One that they accept is read exactly as the general reader would.

They read JSON, msgpack, JSON Schema, Avro and Protobuf, in up to six spellings a run, and also
`float32`, `float64`, `npy` and `text`. A long run of items or packed floats is first tried as a
table. These are left to the general reader, at about ten times the cost:

- Fewer than 8 records of a run that share a schema and a `content-type`.
- Any further spellings, and a list that mixes text and integers.
- A field of an outer list beside one of an inner list, one field inside another, and one element of
  a list beside all of them.
- In Avro, a list of rows, a condition on a list without `[]`, or a list of more than 8 entries that
  few records of the run match in length, unless it holds `float` or `double`.
- The reports of a tracked stream.

Times that are neither epoch numbers nor ISO 8601 with seconds, numbers as text, NaN in JSON,
decimals and Avro's fixed `uuid` add a step in Python for each value.
"""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from operator import attrgetter

import numpy as np

from sketchpipe.app._intake.arrays import groups, numbered, subset
from sketchpipe.app._intake.batches import (
    Batch,
    by_headers,
    by_message,
    by_schema,
    with_values,
    without_frames,
)
from sketchpipe.app._intake.columns import NO_TIME, Columns, Integers
from sketchpipe.app._intake.documents import MIN_RECORDS, DocumentPicker
from sketchpipe.app._intake.framing import Frame, SchemaReader
from sketchpipe.app._intake.general import GeneralReader
from sketchpipe.app._intake.headers import header_format, is_packed, value_format
from sketchpipe.app._intake.keys import numbered_keys
from sketchpipe.app._intake.layouts import Picked
from sketchpipe.app._intake.plain import FLOAT_TYPES, pick_plain
from sketchpipe.app._intake.records import PendingError, Record, Run, Undecoded, decoded
from sketchpipe.app._intake.table import Table
from sketchpipe.app._intake.table_pickers import (
    FloatPicker,
    TablePicker,
    TemplatePicker,
    TextPicker,
)
from sketchpipe.app._intake.values import Rules, parts_of
from sketchpipe.operators._shared.coded import Coded
from sketchpipe.schemas._avro import AvroReader
from sketchpipe.schemas._records import MAX_MAGNITUDE, ProtobufReader
from sketchpipe.schemas.config import Limits, StreamConfig
from sketchpipe.schemas.errors import RecordError

_MAX_ENCODINGS = 64
# The general reader refuses a field that holds a longer integer, but not a float that large.
_MAX_JSON_FIELD = 2.0**63


class QuickReader:
    def __init__(self, stream: StreamConfig, limits: Limits, general: GeneralReader) -> None:
        self._stream, self._limits, self._general = stream, limits, general
        self._picker = lru_cache(_MAX_ENCODINGS)(partial(DocumentPicker, stream, limits.nesting))
        self._tables = self._table_picker()

    def _table_picker(self) -> TablePicker | None:
        stream, picks = self._stream, self._general.picks
        if stream.protocol:
            return None
        if stream.kind == "items" and stream.format == "json":
            return TemplatePicker(self._picker("json", picks))
        if stream.kind == "items":
            return TextPicker() if stream.format == "text" and not picks else None
        return FloatPicker(stream.format) if stream.format in FLOAT_TYPES and not picks else None

    def records(self, run: Run) -> Sequence[Record]:
        """In the form that is quickest to read."""
        if self._tables and isinstance(run, Undecoded):
            return self._tables.table(run) or run.decoded()
        return decoded(run)

    def read(self, records: Sequence[Record]) -> tuple[list[Columns], list[Integers]]:
        """Also returns the positions of records that `where` leaves out."""
        found: list[Columns] = []
        filtered: list[Integers] = []
        if len(records) < MIN_RECORDS or self._stream.protocol:
            return found, filtered
        if isinstance(records, Table):
            left = self._read_table(records, found, filtered)
            rest = with_values(records.at(left), self._limits.record_bytes)
            rest = rest._replace(positions=left[rest.positions])
        else:
            rest = with_values(records, self._limits.record_bytes)
        for batch in by_headers(rest):
            if len(batch.values) >= MIN_RECORDS:
                with_fields = self._general.picks and not is_packed(batch.records[0])
                for format, labelled in self._by_format(batch, with_fields):
                    for encoding, alike in self._by_encoding(labelled, format, with_fields):
                        found += self._read(alike, encoding, with_fields, filtered)
        return found, filtered

    def _read_table(self, table: Table, found: list[Columns], filtered: list[Integers]) -> Integers:
        """Add what the table picker reads. Returns the positions of the other records."""
        assert self._tables is not None
        sizes, positions, left = table.sizes, np.arange(len(table)), np.ones(len(table), bool)
        too_large = _MAX_JSON_FIELD if self._general.picks else MAX_MAGNITUDE
        rules = Rules(self._limits, self._stream.dim, too_large, int(sizes.max()))
        wanted = np.flatnonzero((sizes > 0) & (sizes <= self._limits.record_bytes))
        picked, left_out = self._tables.pick(table, wanted)
        filtered.append(left_out)
        left[left_out] = left[picked.places] = False
        if len(picked.places):
            found += self._columns(table, positions, picked, rules)
        return np.flatnonzero(left)

    def _by_format(self, batch: Batch, with_fields: bool) -> Iterator[tuple[str, Batch]]:
        try:
            named = header_format(batch.records[0])
        except RecordError:
            return
        if not with_fields:
            yield named or self._general.own_format, batch
        elif named != "text":
            yield named or self._stream.format, batch
        else:
            each = map(partial(value_format, self._stream, named), batch.values)
            formats, numbers = numbered(each, len(batch.values))
            for places in groups(numbers):
                yield formats[numbers[places[0]]], batch.at(places)

    def _by_encoding(
        self, batch: Batch, format: str, with_fields: bool
    ) -> Iterator[tuple[str | SchemaReader, Batch]]:
        stream, bare = self._stream, self._general.bare
        if with_fields and stream.framed and format in (stream.format, "json"):
            for frame, alike in by_schema(batch):
                if frame is None and format == "json":
                    yield format, alike
                elif frame and len(alike.values) >= MIN_RECORDS:
                    with contextlib.suppress(RecordError, PendingError):
                        yield from self._unframed(frame, alike)
        elif with_fields and bare and format == stream.format:
            yield bare, batch
            # It refuses framed values, so try those again without their frames.
            if isinstance(bare, ProtobufReader):
                yield from ((bare, alike) for alike in without_frames(batch))
        else:
            yield format, batch

    def _unframed(self, frame: Frame, batch: Batch) -> Iterator[tuple[str | SchemaReader, Batch]]:
        unframer, start = self._general.unframer, len(batch.values[0]) - len(frame.payload)
        for alike in by_message(batch, start) if unframer.has_indexes(frame) else [batch]:
            first = alike.values[0]
            reader, payload = unframer.open(frame._replace(payload=first[start:]))
            if not (isinstance(reader, AvroReader) and reader.is_raw):
                yield reader or "json", alike.after(len(first) - len(payload))

    def _read(
        self,
        batch: Batch,
        encoding: str | SchemaReader,
        with_fields: bool,
        filtered: list[Integers],
    ) -> Iterator[Columns]:
        too_large = _MAX_JSON_FIELD if with_fields and encoding == "json" else MAX_MAGNITUDE
        # An enum's symbol is in the schema, so it may be longer than its record.
        longest = int(batch.sizes.max()) if isinstance(encoding, str) else sys.maxsize
        rules = Rules(self._limits, self._stream.dim, too_large, longest)
        if not isinstance(encoding, str) or encoding in ("json", "msgpack"):
            for picked, left_out in self._picker(encoding, with_fields).pick(batch.values, longest):
                filtered.append(batch.positions[left_out])
                if len(picked.places):
                    yield from self._columns(batch.records, batch.positions, picked, rules)
        elif not (with_fields and self._stream.where):
            for picked in pick_plain(self._stream.kind, encoding, batch.values, batch.sizes):
                yield from self._columns(batch.records, batch.positions, picked, rules)

    def _columns(
        self, records: Sequence[Record], positions: Integers, picked: Picked, rules: Rules
    ) -> Iterator[Columns]:
        places, columns = picked
        if "key" in columns:
            keys, numbers = numbered_keys(columns["key"], self._limits.key_length)
        else:
            is_text = self._stream.key_format == "text" or is_packed(records[0])
            decode = None if is_text else partial(self._decoded_key, records[0])
            keys, numbers = numbered_keys(_keys(records, places), self._limits.key_length, decode)
        sound, times = (numbers >= 0) & columns.get("sound", True), columns.get("time")
        if times is not None:
            sound &= times >= 0
        elif self._stream.window_ms:
            times = _timestamps(records, places)
        for kept, values, lengths in parts_of(columns, sound, rules):
            if len(kept):
                kept_times = None if times is None else times[kept]
                own = positions[places[kept]]
                yield Columns(own, keys, numbers[kept], kept_times, values, lengths)

    def _decoded_key(self, record: Record, raw: bytes | None) -> str | None:
        try:
            return self._general.kafka_key(record, raw)
        except PendingError:
            # The general reader goes in order, and so finds the first record that must wait.
            raise ValueError from None


def _keys(records: Sequence[Record], places: Integers) -> list[bytes | None] | Coded:
    if isinstance(records, Table):
        return records.keys(places)
    return [record.key for record in subset(records, places)]


def _timestamps(records: Sequence[Record], places: Integers) -> Integers:
    if isinstance(records, Table):
        return records.timestamps[places]
    records = subset(records, places)
    try:
        return np.fromiter(map(attrgetter("timestamp"), records), np.int64, len(records))
    except TypeError:
        return np.array([NO_TIME if r.timestamp is None else r.timestamp for r in records])
