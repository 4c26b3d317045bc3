"""From a run of records to decoded pieces by shard, and the records that cannot be read."""

from collections import defaultdict
from typing import Any, NamedTuple

from sketchpipe.app._engine.windows import Windows
from sketchpipe.app._intake.headers import header_format
from sketchpipe.app._intake.mapping import MSGPACK, Mapper, needs_mapping
from sketchpipe.app._state.ports import PendingError, Record, Schemas
from sketchpipe.app._state.state import Head, ShardId
from sketchpipe.operators import as_text
from sketchpipe.schemas._records import ItemDecoder, Items, RowDecoder, Rows
from sketchpipe.schemas.config import Limits, StreamConfig
from sketchpipe.schemas.errors import RecordError

DEFAULT_KEY = "default"


class Piece(NamedTuple):
    """Records of one shard, in offset order, and what they hold."""

    shard: ShardId
    records: list[Record]
    payload: Rows | Items


class Sorted:
    """Each record of a run is in a piece, is rejected, or is a tombstone."""

    def __init__(self) -> None:
        self.pieces: list[Piece] = []
        self.rejected: list[tuple[Record, str]] = []
        self.tombstones = 0

    def reject(self, records: list[Record], reason: str) -> None:
        self.rejected += [(record, reason) for record in records]


class Intake:
    def __init__(
        self, stream: StreamConfig, limits: Limits, schemas: Schemas | None = None
    ) -> None:
        # The mapper leaves no record in these two formats.
        self._format = "json" if stream.format in ("avro", "json-schema") else stream.format
        self._limits = limits
        self._decoder = (
            RowDecoder(stream.dim, limits) if stream.kind == "rows" else ItemDecoder(limits)
        )
        self._mapper = Mapper(stream, limits, schemas) if needs_mapping(stream) else None
        self.windows = Windows(stream, stream.window_ms) if stream.window_ms else None

    def sort(self, records: list[Record], head: Head, now_ms: int) -> Sorted:
        """Changes nothing, so a run may be sorted again in smaller parts."""
        result = Sorted()
        if self._mapper:
            records = self._map(self._mapper, records, result)
        if self.windows is None:
            self._sort_window(None, records, result)
        else:
            placed, refused = self.windows.place(records, head, now_ms)
            result.rejected += refused
            for window, members in placed.items():
                self._sort_window(window, members, result)
        return result

    def on_time(self, pieces: list[Piece], head: Head, now_ms: int, result: Sorted) -> list[Piece]:
        """Move the head's time on by these pieces, and reject what came after its window's end."""
        if not (self.windows and pieces):
            return pieces
        records = [record for piece in pieces for record in piece.records]
        starts = (piece.shard[1] or 0 for piece in pieces)
        expired_at = self.windows.pass_time(records, starts, head, now_ms)
        kept = []
        for piece in pieces:
            end = expired_at.get(piece.shard[1] or 0)
            if end is None or piece.records[-1].offset < end:
                kept.append(piece)
                continue
            early = [record for record in piece.records if record.offset < end]
            for record in piece.records[len(early) :]:
                result.reject([record], self.windows.reason(record.timestamp, head.first_window_ms))
            if early:
                kept.append(Piece(piece.shard, early, self.payload(early)))
        return kept

    def payload(self, records: list[Record]) -> Rows | Items:
        """Of some of a piece's records."""
        values: list[Any] = [record.value for record in records]
        return self._payload(values, records)

    def _payload(self, values: list[bytes], records: list[Record]) -> Rows | Items:
        format = self._format_of(records)
        if format == "text" and b"\r" in b"".join(values):
            # kcat splits lines at LF alone, so a file from Windows leaves a CR on each.
            values = [value.removesuffix(b"\r") for value in values]
        return self._decoder.decode(values, format)

    def _map(self, mapper: Mapper, records: list[Record], result: Sorted) -> list[Record]:
        mapped = []
        convert, limit = mapper.map, self._limits.record_bytes
        for record in records:
            try:
                if (size := len(record.value or b"")) > limit:
                    self._check_size(size)
                mapped.append(convert(record))
            except PendingError as pending:
                pending.offset = record.offset
                raise
            except RecordError as error:
                result.reject([record], str(error))
        return mapped

    def _sort_window(self, window: int | None, records: list[Record], result: Sorted) -> None:
        groups: defaultdict[bytes | None, list[Record]] = defaultdict(list)
        for record in records:
            groups[record.key].append(record)
        for key, group in _by_text(groups).items():
            if len(key) > self._limits.key_length:
                limit = self._limits.key_length
                result.reject(
                    group, f"a key of {len(key)} characters is above limits.key_length ({limit})"
                )
            else:
                self._decode((key, window), group, result)

    def _decode(self, shard: ShardId, records: list[Record], result: Sorted) -> None:
        """Decode the records in one go. If that fails, halve them until the culprits are alone."""
        values: list[Any] = [record.value for record in records]
        if None in values:
            records = [record for record in records if record.value is not None]
            result.tombstones += len(values) - len(records)
            values = [record.value for record in records]
            if not records:
                return
        try:
            self._check_size(max(map(len, values)))
            payload = self._payload(values, records)
        except RecordError as error:
            reason = str(error)
        else:
            result.pieces.append(Piece(shard, records, payload))
            return
        if len(records) == 1:
            result.reject(records, reason)
        else:
            self._decode(shard, records[: len(records) // 2], result)
            self._decode(shard, records[len(records) // 2 :], result)

    def _check_size(self, size: int) -> None:
        if size > self._limits.record_bytes:
            limit = self._limits.record_bytes
            raise RecordError(f"a record of {size} bytes is above limits.record_bytes ({limit})")

    def _format_of(self, records: list[Record]) -> str:
        if not any([record.headers for record in records]):  # noqa: C419 (a list is quicker)
            return self._format
        if self._mapper and all([record.headers is MSGPACK for record in records]):  # noqa: C419
            return "msgpack"
        formats = {header_format(record) or self._format for record in records}
        if len(formats) > 1:
            raise RecordError("records of different formats")
        return formats.pop()


def _by_text(groups: dict[bytes | None, list[Record]]) -> dict[str, list[Record]]:
    named: dict[str, list[Record]] = {}
    for raw, group in groups.items():
        key = as_text(raw) if raw else DEFAULT_KEY
        if key in named:  # Such as no key and "default".
            group = sorted(named[key] + group, key=lambda record: record.offset)
        named[key] = group
    return named
