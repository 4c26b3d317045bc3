"""A single-node Apache Kafka, broker and KRaft controller in one JVM."""

import base64
import os
import socket
import uuid
from collections.abc import Mapping
from pathlib import Path

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from sketchpipe.app._tools.local.jars import find_jars, find_java
from sketchpipe.app._tools.local.process import HOST, Process, Server, free_port, require_free

_START_TIMEOUT_S = 120
# The quick compiler alone and the simplest collector: a short start matters most here.
_JVM_OPTIONS = (
    "-Xms256m",
    "-Xmx1g",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-XX:-UsePerfData",
    "-Djava.awt.headless=true",
    "-Djava.net.preferIPv4Stack=true",
    # The cached jars log through slf4j-simple, a KAFKA_HOME through Log4j.
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dlog4j2.level=WARN",
)


class ApacheKafka(Server):
    """`start()` returns once the broker serves, and can follow `stop()` or `kill()`.

    `properties` override the broker's settings and are read at each start. In their values,
    `{port}` and `{controller_port}` stand for the two ports, so that `listeners` can be extended.
    Nodes of one cluster share a `cluster_id`. `classes` is a folder of plug-ins.
    """

    kind = "apache"

    def __init__(
        self,
        data_dir: Path | str,
        port: int | None = None,
        properties: Mapping[str, object] | None = None,
        cluster_id: str | None = None,
        classes: Path | None = None,
    ) -> None:
        self._cluster_id = cluster_id or new_cluster_id()
        self._classes = classes
        self.data_dir = Path(data_dir).absolute()
        super().__init__("Apache Kafka", self.data_dir / "kafka.log")
        self.port = port or free_port()
        self.controller_port = free_port()
        while self.controller_port == self.port:
            self.controller_port = free_port()
        self.properties = dict(properties or {})
        self.address = f"{HOST}:{self.port}"

    def _launch(self) -> None:
        path = os.pathsep.join(map(str, filter(None, [find_jars() / "*", self._classes])))
        java = [find_java(), *_JVM_OPTIONS, "-cp", path]
        require_free(self.name, self.port)
        settings = str(self._write_settings())
        if not (self.data_dir / "data" / "meta.properties").exists():
            tool = ["kafka.tools.StorageTool", "format", f"--cluster-id={self._cluster_id}"]
            Process("Kafka's storage tool", self.log_path).run(
                [*java, *tool, "--config", settings], _START_TIMEOUT_S
            )
        self.spawn([*java, "kafka.Kafka", settings])
        self.wait_until(self._serves, _START_TIMEOUT_S)

    def _write_settings(self) -> Path:
        settings: dict[str, object] = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "log.dirs": self.data_dir / "data",
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://{HOST}:{self.controller_port}",
            "controller.listener.names": "CONTROLLER",
            "controller.quorum.voters": f"1@{HOST}:{self.controller_port}",
            # A mistyped topic should fail here as it would in production.
            "auto.create.topics.enable": "false",
            "num.partitions": 4,
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 2,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 2,
            "share.coordinator.state.topic.replication.factor": 1,
            "share.coordinator.state.topic.min.isr": 1,
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 1000,
            # Starting and stopping each wait for a heartbeat or two.
            "broker.heartbeat.interval.ms": 500,
            "log.cleaner.dedupe.buffer.size": 16 << 20,
        }
        for name, value in self.properties.items():
            text = str(value).replace("{port}", str(self.port))
            settings[name] = text.replace("{controller_port}", str(self.controller_port))
        self.data_dir.mkdir(parents=True, exist_ok=True)
        path = self.data_dir / "server.properties"
        path.write_text("".join(f"{name}={_escape(value)}\n" for name, value in settings.items()))
        return path

    def _serves(self) -> bool:
        try:
            socket.create_connection((HOST, self.port), timeout=1).close()
            admin = AdminClient({"bootstrap.servers": self.address, "log_level": 0})
            return bool(admin.list_topics(timeout=2).brokers)
        except (OSError, KafkaException):
            return False


def new_cluster_id() -> str:
    return base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")


def _escape(value: object) -> str:
    """Java reads a properties file as Latin-1, with escapes for UTF-16 units."""
    data = str(value).encode("utf-16-be")
    units = (int.from_bytes(data[at : at + 2]) for at in range(0, len(data), 2))
    return "".join(chr(u) if 32 <= u < 127 and chr(u) != "\\" else f"\\u{u:04x}" for u in units)
