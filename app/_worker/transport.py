"""Faust, made to deliver whole batches.

Only this, `wire` and `responses` use Faust's or aiokafka's private parts.

An event's value is a `Batch` of unparsed Kafka record batches. Faust's acks, commits and seeks
are off: the engine says where to read through `Steering`, and checks each batch's start.
"""

import asyncio
import logging
import time
from typing import Any

import aiokafka
import faust
from aiokafka.consumer.fetcher import FetchResult, OffsetResetStrategy
from aiokafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor
from aiokafka.errors import KafkaConnectionError, KafkaError, OffsetOutOfRangeError
from faust.app import base
from faust.transport.drivers import aiokafka as driver
from faust.types import TP, ConsumerMessage

from sketchpipe.app._kafka.security import aiokafka_security
from sketchpipe.app._state.ports import Batch, Source
from sketchpipe.app._worker import wire
from sketchpipe.app._worker.steering import Steering
from sketchpipe.schemas.config import Config

_log = logging.getLogger("sketchpipe")

_IDLE_S = 0.1
_HEARTBEAT_S = 0.5
_REPEAT_S = 30
_RECONNECT_S = 2
_PARTITION_FETCH_BYTES = 8 * 2**20
_FETCH_BYTES = 16 * 2**20


class BatchApp(faust.App):
    class BootStrategy(base.BootStrategy):
        # Faust's producer is not idempotent and hides failures, so confluent-kafka writes.
        enable_kafka_producer = False

    def __init__(self, config: Config, steering: Steering) -> None:
        wire.install()
        self.pipeline = config
        self.steering = steering
        super().__init__(
            config.name,
            env={},  # Faust would read unprefixed names such as BROKER_URL.
            web_enabled=False,
            topic_allow_declare=False,
            topic_disable_leader=True,
            stream_buffer_maxsize=2,
            stream_wait_empty=False,
            stream_recovery_delay=0,
            broker_session_timeout=max(config.kafka.session_timeout, 60),
        )

    def batches(self, topic: str) -> faust.TopicT:
        return self.topic(topic, schema=_PassThrough(), acks=False)

    async def commit_now(self) -> None:
        thread: Any = self.consumer._thread  # type: ignore[attr-defined]
        await thread.call_thread(thread.commit_wishes)

    @property
    def failure(self) -> BaseException | None:
        return self._crash_reason

    def _new_transport(self) -> Any:
        return _Transport(self.conf.broker_consumer, self)

    def _create_directories(self) -> None:
        """We keep no tables, so Faust needs no folder."""


class _PassThrough(faust.Schema):  # type: ignore[type-arg]
    def loads_key(self, app: Any, message: Any, **_: Any) -> Any:
        return None

    def loads_value(self, app: Any, message: Any, **_: Any) -> Any:
        return message.value


class _ConsumerThread(driver.AIOKafkaConsumerThread):
    def __post_init__(self) -> None:
        super().__post_init__()
        app: Any = self.consumer.app
        self._config: Config = app.pipeline
        self._steering: Steering = app.steering
        self._queries = self._config.topic("queries")
        self._assignment: Any = None
        self._epochs: dict[Source, int | None] = {}
        self._out_of_range: set[Source] = set()
        self._heartbeat_at = 0.0
        self._quiet_until: dict[Source, float] = {}
        self._committing: asyncio.Future[None] | None = None

    def _create_worker_consumer(self, transport: Any) -> Any:
        session_ms = int(self._config.kafka.session_timeout * 1000)
        return aiokafka.AIOKafkaConsumer(
            bootstrap_servers=[address.strip() for address in self._config.brokers.split(",")],
            client_id=self._config.name,
            group_id=self._config.name,
            partition_assignment_strategy=[RoundRobinPartitionAssignor],
            enable_auto_commit=False,
            auto_offset_reset="none",  # A silent reset would hide lost records.
            isolation_level="read_committed",
            max_partition_fetch_bytes=_PARTITION_FETCH_BYTES,
            fetch_max_bytes=_FETCH_BYTES,
            fetch_max_wait_ms=int(_IDLE_S * 1000),
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=min(1000, session_ms // 3),
            rebalance_timeout_ms=session_ms * 3 // 2,
            request_timeout_ms=session_ms * 2,
            metadata_max_age_ms=5000,  # How soon added partitions are noticed.
            **aiokafka_security(self._config.kafka),
        )

    async def on_start(self) -> None:
        """Kafka may have gone since the worker's own first look, and Faust would give up."""
        while True:
            try:
                return await super().on_start()
            except KafkaConnectionError as error:
                _log.warning("waiting: the consumer cannot connect: %s", error)
                await self._ensure_consumer().stop()
                await asyncio.sleep(_RECONNECT_S)

    async def seek_to_committed(self) -> dict[TP, int]:
        return {}

    async def commit_wishes(self) -> None:
        """Commits only inform, so a failed one is tried again later or not at all."""
        consumer, wishes = self._ensure_consumer(), self._steering.commits
        taken = {source: wishes.pop(source) for source in list(wishes)}
        assigned = consumer.assignment()
        offsets = {aiokafka.TopicPartition(*s): w for s, w in taken.items() if s in assigned}
        try:
            if offsets:
                await consumer.commit(offsets)
        except KafkaError as error:
            _log.debug("offsets were not committed: %r", error)
            for source, wish in taken.items():
                wishes.setdefault(source, wish)
            await asyncio.sleep(_HEARTBEAT_S)

    async def _fetch_records(self, consumer: Any, *_: Any, **__: Any) -> Any:
        fetcher = consumer._fetcher
        if consumer._closed or fetcher._closed:
            raise driver.ConsumerStoppedError()  # type: ignore[attr-defined]
        try:
            consumer._coordinator.check_errors()
        except KafkaError as error:
            if consumer._coordinator._coordination_task.done():
                raise
            _log.warning("the consumer group failed, and is joined again: %r", error)
        if fetcher.error_future.done():
            fetcher.error_future.result()
        if self._steering.commits and (self._committing is None or self._committing.done()):
            self._committing = asyncio.ensure_future(self.commit_wishes())
        with fetcher._subscriptions.fetch_context():
            if not (batches := self._collect(consumer)):
                waiter = fetcher._create_fetch_waiter()
                await asyncio.wait([waiter], timeout=_IDLE_S)
                waiter.cancel()
                batches = self._collect(consumer)
        return {TP(*batch.source): [batch] for batch in batches}

    def _collect(self, consumer: Any) -> list[Batch]:
        fetcher = consumer._fetcher
        subscription = fetcher._subscriptions.subscription
        assignment = subscription.assignment if subscription else None
        if not (self.consumer.flow_active and assignment and assignment.active):
            return []
        if assignment is not self._assignment:
            self._assignment, self._epochs, self._out_of_range = assignment, {}, set()
        heartbeat = time.monotonic() >= self._heartbeat_at
        if heartbeat:
            self._heartbeat_at = time.monotonic() + _HEARTBEAT_S
        batches = []
        for tp in assignment.tps:
            source, state = Source(*tp), assignment.state_value(tp)
            if tp.topic != self._queries:
                self._follow(consumer, tp)
            epoch = self._epochs.get(source) or 0
            result = fetcher._records.pop(tp, None)
            if result is not None:
                fetcher._notify(fetcher._wait_consume_future)
            if type(result) is FetchResult:
                if result.check_assignment(tp):
                    start = state.position
                    slices = wire.take(result._partition_records)
                    result._update_position()
                    batches.append(Batch(source, epoch, start, slices, state.lso))
            elif result is not None and tp.topic == self._queries:
                state.await_reset(OffsetResetStrategy.EARLIEST)
            elif result is not None and isinstance(result._error, OffsetOutOfRangeError):
                self._out_of_range.add(source)
                consumer.pause(tp)
            elif result is not None:
                self._report(source, result._error)
            elif heartbeat and epoch and state.has_valid_position:
                # An empty batch lets the engine notice that the last real one was dropped.
                lost = source in self._out_of_range
                batches.append(Batch(source, epoch, state.position, (), state.lso, lost))
        return batches

    def _report(self, source: Source, error: Exception) -> None:
        """The fetch is tried again at once, so say it only now and then."""
        if time.monotonic() >= self._quiet_until.get(source, 0):
            self._quiet_until[source] = time.monotonic() + _REPEAT_S
            _log.error("cannot read partition %d of %s: %r", source.partition, source.topic, error)

    def _follow(self, consumer: Any, tp: Any) -> None:
        source = Source(*tp)
        seek = self._steering.seeks.get(source)
        epoch = seek.epoch if seek else None
        if source in self._epochs and self._epochs[source] == epoch:
            return
        self._epochs[source] = epoch
        self._out_of_range.discard(source)
        # Even a paused partition needs a position, or aiokafka keeps looking for one.
        consumer.seek(tp, seek.offset if seek else 0)
        (consumer.resume if seek else consumer.pause)(tp)


class _Consumer(driver.Consumer):
    def _new_consumer_thread(self) -> _ConsumerThread:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)

    def _to_message(self, tp: TP, record: Any) -> ConsumerMessage:
        # Offset 0 throughout: Faust drops a message whose offset is below the last one's.
        message = ConsumerMessage(
            tp.topic, tp.partition, 0, 0.0, 0, None, None, record, None, 0, 0, tp
        )
        message.generation_id = self.app.consumer_generation_id
        return message

    def highwater(self, tp: TP) -> int:
        """Only Faust's monitor asks, and the real lookup fails during a rebalance."""
        return 0

    def on_buffer_full(self, tp: TP) -> None:
        """A full buffer already holds the fetch loop back. Faust would also drop batches."""

    def verify_event_path(self, now: float, tp: TP) -> None:
        """Faust would take a paused partition for a stuck one."""


class _Transport(driver.Transport):
    Consumer = _Consumer
