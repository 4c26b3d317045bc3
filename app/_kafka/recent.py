"""The newest records of a topic, read backwards without joining a group."""

import contextlib
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple, TypeVar

from confluent_kafka import Consumer, KafkaError, TopicPartition

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.connection import TIMEOUT_S, Connection
from sketchpipe.schemas.config import Config

_T = TypeVar("_T")
_MAX_RECORDS = 100_000
_MAX_BYTES = 32 * 2**20
_FIRST_PAGE_RECORDS = 256


class RecentRecord(NamedTuple):
    timestamp_ms: int
    partition: int
    offset: int
    key: bytes | None
    value: bytes


class RecentRecords:
    """Iterates newest first, and reads further back only while the caller goes on.

    It stops after `max_records`, `max_bytes` or a few seconds. A topic that does not exist is
    empty. The order is exact within a partition, and so for records of one key. Close the iterator
    if it is left early.
    """

    def __init__(
        self,
        config: Config,
        cluster: Cluster,
        topic: str,
        max_records: int = _MAX_RECORDS,
        max_bytes: int = _MAX_BYTES,
    ) -> None:
        self._connection, self._cluster, self._topic = Connection(config), cluster, topic
        self._records_left, self._bytes_left = max_records, max_bytes
        self.cut_short = False
        """Whether a limit ended the reading before the topic's start."""

    def __iter__(self) -> Generator[RecentRecord, None, None]:
        spans = {
            n: self._cluster.offsets(self._topic, n) for n in self._cluster.partitions(self._topic)
        }
        spans = {number: (start, end) for number, (start, end) in spans.items() if end > start}
        if not spans:
            return
        # A page ends before the topic does, and what is fetched past its end is wasted.
        properties = self._connection.reader_properties() | {"queued.max.messages.kbytes": 4096}
        with contextlib.closing(Consumer(properties)) as consumer:
            yield from self._pages(consumer, spans)

    def decoded(self, decode: Callable[[bytes], _T]) -> Generator[_T, None, None]:
        """The values, without those that someone else wrote. Close it if it is left early."""
        with contextlib.closing(iter(self)) as records:
            for record in records:
                try:
                    value = decode(record.value)
                except (ValueError, RecursionError):
                    continue
                yield value

    def warnings(self, what: str) -> list[str]:
        """For an answer that has fewer of `what` than were asked for."""
        limits = f"at most {_MAX_RECORDS:,} records or {_MAX_BYTES >> 20} MiB"
        warning = f"older {what} may exist: only the end of topic {self._topic} is searched"
        return [f"{warning}, {limits}"] if self.cut_short else []

    def _pages(
        self, consumer: Consumer, spans: dict[int, tuple[int, int]]
    ) -> Iterator[RecentRecord]:
        deadline, wanted = time.monotonic() + TIMEOUT_S, _FIRST_PAGE_RECORDS
        while spans and not self.cut_short:
            back = -(-min(wanted, self._records_left) // len(spans))
            page = {n: (max(start, end - back), end) for n, (start, end) in spans.items()}
            records = self._read(consumer, page, deadline)
            if records is None and wanted == _FIRST_PAGE_RECORDS:
                raise self._connection.unavailable(f"topic {self._topic} could not be read in time")
            yield from records or ()
            self._records_left -= sum(end - start for start, end in page.values())
            spans = {
                n: (start, page[n][0]) for n, (start, _) in spans.items() if page[n][0] > start
            }
            self.cut_short |= records is None or (bool(spans) and self._records_left <= 0)
            wanted *= 4

    def _read(
        self, consumer: Consumer, page: dict[int, tuple[int, int]], deadline: float
    ) -> list[RecentRecord] | None:
        """Newest first, without the oldest if they take too many bytes. None if time ran out."""
        consumer.assign([TopicPartition(self._topic, n, start) for n, (start, _) in page.items()])
        ends = {number: end for number, (_, end) in page.items()}
        records: deque[RecentRecord] = deque()
        latest: dict[int, int] = {}
        while ends:
            if time.monotonic() > deadline:
                return None
            message: Any = consumer.poll(0.2)
            if message is None:
                continue
            number, offset, error = message.partition(), message.offset(), message.error()
            if error and error.code() != KafkaError._PARTITION_EOF:
                raise self._connection.unavailable(error)
            if number not in ends:
                continue
            if not error and offset < ends[number] and (value := message.value()):
                # Writers' clocks differ, so a time is never allowed to fall within a partition.
                latest[number] = max(latest.get(number, 0), message.timestamp()[1])
                records.append(RecentRecord(latest[number], number, offset, message.key(), value))
                self._bytes_left -= len(value)
                while self._bytes_left < 0 and len(records) > 1:
                    self._bytes_left += len(records.popleft().value)
                    self.cut_short = True
            if error or offset + 1 >= ends[number]:
                del ends[number]
        return sorted(records, reverse=True)
