"""Kafka, Redis and a worker, started in that order and stopped in reverse."""

import fcntl
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from sketchpipe.app._tools.local.apache import ApacheKafka
from sketchpipe.app._tools.local.jars import find_jars, find_java, kafka_version
from sketchpipe.app._tools.local.memory import MemoryKafka
from sketchpipe.app._tools.local.process import HOST, Process, require_free
from sketchpipe.app._tools.local.redis_server import RedisServer
from sketchpipe.app._tools.local.worker import WorkerProcess
from sketchpipe.schemas.errors import ConfigError, UnavailableError

KAFKA_CHOICES = ("auto", "apache", "memory")
# The local broker takes no login, whatever the shell holds for another cluster.
NO_LOGIN = {"SKETCHPIPE_KAFKA_USERNAME": "", "SKETCHPIPE_KAFKA_PASSWORD": ""}


def choose_kafka(choice: str, say: Callable[[str], None] = lambda line: None) -> tuple[str, str]:
    """Settle on `apache` or `memory`; also return one line that says which and why."""
    if choice not in KAFKA_CHOICES:
        raise ConfigError(f"Kafka must be one of {', '.join(KAFKA_CHOICES)}, not {choice!r}")
    if choice == "memory":
        return "memory", "Using the in-process Kafka, as asked"
    try:
        find_java()
        jars = find_jars(say)
    except UnavailableError as error:
        if choice == "apache":
            raise
        reason = str(error).partition("; its log ends")[0]
        return "memory", f"Using the in-process Kafka ({reason})"
    return "apache", f"Using Apache Kafka {kafka_version(jars)}, found in {jars}"


class LocalStack:
    """A whole pipeline on loopback. Without `data_dir`, its data is removed when it stops.

    `say` gets a line for each thing that a waiting user should know.
    """

    kafka: ApacheKafka | MemoryKafka
    redis: RedisServer

    def __init__(
        self,
        kafka: str = "auto",
        data_dir: Path | str | None = None,
        config_path: Path | str | None = None,
        *,
        worker: bool = True,
        kafka_port: int | None = None,
        redis_port: int | None = None,
        http_port: int | None = None,
        say: Callable[[str], None] = lambda line: None,
    ) -> None:
        self.worker: WorkerProcess | None = None
        self._choice = kafka
        self._data_dir = None if data_dir is None else Path(data_dir).absolute()
        self._config_path = config_path
        self._wants_worker = worker
        self._kafka_port = kafka_port
        self._redis_port = redis_port
        self._http_port = http_port
        self._say = say
        self._exits = ExitStack()

    @property
    def env(self) -> dict[str, str]:
        """The addresses, as clients read them. SKETCHPIPE_URL is there only with a worker."""
        env = {"SKETCHPIPE_BROKERS": self.kafka.address, "SKETCHPIPE_REDIS_URL": self.redis.url}
        if self.worker is not None:
            env["SKETCHPIPE_URL"] = self.worker.url
        return env

    def start(self) -> Self:
        """Return once everything is ready, or raise with nothing left running."""
        self.worker = None
        if self._wants_worker and self._http_port:
            require_free("the worker", self._http_port)
        with ExitStack() as exits:
            scratch = Path(exits.enter_context(tempfile.TemporaryDirectory(prefix="sketchpipe-")))
            if self._data_dir is not None:
                _claim(self._data_dir, exits)
            folder = self._data_dir or scratch
            kind, why = choose_kafka(self._choice, self._say)
            self._say(why)
            if kind == "apache":
                self.kafka = exits.enter_context(ApacheKafka(folder / "kafka", self._kafka_port))
                if self._data_dir is None:
                    # An orderly shutdown takes seconds and would only tidy what we then delete.
                    exits.callback(self.kafka.kill)
                self.redis = exits.enter_context(RedisServer(folder / "redis", self._redis_port))
            else:
                if self._kafka_port:
                    raise ConfigError("the in-process Kafka picks its own port: it takes none")
                if self._data_dir is not None:
                    self._say(f"The in-process Kafka cannot keep data: {folder} gets only logs")
                self.kafka = exits.enter_context(MemoryKafka())
                # Redis gets a temporary folder: old checkpoints would refer to topics that are
                # gone.
                self.redis = exits.enter_context(RedisServer(scratch / "redis", self._redis_port))
            if self._wants_worker:
                http = f"{HOST}:{self._http_port}" if self._http_port else None
                worker = WorkerProcess(
                    self._config_path, self.env | NO_LOGIN, folder / "worker.log", http
                )
                self.worker = exits.enter_context(worker).wait_ready()
            self._exits = exits.pop_all()
        return self

    def check(self) -> None:
        """Raise if a part has ended. Servers come first: a worker may have died of their loss."""
        for part in (self.kafka, self.redis, self.worker):
            if isinstance(part, Process) and not part.running:
                raise part.failure(part.ending())

    def stop(self) -> None:
        self._exits.close()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *exception: object) -> None:
        self.stop()


def _claim(folder: Path, exits: ExitStack) -> None:
    """Lock the folder: two Redis servers on one append-only file would ruin it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = exits.enter_context((folder / "lock").open("w"))
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise ConfigError(f"another stack is using the data folder {folder}") from None
    except OSError as error:
        raise ConfigError(f"cannot use {folder} as the data folder: {error.strerror}") from None
