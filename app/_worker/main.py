"""Putting a worker together, running it, and stopping it in order."""

import asyncio
import contextlib
import logging
import signal
import time
from typing import Any

from sketchpipe.app._engine.emitter import Emitter
from sketchpipe.app._engine.engine import Engine
from sketchpipe.app._engine.pace import Pace
from sketchpipe.app._engine.ports import Ports
from sketchpipe.app._engine.schedule import Schedule
from sketchpipe.app._http.server import HttpServer
from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.log import KafkaLog
from sketchpipe.app._kafka.outputs import NoticePublisher, SnapshotPublisher
from sketchpipe.app._kafka.registry import open_registry
from sketchpipe.app._query.pool import QueryPool
from sketchpipe.app._query.service import QueryService
from sketchpipe.app._state.ports import Source
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.app._worker import tuning
from sketchpipe.app._worker.health import Health
from sketchpipe.app._worker.metrics import Metrics
from sketchpipe.app._worker.monitoring import Monitoring
from sketchpipe.app._worker.positions import FetchPositions
from sketchpipe.app._worker.preflight import preflight
from sketchpipe.app._worker.responder import Responder
from sketchpipe.app._worker.sketcher import Sketcher
from sketchpipe.app._worker.transport import BatchApp
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import SketchpipeError, UnavailableError

_log = logging.getLogger("sketchpipe")
_LEAVE_S = 5


class Worker:
    def __init__(self, config: Config) -> None:
        tuning.tune_allocator()
        self._config = config
        store, cluster = RedisStore(config), Cluster(config)
        metrics = Metrics(config.streams)
        self._http = HttpServer(config)
        schemas = open_registry(config)
        max_dims = preflight(config, store, cluster)
        self._positions = FetchPositions()
        self._app: BatchApp
        ports = Ports(
            store=store,
            log=KafkaLog(config, cluster, lambda source, epoch: self._app.epoch_end(source, epoch)),
            feed=self._positions,
            notices=NoticePublisher(config, cluster),
            clock=time.time,
            timer=time.monotonic,
            on_checkpoint=metrics.on_checkpoint,
            on_round=metrics.on_round,
            schemas=schemas,
        )
        engine = Engine(config, ports, max_dims)
        emitter = Emitter(store, SnapshotPublisher(config, cluster))
        schedule = Schedule(config, emitter, time.monotonic, time.thread_time)
        self._monitoring = Monitoring(config, engine, store, cluster)
        metrics.watch(engine, schedule, self._monitoring.gauges)
        service = QueryService(config, store, engine.watch.obstacles)
        pool = QueryPool(
            service, cluster, metrics.on_query, lambda: engine.meter.pace is Pace.BEHIND
        )
        self._sketcher = Sketcher(config, engine, schedule)
        self._responder = Responder(config, cluster, pool, self._positions)
        self._health = Health(config, self._sketcher, store, cluster)
        self._http.route(pool, self._health, metrics.registry)

    async def run(self) -> None:
        """Until SIGTERM or SIGINT. Raises if the last checkpoint or its snapshots failed."""
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        app = self._agents()
        await self._http.start()
        _log.info("serving %s on %s", ", ".join(self._config.streams), self._http.url)
        tuning.tune_interpreter()
        jobs = (
            stop.wait(),
            _consume(app),
            self._sketcher.keep_ticking(),
            self._sketcher.keep_emitting(),
            self._monitoring.keep_judging(),
            self._health.keep_probing(),
            tuning.keep_collecting(),
        )
        tasks = list(map(asyncio.ensure_future, jobs))
        ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        self._health.stopping = True
        clean = await self._sketcher.close()
        for step in (app.commit_now, app.stop, self._http.stop):
            with contextlib.suppress(Exception):  # The checkpoint is stored, so these may fail.
                await asyncio.wait_for(step(), _LEAVE_S)
        for task in tasks:
            task.cancel()
        for task in ended:
            task.result()
        if not clean:
            raise UnavailableError(
                "stopped while Redis or Kafka was away. Nothing is lost: the next worker goes on "
                "from the last checkpoint"
            )
        if self._sketcher.emitted_all:
            _log.info("stopped, with everything checkpointed and emitted")
        else:
            _log.info("stopped, with everything checkpointed; the next worker sends the snapshots")

    def _agents(self) -> BatchApp:
        config, sketcher = self._config, self._sketcher
        app = self._app = BatchApp(config, self._positions)
        topics = {stream.topic for stream in config.streams.values()}

        async def sketch(batches: Any) -> None:
            async for batch in batches:
                await sketcher.take(batch)

        async def answer(batches: Any) -> None:
            async for batch in batches:
                self._responder.take(batch)

        async def on_assigned(_: Any, /, *arguments: Any, **__: Any) -> None:
            (partitions,) = arguments
            sources = [Source(*partition) for partition in partitions if partition.topic in topics]
            _log.info("assigned %d partitions", len(sources))
            await sketcher.assign(sources)

        async def on_revoked(*_: Any, **__: Any) -> None:
            await sketcher.revoke()

        for topic in sorted(topics):
            app.agent(app.batches(topic), name=f"sketch:{topic}")(sketch)
        app.agent(app.batches(config.topic("queries")), name="query")(answer)
        app.on_partitions_assigned.connect(on_assigned)
        app.on_partitions_revoked.connect(on_revoked)
        return app


async def _consume(app: BatchApp) -> None:
    starting = asyncio.ensure_future(app.start())
    try:
        while app.failure is None:
            await asyncio.sleep(0.2)
            if starting.done():
                starting.result()
    finally:
        starting.cancel()
    raise app.refusal or SketchpipeError(f"the Kafka consumer failed: {app.failure!r}")
