"""Reaching Redis, with errors that name the address and never the password."""

import contextlib
from collections.abc import Iterator
from functools import cached_property
from importlib.resources import files
from typing import Any
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.exceptions import RedisClusterException
from redis.retry import Retry

from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import ConfigError, DamagedError, UnavailableError

_CONNECT_TIMEOUT_S = 3
_REPLY_TIMEOUT_S = 8
_SETTING = "set SKETCHPIPE_REDIS_URL or --redis-url"


class Connection:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._scripts: dict[str, Any] = {}
        try:
            options = redis.connection.parse_url(config.redis_url)  # type: ignore[no-untyped-call]
            url = urlsplit(config.redis_url)
            if "@" in url.path + url.query + url.fragment and url.scheme != "unix":
                raise ValueError
            self.address = (
                url.path if url.scheme == "unix" else f"{url.hostname}:{url.port or 6379}"
            )
        except ValueError:
            # The parser's own message may quote a piece of the password.
            raise ConfigError(
                "the Redis address must look like redis://[:PASSWORD@]HOST:PORT/0 or rediss://…, "
                f"with a password's special characters percent-encoded ({_SETTING})"
            ) from None
        if url.scheme != "rediss" and any(name.startswith("ssl") for name in options):
            raise ConfigError(
                f"the Redis address has TLS options, so it needs rediss:// ({_SETTING})"
            )
        try:
            redis.ConnectionPool(**options).make_connection()  # Connects to nothing yet.
        except (TypeError, ValueError, redis.RedisError):
            raise ConfigError(
                f"the Redis address has an option after its `?` that redis-py refuses ({_SETTING})"
            ) from None
        self._password = options.get("password")

    @cached_property
    def _client(self) -> Any:
        kind: Any = redis.RedisCluster if self._config.redis_cluster else redis.Redis
        return kind.from_url(
            self._config.redis_url,
            socket_connect_timeout=_CONNECT_TIMEOUT_S,
            socket_timeout=_REPLY_TIMEOUT_S,
            # One more try replaces a connection that a restart has closed. Every command of ours
            # is safe to repeat: a repeated checkpoint is refused, and its partition reloaded.
            retry=Retry(NoBackoff(), 1, supported_errors=(redis.ConnectionError,)),
            protocol=2,
        )

    @contextlib.contextmanager
    def use(self) -> Iterator[Any]:
        try:
            yield self._client
        except (redis.RedisError, RedisClusterException) as error:
            cause = self._describe(error)
            if "WRONGTYPE" in cause:
                raise DamagedError(f"one of our Redis keys holds something else: {cause}") from None
            if isinstance(error, redis.ResponseError):
                raise UnavailableError(f"Redis at {self.address} refuses: {cause}") from None
            raise UnavailableError(
                f"cannot reach Redis at {self.address} ({_SETTING}): {cause}"
            ) from None

    def _describe(self, error: Exception) -> str:
        # A server that does not know a command, AUTH included, quotes its arguments back.
        text = str(error).partition(", with args beginning")[0]
        if self._password:
            text = text.replace(repr(self._password), "'…'")
        return " ".join(text.split())[:200]

    def run(self, script: str, keys: list[str], arguments: list[Any]) -> Any:
        """Run one of the Lua files of this package. Each may use what entry.lua defines."""
        with self.use() as client:
            if script not in self._scripts:
                folder = files(__package__)
                source = "".join((folder / f"{n}.lua").read_text() for n in ("entry", script))
                self._scripts[script] = client.register_script(source)
            return self._scripts[script](keys, arguments)

    def ping(self) -> None:
        with self.use() as client:
            client.ping()

    def risks(self) -> list[str]:
        """Settings of the server under which it may lose our state."""
        with self.use() as client:
            info = client.info()
        risks = []
        # The volatile policies evict only keys with a lifetime, and ours have none.
        if str(info.get("maxmemory_policy")).startswith("allkeys"):
            risks.append(
                f"Redis at {self.address} may evict checkpoints (maxmemory-policy is "
                f"{info['maxmemory_policy']}): set it to noeviction"
            )
        if not info.get("aof_enabled", 1):
            risks.append(
                f"Redis at {self.address} has no append-only file, so a restart loses all that "
                "it has not saved to disk: set appendonly yes"
            )
        return risks
