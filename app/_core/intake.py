"""From a run of records to decoded pieces by shard, and the records that cannot be read."""

from collections import defaultdict
from functools import lru_cache
from typing import Any, NamedTuple

from sketchpipe.app._core.ports import Record
from sketchpipe.app._core.state import ShardId
from sketchpipe.operators import as_text
from sketchpipe.schemas._items import ItemDecoder, Items
from sketchpipe.schemas._rows import RowDecoder, Rows
from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.config import Limits, StreamConfig
from sketchpipe.schemas.errors import RecordError

DEFAULT_KEY = "default"

_FORMATS = {
    **{name: name for name in ("json", "msgpack", "float32", "float64", "npy", "text")},
    "plain": "text",
    "csv": "text",
}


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
    def __init__(self, stream: StreamConfig, limits: Limits) -> None:
        self._format = stream.format
        self._limits = limits
        self._decoder = (
            RowDecoder(stream.dim, limits) if stream.kind == "rows" else ItemDecoder(limits)
        )

    def sort(self, records: list[Record]) -> Sorted:
        groups: defaultdict[bytes | None, list[Record]] = defaultdict(list)
        for record in records:
            groups[record.key].append(record)
        result = Sorted()
        for key, group in _by_text(groups).items():
            if len(key) > self._limits.key_length:
                limit = self._limits.key_length
                result.reject(
                    group, f"a key of {len(key)} characters is above limits.key_length ({limit})"
                )
            else:
                self._decode((key, None), group, result)
        return result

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
            payload = self._decoder.decode(values, self._format_of(records))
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
        formats = {_header_format(record) or self._format for record in records}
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


def _header_format(record: Record) -> str | None:
    for name, value in reversed(record.headers):
        if value and name.lower() == "content-type":
            return _content_format(value[:200])
    return None


@lru_cache(maxsize=64)
def _content_format(header: bytes) -> str | None:
    media_type = header.decode(errors="replace").partition(";")[0].strip().lower()
    subtype = media_type.rpartition("/")[2].rpartition("+")[2].removeprefix("x-")
    if subtype == "octet-stream":
        return None
    if (found := _FORMATS.get(subtype.removeprefix("vnd."))) is None:
        raise RecordError(f"unknown content-type {quoted(media_type)}")
    return found
