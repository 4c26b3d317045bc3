"""Reaching Redis, with errors that name the address and never the password."""

import contextlib
import hashlib
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from typing import Any

import redis
from redis.exceptions import NoScriptError, RedisClusterException

from sketchpipe.app._store.address import SETTING, read_address
from sketchpipe.app._store.clients import Cluster, SentinelService, Server
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import DamagedError, UnavailableError


class Connection:
    def __init__(self, config: Config) -> None:
        address = read_address(config.redis_url, config.redis_cluster)
        kind = Cluster if config.redis_cluster else SentinelService if address.service else Server
        self.address = address.shown
        self._servers = kind(address)
        self._passwords = address.options.get("password"), address.sentinel_login.get("password")

    @contextlib.contextmanager
    def use(self) -> Iterator[Any]:
        try:
            yield self._servers.client()
        except (redis.RedisError, RedisClusterException) as error:
            cause = self._describe(error)
            if "WRONGTYPE" in cause:
                raise DamagedError(f"one of our Redis keys holds something else: {cause}") from None
            # After a failover, our connections may lead to a replica that answers READONLY.
            self._servers.reconnect()
            if isinstance(error, redis.ResponseError):
                raise UnavailableError(f"Redis at {self.address} refuses: {cause}") from None
            raise UnavailableError(
                f"cannot reach Redis at {self.address} ({SETTING}): {cause}"
            ) from None

    def _describe(self, error: Exception) -> str:
        # A server that does not know a command, AUTH included, quotes its arguments back.
        text = str(error).partition(", with args beginning")[0]
        for password in filter(None, self._passwords):
            text = text.replace(repr(password), "'…'")
        return " ".join(text.split())[:200]

    def run(self, script: str, keys: list[str], arguments: list[Any]) -> Any:
        """Run one of the Lua files of this package. Each may use what entry.lua defines."""
        source, digest = _script(script)
        with self.use() as client:
            try:
                return client.evalsha(digest, len(keys), *keys, *arguments)
            except NoScriptError:
                # Unlike SCRIPT LOAD, this needs no node of a cluster but the one with the keys.
                return client.eval(source, len(keys), *keys, *arguments)

    def ping(self) -> None:
        with self.use():
            for primary in self._servers.primaries().values():
                primary.ping()

    def risks(self) -> list[str]:
        """Settings of each primary under which it may lose our state."""
        with self.use():
            infos = {name: primary.info() for name, primary in self._servers.primaries().items()}
        return [risk for name, info in infos.items() for risk in _risks(name, info)]


@cache
def _script(name: str) -> tuple[bytes, str]:
    source = b"".join((files(__package__) / f"{n}.lua").read_bytes() for n in ("entry", name))
    return source, hashlib.sha1(source, usedforsecurity=False).hexdigest()


def _risks(address: str, info: dict[str, Any]) -> Iterator[str]:
    # The volatile policies evict only keys with a lifetime, and ours have none.
    if str(info.get("maxmemory_policy")).startswith("allkeys"):
        yield (
            f"Redis at {address} may evict checkpoints (maxmemory-policy is "
            f"{info['maxmemory_policy']}): set it to noeviction"
        )
    if not info.get("aof_enabled", 1):
        yield (
            f"Redis at {address} has no append-only file, so a restart loses all that "
            "it has not saved to disk: set appendonly yes"
        )
