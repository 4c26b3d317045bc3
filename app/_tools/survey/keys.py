"""What a topic's Kafka keys seem to be, if not text."""

import contextlib

import msgspec

from sketchpipe.app._intake.framing import KEY_HEADER, Unframer, split
from sketchpipe.app._intake.headers import is_packed, is_printable
from sketchpipe.app._intake.records import Record
from sketchpipe.schemas.errors import RecordError

_BY_SIZE = {4: "int32", 8: "int64", 16: "uuid"}


def guess_key_format(records: list[Record], unframer: Unframer | None) -> str | None:
    keyed = [record for record in records if record.key and not is_packed(record)]
    keys = [record.key or b"" for record in keyed]
    if unframer and 2 * sum(_is_framed(record, unframer) for record in keyed) > len(keys):
        return "registry"
    if 2 * sum(map(_is_json, keys)) > len(keys):
        return "json"
    # Some integers happen to be printable.
    if len(sizes := set(map(len, keys))) == 1 and 2 * sum(map(is_printable, keys)) < len(keys):
        return _BY_SIZE.get(sizes.pop())
    return None


def _is_framed(record: Record, unframer: Unframer) -> bool:
    frame = split(record, record.key or b"", KEY_HEADER)
    if frame and frame.schema_id:  # A small int64 starts as the frame of schema 0 would.
        with contextlib.suppress(RecordError):
            unframer.decode(frame)
            return True
    return False


def _is_json(key: bytes) -> bool:
    with contextlib.suppress(ValueError, RecursionError):
        return type(msgspec.json.decode(key)) in (str, dict)
    return False
