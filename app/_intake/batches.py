"""Sorting a run into batches of records that are encoded alike."""

from collections.abc import Iterator, Sequence
from itertools import chain
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import numpy as np

from sketchpipe.app._intake.arrays import attempted, groups, lengths_of, numbered, subset
from sketchpipe.app._intake.columns import Integers
from sketchpipe.app._intake.framing import KEY_HEADER, VALUE_HEADER, Frame, split
from sketchpipe.app._intake.headers import CONTENT_TYPE_HEADER, PACKED_HEADER
from sketchpipe.app._intake.records import Record
from sketchpipe.schemas._records import protobuf_files

_OUR_HEADERS = (CONTENT_TYPE_HEADER, PACKED_HEADER, KEY_HEADER, VALUE_HEADER)
_ID_BYTES, _GUID_BYTES = 5, 17


class Batch(NamedTuple):
    positions: Integers
    records: Sequence[Record]
    values: list[bytes]
    sizes: Integers

    def at(self, places: Integers) -> "Batch":
        return Batch(*(subset(column, places) for column in self))

    def after(self, start: int) -> "Batch":
        """Without the first bytes of each value."""
        values = [value[start:] for value in self.values]
        return self._replace(values=values, sizes=self.sizes - start)


def with_values(records: Sequence[Record], max_bytes: int) -> Batch:
    """All but tombstones, and records that are too large."""
    values: list[Any] = [record.value for record in records]
    try:
        sizes = lengths_of(values)
    except TypeError:
        sizes = np.array([-1 if value is None else len(value) for value in values])
    batch = Batch(np.arange(len(records)), records, values, sizes)
    return batch.at(np.flatnonzero((sizes >= 0) & (sizes <= max_bytes)))


def by_headers(batch: Batch) -> list[Batch]:
    """The first record's headers then say how to read each batch."""
    if not any(map(attrgetter("headers"), batch.records)):
        return [batch]
    headers = [record.headers for record in batch.records]
    if headers.count(headers[0]) == len(headers):
        return [batch]
    names = set(map(itemgetter(0), chain.from_iterable(headers)))
    if not (ours := {name for name in names if name.lower() in _OUR_HEADERS}):
        return [batch]
    relevant = (tuple([pair for pair in pairs if pair[0] in ours]) for pairs in headers)
    return [batch.at(places) for places in groups(numbered(relevant, len(headers))[1])]


def by_schema(batch: Batch) -> Iterator[tuple[Frame | None, Batch]]:
    """Split records with the same headers by schema. Each batch has its first value's frame."""
    record, values = batch.records[0], batch.values
    if in_header := split(record, b"", VALUE_HEADER):
        yield in_header._replace(payload=values[0]), batch
        return
    frames = [value[:_ID_BYTES] for value in values]
    if frames[0].startswith(b"\0") and frames.count(frames[0]) == len(frames):
        numbers = np.zeros(len(frames), np.int64)
    else:
        sizes = {b"\0": _ID_BYTES, b"\1": _GUID_BYTES}
        _, numbers = numbered((v[: sizes.get(v[:1], 0)] for v in values), len(values))
    for alike in map(batch.at, groups(numbers)):
        yield split(record, alike.values[0], VALUE_HEADER), alike


def by_message(batch: Batch, start: int) -> list[Batch]:
    """Split Protobuf values by the message indexes at `start`. Those without any are left out."""
    firsts = [value[start : start + 1] for value in batch.values]
    if firsts.count(b"\0") == len(firsts):  # The first message of its file, as is usual.
        return [batch]
    places, indexes = attempted(lambda v: protobuf_files.message_indexes(v[start:]), batch.values)
    return [batch.at(places[alike]) for alike in groups(numbered(indexes, len(indexes))[1])]


def without_frames(batch: Batch) -> Iterator[Batch]:
    """The Protobuf values that start with a schema's id, less that and the message indexes."""
    firsts = map(itemgetter(slice(1)), batch.values)
    places = np.flatnonzero(np.fromiter(map((b"\0", b"\1").__contains__, firsts), bool))
    if not len(places):
        return
    for frame, framed in by_schema(batch.at(places)):
        if frame and frame.in_header is None:
            start = len(framed.values[0]) - len(frame.payload)
            for alike in by_message(framed, start):
                yield alike.after(
                    start + protobuf_files.message_indexes(alike.values[0][start:])[1]
                )
