"""Building the JVM peers with Maven, and the settings that they run with."""

import shutil
from pathlib import Path
from typing import NamedTuple

from sketchpipe.app._tools.local.jars import KAFKA_VERSION, find_java
from sketchpipe.app._tools.local.process import Process

_HERE = Path(__file__).absolute().parent
_TARGET = _HERE.parents[1] / "build" / "peers"
_MAVEN_TIMEOUT_S = 600


class JvmPeer(NamedTuple):
    main: str
    options: tuple[str, ...]
    properties: dict[str, object]

    def command(self, brokers: str, topic: str, messages: int, group: str, tmp: Path) -> list[str]:
        _build()
        return [
            *(find_java(), *self.options, f"-Djava.io.tmpdir={tmp}"),
            "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
            *("-cp", f"{_TARGET / 'classes'}:{_TARGET / 'dependency' / '*'}"),
            *(self.main, brokers, topic, str(messages), group),
            *(f"{name}={value}" for name, value in self.properties.items()),
        ]


# Serial and parallel collection cost the same here, and G1 more. A large young generation is seldom
# collected, and a heap touched at start-up takes its page faults before the clock starts.
_JVM_OPTIONS = (
    *("-XX:+UseSerialGC", "-Xms3g", "-Xmx3g", "-Xmn2g", "-XX:+AlwaysPreTouch"),
    *("-XX:+IgnoreUnrecognizedVMOptions", "-XX:+UseTransparentHugePages"),  # Linux only.
)
# Larger fetches and polls than the default gain about a tenth.
_FETCHING: dict[str, object] = {
    "max.poll.records": 10_000,
    "max.partition.fetch.bytes": 4 << 20,
    "receive.buffer.bytes": -1,
    "check.crcs": "false",
}

BARE_CONSUMER = JvmPeer("BareConsumer", _JVM_OPTIONS, _FETCHING)

KAFKA_STREAMS = JvmPeer(
    "StreamsJob",
    _JVM_OPTIONS,
    {
        **_FETCHING,
        # RocksDB, the default, runs at 0.7 of this, and no cache at 0.55.
        "dsl.store.suppliers.class": (
            "org.apache.kafka.streams.state.BuiltInDslStoreSuppliers$InMemoryDslStoreSuppliers"
        ),
        "statestore.cache.max.bytes": 512 << 20,
        # Each commit empties the cache. This is a tenth faster than 5 s, and far faster than the
        # default of 100 ms, though its results are then much older than the worker's.
        "commit.interval.ms": 30_000,
        "producer.transaction.timeout.ms": 120_000,
        "producer.batch.size": 512 << 10,
    },
)


def _build() -> None:
    stamp, pom = _TARGET / "built", _HERE / "pom.xml"
    edited = max(path.stat().st_mtime for path in (pom, *_HERE.glob("java/*.java")))
    if stamp.exists() and stamp.stat().st_mtime > edited:
        return
    shutil.rmtree(_TARGET, ignore_errors=True)  # Jars of other versions must not stay.
    command = [
        *("mvn", "--batch-mode", "--quiet", "--file", str(pom)),
        *(f"-Dkafka.version={KAFKA_VERSION}", f"-Dpeers.target={_TARGET}"),
        *("compile", "dependency:copy-dependencies"),
    ]
    Process("Maven", _TARGET / "maven.log").run(command, _MAVEN_TIMEOUT_S)
    stamp.touch()
