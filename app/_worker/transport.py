"""Faust, made to deliver whole batches.

Only this, `fetching`, `wire` and `responses` use Faust's or aiokafka's private parts.

An event's value is a `Batch` of unparsed Kafka record batches. Faust's acks, commits and seeks
are off: the engine says where to read through `FetchPositions`, and checks each batch's start.
"""

import asyncio
import logging
from collections.abc import Coroutine
from typing import Any

import aiokafka
import faust
from aiokafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor
from aiokafka.errors import (
    GroupAuthorizationFailedError,
    InconsistentGroupProtocolError,
    InvalidSessionTimeoutError,
    KafkaConnectionError,
    KafkaError,
)
from faust.app import base
from faust.transport.drivers import aiokafka as driver
from faust.types import TP, ConsumerMessage

from sketchpipe.app._kafka.cluster import group_refused
from sketchpipe.app._kafka.security import aiokafka_security
from sketchpipe.app._state.obstacles import BlockedError, Cause
from sketchpipe.app._state.ports import Batch, Source
from sketchpipe.app._worker import wire
from sketchpipe.app._worker.epochs import epoch_end
from sketchpipe.app._worker.fetching import Fetching
from sketchpipe.app._worker.positions import FetchPositions
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import ConfigError

_log = logging.getLogger("sketchpipe")

_IDLE_S = 0.1
_RETRY_S = 0.5
_ANSWER_S = 4
_RECONNECT_S = 2
_PARTITION_FETCH_BYTES = 8 * 2**20
_FETCH_BYTES = 16 * 2**20


class BatchApp(faust.App):
    class BootStrategy(base.BootStrategy):
        # Faust's producer is not idempotent and hides failures, so confluent-kafka writes.
        enable_kafka_producer = False

    def __init__(self, config: Config, positions: FetchPositions) -> None:
        wire.install()
        self.pipeline = config
        self.positions = positions
        self.refusal: ConfigError | None = None
        """Why the group will never take this worker."""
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
        await thread.call_thread(thread.commit_pending)

    def epoch_end(self, source: Source, leader_epoch: int) -> int | None:
        """Blocks, so it is for the engine's thread."""
        thread: Any = self.consumer._thread  # type: ignore[attr-defined]
        asking: Coroutine[Any, Any, int | None]
        asking = asyncio.wait_for(thread.ask_epoch(source, leader_epoch), _ANSWER_S)
        try:
            return asyncio.run_coroutine_threadsafe(asking, thread.thread_loop).result(
                2 * _ANSWER_S
            )
        except (KafkaError, TimeoutError):
            raise BlockedError(Cause.NO_LEADER, f"the leader of {source} does not answer") from None

    @property
    def failure(self) -> BaseException | None:
        return self.refusal or self._crash_reason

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
        self._positions: FetchPositions = app.positions
        self._fetching: Fetching | None = None
        self._group_watch: asyncio.Future[None] | None = None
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
                await super().on_start()
                break
            except KafkaConnectionError as error:
                _log.warning("waiting: the consumer cannot connect: %s", error)
                await self._ensure_consumer().stop()
                await asyncio.sleep(_RECONNECT_S)
        self._fetching = Fetching(self._config, self._positions, self._ensure_consumer())
        self._group_watch = asyncio.ensure_future(self._watch_group())

    async def ask_epoch(self, source: Source, leader_epoch: int) -> int | None:
        client = self._ensure_consumer()._client
        try:
            return await epoch_end(client, source, leader_epoch)
        except (KafkaError, BlockedError):
            await client.force_metadata_update()
            return await epoch_end(client, source, leader_epoch)

    async def _watch_group(self) -> None:
        """aiokafka keeps a group's error for the next fetch, and none comes before joining."""
        coordinator, app = self._ensure_consumer()._coordinator, self.consumer.app
        while not coordinator._coordination_task.done():
            try:
                coordinator.check_errors()
            except KafkaError as error:
                if refusal := _refusal(self._config, error):
                    app.refusal = ConfigError(refusal)  # type: ignore[attr-defined]
                    return
                _log.warning("the consumer group failed, and is joined again: %r", error)
            await asyncio.sleep(_RETRY_S)

    async def seek_to_committed(self) -> dict[TP, int]:
        return {}

    async def commit_pending(self) -> None:
        """No count depends on a commit, so a failed one is retried later or not at all."""
        consumer, pending = self._ensure_consumer(), self._positions.commits
        taken = {source: pending.pop(source) for source in list(pending)}
        assigned = consumer.assignment()
        offsets = {aiokafka.TopicPartition(*s): w for s, w in taken.items() if s in assigned}
        try:
            if offsets:
                await consumer.commit(offsets)
        except KafkaError as error:
            _log.debug("offsets were not committed: %r", error)
            for source, commit in taken.items():
                pending.setdefault(source, commit)
            await asyncio.sleep(_RETRY_S)

    async def _fetch_records(self, consumer: Any, *_: Any, **__: Any) -> Any:
        fetcher = consumer._fetcher
        if consumer._closed or fetcher._closed:
            raise driver.ConsumerStoppedError()  # type: ignore[attr-defined]
        if consumer._coordinator._coordination_task.done():
            consumer._coordinator.check_errors()
        if fetcher.error_future.done():
            fetcher.error_future.result()
        if self._positions.commits and (self._committing is None or self._committing.done()):
            self._committing = asyncio.ensure_future(self.commit_pending())
        with fetcher._subscriptions.fetch_context():
            if not (batches := self._collect()):
                waiter = fetcher._create_fetch_waiter()
                await asyncio.wait([waiter], timeout=_IDLE_S)
                waiter.cancel()
                batches = self._collect()
        return {TP(*batch.source): [batch] for batch in batches}

    def _collect(self) -> list[Batch]:
        return self._fetching.collect() if self._fetching and self.consumer.flow_active else []


def _refusal(config: Config, error: KafkaError) -> str | None:
    if isinstance(error, GroupAuthorizationFailedError):
        return group_refused(config.name)
    if isinstance(error, InvalidSessionTimeoutError):
        return (
            f"consumer group {config.name} refuses kafka.session_timeout = "
            f"{config.kafka.session_timeout:g} s: choose one between the broker's "
            "group.min.session.timeout.ms and group.max.session.timeout.ms"
        )
    if isinstance(error, InconsistentGroupProtocolError):
        return f"another application uses consumer group {config.name}: choose another `name`"
    return None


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
