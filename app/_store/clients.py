"""A redis-py client for each way of running Redis, and how each finds a new primary.

Making one connects to nothing. Any thread may call the methods.
"""

from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.cluster import ClusterNode
from redis.retry import Retry
from redis.sentinel import Sentinel

from sketchpipe.app._store.address import Address, Node, show

_SENTINEL_TIMEOUT_S = 2
_OPTIONS: dict[str, Any] = {
    "socket_connect_timeout": 3,
    "socket_timeout": 8,
    # One more try replaces a connection that a restart has closed. Every command of ours is safe
    # to repeat: a repeated checkpoint is refused, and its partition reloaded.
    "retry": Retry(NoBackoff(), 1, supported_errors=(redis.ConnectionError,)),
    "protocol": 2,
}


class Server:
    """One address, behind which a failover may put another server."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._client: Any = None

    def client(self) -> Any:
        if (client := self._client) is None:
            client = self._client = self._open()
        return client

    def primaries(self) -> dict[str, Any]:
        """A client of each server that takes writes, by its address."""
        return {self._address.shown: self.client()}

    def reconnect(self) -> None:
        """Have the next command look for the primary anew."""
        if self._client is not None:
            self._client.connection_pool.disconnect(inuse_connections=False)

    def _open(self) -> Any:
        return redis.Redis.from_url(self._address.url, **_OPTIONS)


class SentinelService(Server):
    """Each new connection asks the sentinels where the primary is."""

    def _open(self) -> Any:
        options = dict(self._address.options)
        tls = {name: value for name, value in options.items() if name.startswith("ssl")}
        secure = options.pop("connection_class", None) is not None
        asking = _OPTIONS | tls | self._address.sentinel_login | {"ssl": secure}
        asking |= dict.fromkeys(("socket_connect_timeout", "socket_timeout"), _SENTINEL_TIMEOUT_S)
        sentinels: Any = _Sentinels(self._address.nodes, sentinel_kwargs=asking)
        return sentinels.master_for(self._address.service, ssl=secure, **(_OPTIONS | options))


class _Sentinels(Sentinel):
    def discover_master(self, service_name: str) -> Node:
        """redis-py's own message does not tell a wrong name from a primary that is down."""
        answers, failures = [], []
        sentinel: Any
        for sentinel in list(self.sentinels):
            where = sentinel.connection_pool.connection_kwargs
            name = f"sentinel {show((where['host'], where['port']))}"
            try:
                state = sentinel.sentinel_masters().get(service_name)
            except redis.AuthenticationError:
                answers.append(
                    f"{name} refuses our login: check ?sentinel_password= in the address"
                )
            except redis.RedisError as error:
                failures.append(f"{name}: {error}")
            else:
                if state and self.check_master_state(state, service_name):  # type: ignore[no-untyped-call]
                    # It is asked first next time, so that a dead one costs its timeout only once.
                    self.sentinels = sorted(self.sentinels, key=lambda each: each is not sentinel)
                    return state["ip"], state["port"]
                verdict = "says that the primary is down" if state else "knows no such service"
                answers.append(f"{name} {verdict}")
        raise redis.ConnectionError((answers or failures)[0])


class Cluster(Server):
    def __init__(self, address: Address) -> None:
        super().__init__(address)
        self._known: list[Node] = []

    def primaries(self) -> dict[str, Any]:
        client = self.client()
        nodes = sorted(client.get_primaries(), key=lambda node: str(node.name))
        return {node.name: client.get_redis_connection(node) for node in nodes}

    def reconnect(self) -> None:
        # redis-py forgets the seeds once it has met the nodes, and all of those may have moved.
        client, self._client = self._client, None
        if client is not None:
            nodes = client.get_nodes()
            self._known = [(node.host, node.port) for node in nodes]
            for connected in filter(None, (node.redis_connection for node in nodes)):
                connected.connection_pool.disconnect(inuse_connections=False)

    def _open(self) -> Any:
        seeds = dict.fromkeys([*self._address.nodes, *self._known])
        nodes = [ClusterNode(*seed) for seed in seeds]  # type: ignore[no-untyped-call]
        return redis.RedisCluster.from_url(self._address.url, startup_nodes=nodes, **_OPTIONS)
