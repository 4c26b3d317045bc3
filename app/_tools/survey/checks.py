"""Checking a config against the servers and the topics, without changing anything."""

from collections.abc import Callable, Iterator
from functools import cache, partial

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.registry import open_registry
from sketchpipe.app._recovery.continuity import check_settings
from sketchpipe.app._store.catalog import Catalog
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.app._tools.survey.findings import Finding, Level, Verdict
from sketchpipe.app._tools.survey.records import try_records
from sketchpipe.app._tools.survey.rights import Rights
from sketchpipe.app._tools.survey.sample import take_sample
from sketchpipe.app._tools.survey.trial import BlockingSchemas
from sketchpipe.app._worker.preflight import max_dim, snapshot_room
from sketchpipe.schemas.config import Config, StreamConfig
from sketchpipe.schemas.errors import SketchpipeError


class Checks:
    def __init__(self, config: Config, sample_size: int) -> None:
        self.commands: list[str] = []
        """The commands that an administrator should run. Set by `run`."""
        self._config = config
        self._rights: Rights | None = None
        self._cluster: Cluster | None = None
        self._store: RedisStore | None = None
        self._schemas: BlockingSchemas | None = None
        self._sample = cache(partial(take_sample, config, wanted=sample_size))

    def run(self) -> Iterator[Finding]:
        """A failed check skips only the checks that depend on it."""
        streams = self._config.streams.values()
        yield _attempt("Kafka", self._kafka)
        if self._cluster and not self._cluster.in_memory:
            yield from self._check_rights(self._cluster)
        yield _attempt("Redis", self._redis)
        if any(stream.needs_registry for stream in streams):
            yield _attempt("schema registry", self._registry)
        for stream in streams:
            subject = f"stream {stream.name}"
            if self._store:
                yield _attempt(subject, partial(self._state, self._store, stream))
            if self._cluster and (self._schemas or not stream.needs_registry):
                yield from _attempt_all(subject, self._records(self._cluster, stream))

    def _kafka(self) -> Verdict:
        cluster = Cluster(self._config)
        cluster.ping()
        self._cluster = cluster
        return "ok", f"reached at {self._config.brokers}"

    def _check_rights(self, cluster: Cluster) -> Iterator[Finding]:
        rights = Rights(self._config, cluster)
        try:
            yield from rights.check()
        except SketchpipeError as error:
            yield Finding("rights", "problem", str(error))
        self._rights, self.commands = rights, rights.commands

    def _redis(self) -> Verdict:
        store = RedisStore(self._config)
        store.connection.ping()
        self._store = store
        try:
            risks = store.connection.risks()
        except ConnectionError:  # A managed Redis may forbid INFO.
            risks = []
        if risks:
            return "warning", ". ".join(risks)
        return "ok", f"reached at {store.connection.address}"

    def _registry(self) -> Verdict:
        registry = open_registry(self._config)
        assert registry is not None
        registry.ping()
        self._schemas = BlockingSchemas(registry)
        return "ok", f"reached at {registry.url}"

    def _state(self, store: RedisStore, stream: StreamConfig) -> Verdict:
        views = Catalog(store).views(stream.name)
        heads = [view.head for view in views if view.head]
        for head in heads:
            if not head.busy:
                check_settings(stream, head)
        for view in views:
            if view.problems:
                # The worker may have reported this before the config was corrected.
                return "warning" if view.head else "problem", f"last reported: {view.problems[0]}"
        for head in heads:
            if renamed := stream.changed_fields(head.settings):
                return "warning", renamed
        return "ok", "its stored state has these settings" if heads else "no stored state yet"

    def _records(self, cluster: Cluster, stream: StreamConfig) -> Iterator[Verdict]:
        config, snapshots = self._config, self._config.topic("snapshots")
        settings = self._rights.settings.get("snapshots") if self._rights else None
        max_dim(stream, snapshots, snapshot_room(config, settings))
        if self._rights and stream.topic in self._rights.closed:
            return
        if stream.topic not in cluster.topics():
            # A topic that the user named was probably meant to be there.
            level: Level = "ok" if stream.topic == config.topic(stream.name) else "problem"
            yield level, f"topic {stream.topic} does not exist; a worker would create it"
            return
        sample = self._sample(cluster, stream.topic)
        yield from try_records(stream, config.limits, sample, self._schemas)


def _attempt(subject: str, check: Callable[[], Verdict]) -> Finding:
    try:
        return Finding(subject, *check())
    except SketchpipeError as error:
        return Finding(subject, "problem", str(error))


def _attempt_all(subject: str, verdicts: Iterator[Verdict]) -> Iterator[Finding]:
    try:
        for verdict in verdicts:
            yield Finding(subject, *verdict)
    except SketchpipeError as error:
        yield Finding(subject, "problem", str(error))
