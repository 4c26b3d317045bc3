"""A tracking site on Kafka: its reports go to the stream's topic, and thresholds come back."""

import atexit
import contextlib
import logging
import threading
import time
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, Self

from confluent_kafka import KafkaException, Message

from sketchpipe.app._kafka.cluster import Cluster, own_topic, stream_topic
from sketchpipe.app._kafka.reader import TopicReader
from sketchpipe.app.client import _checks, _forks
from sketchpipe.app.client._checks import Text, Weights
from sketchpipe.app.client._packing import Packed, Record
from sketchpipe.app.client._sender import Sender
from sketchpipe.operators import SketchError
from sketchpipe.operators.tracking import ItemSite, Report, Threshold, site_for
from sketchpipe.schemas._records import CONTENT_TYPE
from sketchpipe.schemas.config import Config, StreamConfig
from sketchpipe.schemas.errors import ConfigError, RecordError, SketchpipeError
from sketchpipe.schemas.snapshots import ShardName

_log = logging.getLogger("sketchpipe")
_POLL_S = 0.1
_RETRY_S = 5.0
_MAX_QUIET_S = 86_400


class Site:
    """One of the sites of a tracked stream's key. `Client.site` makes it. Safe across threads.

    A report that Kafka does not take is kept, and sent again before any other.
    """

    def __init__(
        self, config: Config, stream: StreamConfig, key: Text | None, quiet: float | None
    ) -> None:
        if stream.tracking is None:
            raise ConfigError(
                f"stream {stream.name} has no protocol, so it has no sites: set protocol, epsilon "
                f"and sites, or use `sketchpipe produce` or `client.send_{stream.kind}()`"
            )
        if quiet is not None and not (isinstance(quiet, int | float) and 0 < quiet <= _MAX_QUIET_S):
            raise ConfigError(
                f"the quiet time must be above 0 and at most {_MAX_QUIET_S:,} seconds"
            )
        self._config, self._stream, self._quiet_s = config, stream, quiet
        self._key = _checks.check_key(key, config.limits) or b"default"
        self._site = site_for(stream.tracking)
        self._dim: int | None = None
        self._count = self._bytes_sent = 0
        self._unsent: deque[bytes] = deque()
        self._updated_at, self._retry_at = time.monotonic(), 0.0
        self._lock, self._stopping = threading.Lock(), threading.Event()
        self._closed = False
        self._cluster = Cluster(config)
        self._sender = self._connect()
        # Fixed for the site's life: its reports must stay in order and reach the same coordinator.
        partitions = self._cluster.partitions(stream.topic)
        self._partition = partitions[zlib.crc32(self._key) % len(partitions)]
        self._shard = ShardName(stream.name, self._key.decode(), self._partition).to_bytes()
        self._control = self._open_control()
        self._thread = threading.Thread(target=self._watch, name="sketchpipe-site", daemon=True)
        self._thread.start()
        atexit.register(self.close)
        _forks.watch(self)

    @property
    def count(self) -> int:
        """The rows or items taken."""
        return self._count

    @property
    def messages(self) -> int:
        """The rows, items and totals in this site's reports."""
        return self._site.messages

    @property
    def bytes_sent(self) -> int:
        """The bytes of the reports that Kafka has acknowledged."""
        return self._bytes_sent

    def update(self, records: Any, weights: Weights | None = None) -> None:
        """Take rows, or items and their weights. If this raises, none of them were taken.

        When a report is due, it waits for Kafka. If that fails, the next call tries again first.
        """
        limits, site = self._config.limits, self._site
        with self._lock:
            if self._closed or self._stopping.is_set():
                raise SketchpipeError("the site is closed")
            self._deliver()
            with _as_record_error():
                if isinstance(site, ItemSite):
                    items = _checks.check_items(records, limits)
                    count = len(items)
                    reports = site.update(items, _checks.check_weights(weights, count))
                else:
                    rows = self._checked_rows(records, weights)
                    count, reports = rows.shape[0], site.update(rows)
            if count:
                self._count += count
                self._updated_at = time.monotonic()
            self._try_to_deliver(reports)

    def flush(self) -> None:
        """Send all that is held back, and wait until Kafka has acknowledged it."""
        with self._lock:
            if not self._closed:
                self._unsent.extend(report.to_bytes() for report in self._site.flush())
                self._deliver()

    def close(self) -> None:
        """Flush and disconnect. If the flush fails, `close` may be called again."""
        atexit.unregister(self.close)
        self._stopping.set()
        self._thread.join()
        self.flush()
        with self._lock:
            if not self._closed:
                self._closed = True
                self._sender.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _after_fork(self) -> None:
        """What the site holds back is the parent's to report, so here it is closed and empty."""
        _forks.abandon(dict(vars(self)))
        self._lock, self._stopping = threading.Lock(), threading.Event()
        self._closed = True

    def _checked_rows(self, records: Any, weights: Weights | None) -> Any:
        if weights is not None:
            raise RecordError(f"stream {self._stream.name} holds rows, which take no weights")
        rows = _checks.check_rows(records, self._stream.dim, self._config.limits)
        if rows.shape[0] and self._dim is None:
            needed = 1024 + 8 * (self._site.protocol.size + 1) * (rows.shape[1] + 3)
            if needed > (limit := self._sender.room(self._key).limit):
                raise RecordError(
                    f"a report on rows of dimension {rows.shape[1]:,} takes up to {needed:,} bytes "
                    f"and a record may have {limit:,}: raise epsilon, or limits.record_bytes and "
                    "the topic's max.message.bytes"
                )
            self._dim = rows.shape[1]
        return rows

    def _connect(self) -> Sender:
        topic = stream_topic(self._config, self._stream)
        return Sender(self._config, self._cluster, topic, "reports", paced=True)

    def _try_to_deliver(self, reports: Iterable[Report]) -> None:
        self._unsent.extend(report.to_bytes() for report in reports)
        try:
            self._deliver()
        except SketchpipeError as error:
            self._retry_at = time.monotonic() + _RETRY_S
            _log.warning("a site of %s keeps its report for later: %s", self._stream.name, error)

    def _deliver(self) -> None:
        # One at a time, so that no report overtakes one that failed. A repeat does no harm.
        while self._unsent:
            if self._sender.closed:
                self._sender = self._connect()
            packed = Packed(CONTENT_TYPE, 1, [Record(self._unsent[0], key=self._key)])
            self._sender.send(packed, partition=self._partition)
            self._sender.flush()
            self._bytes_sent += len(self._unsent.popleft())

    def _open_control(self) -> TopicReader | None:
        topic, reader = own_topic(self._config, "control"), None
        try:
            self._cluster.ensure([topic])
            reader = TopicReader(self._config, self._cluster, topic.name, from_beginning=True)
            # Only the last threshold is used, since earlier ones may be from before a reset.
            for message in deque((m for m in reader.drain() if m.key() == self._shard), 1):
                self._apply_threshold(message)
        except SketchpipeError as error:
            _log.warning("without thresholds from %s, a site sends more: %s", topic.name, error)
        return reader

    def _apply_threshold(self, message: Message) -> None:
        value = message.value()
        try:
            threshold = None if value is None else Threshold.from_bytes(value)
        except SketchError as error:
            _log.warning("passed over a record of %s: %s", message.topic(), error)
            return
        with self._lock:
            if reports := self._site.observe(threshold):
                self._try_to_deliver(reports)

    def _watch(self) -> None:
        while not self._stopping.is_set():
            self._listen()
            if self._stopping.is_set() or time.monotonic() < self._retry_at:
                continue
            with self._lock:
                idle_s = time.monotonic() - self._updated_at
                quiet = self._quiet_s is not None and idle_s >= self._quiet_s
                self._try_to_deliver(self._site.flush() if quiet else ())
        if self._control is not None:
            self._control.close()

    def _listen(self) -> None:
        if self._control is None:
            self._stopping.wait(_POLL_S)
            return
        try:
            message = self._control.poll(_POLL_S)
        except (SketchpipeError, KafkaException) as error:
            _log.warning("without thresholds, a site sends more: %s", error)
            self._stopping.wait(_RETRY_S)
            return
        if message is not None and message.key() == self._shard:
            self._apply_threshold(message)


@contextlib.contextmanager
def _as_record_error() -> Iterator[None]:
    try:
        yield
    except SketchError as error:
        raise RecordError(str(error)) from None
