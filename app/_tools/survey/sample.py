"""The newest records of a topic, read without joining a group or committing."""

import contextlib
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from confluent_kafka import Consumer, KafkaError, TopicPartition

from sketchpipe.app._intake.records import Record
from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.connection import Connection
from sketchpipe.schemas.config import Config

_MAX_PARTITIONS = 32
_MAX_BYTES = 64 * 2**20
_MAX_S = 10
# The last offsets may be transaction markers or aborted records, so look back a little further.
_MIN_OFFSETS = 20

Sample = list[list[Record]]
"""A run of records from each of some partitions."""


class _Sampled(NamedTuple):
    offset: int
    timestamp: int | None
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes | None]]


def take_sample(config: Config, cluster: Cluster, topic: str, wanted: int) -> Sample:
    spans = {}
    for number in cluster.partitions(topic):
        start, end = cluster.offsets(topic, number)
        if end > start:
            spans[number] = start, end
        if len(spans) == _MAX_PARTITIONS:
            break
    if not spans:
        return []
    share = -(-wanted // len(spans))
    connection = Connection(config)
    runs: dict[int, list[Record]] = {number: [] for number in spans}
    back = max(share, _MIN_OFFSETS)
    starts = [TopicPartition(topic, n, max(start, end - back)) for n, (start, end) in spans.items()]
    with contextlib.closing(Consumer(connection.reader_properties())) as consumer:
        consumer.assign(starts)
        size, deadline = 0, time.monotonic() + _MAX_S
        while spans and size < _MAX_BYTES and time.monotonic() < deadline:
            message: Any = consumer.poll(0.2)
            if message is None or (number := message.partition()) not in spans:
                continue
            if error := message.error():
                if error.code() != KafkaError._PARTITION_EOF:
                    raise connection.unavailable(error)
                del spans[number]
                continue
            record = _Sampled(
                message.offset(),
                message.timestamp()[1],
                message.key(),
                message.value(),
                message.headers() or (),
            )
            runs[number].append(record)
            size += len(record.value or b"")
            if record.offset + 1 >= spans[number][1]:
                del spans[number]
    if spans and not any(runs.values()):
        raise connection.unavailable(f"no record of topic {topic} came in {_MAX_S} s")
    return [run[-share:] for run in runs.values() if run]
