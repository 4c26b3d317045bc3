"""Reading `redis_url`: one server, the seeds of a cluster, or a service's sentinels."""

from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote, urlsplit

import redis

from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.errors import ConfigError

SETTING = "set SKETCHPIPE_REDIS_URL or --redis-url"
Node = tuple[str, int]

_SENTINEL = "+sentinel"
_MAX_NODES = 32


@dataclass(frozen=True)
class Address:
    shown: str
    """For messages. It holds no password."""
    nodes: list[Node]
    url: str = field(repr=False)
    """The first node's URL, as redis-py reads it."""
    options: dict[str, Any] = field(repr=False)
    """The options for connecting to a data server, other than its host and port."""
    service: str | None = None
    """The name by which the sentinels know the primary."""
    sentinel_login: dict[str, str] = field(default_factory=dict, repr=False)


def read_address(text: str, cluster: bool) -> Address:
    try:
        address = _parse(text)
    except ConfigError:
        raise
    except ValueError:
        # The parser's own message may quote a piece of the password.
        raise _refusal(
            "must look like redis://[:PASSWORD@]HOST:PORT/0, rediss://… or "
            "redis+sentinel://HOST:PORT,HOST:PORT/SERVICE/0, "
            "with a password's special characters percent-encoded"
        ) from None
    if address.service and cluster:
        raise _refusal("names sentinels, so redis_cluster must be false")
    if len(address.nodes) > 1 and not (address.service or cluster):
        raise _refusal("names several hosts, so it needs redis_cluster = true or redis+sentinel://")
    if len(address.nodes) > _MAX_NODES:
        raise _refusal(f"may name up to {_MAX_NODES} hosts")
    tls = address.url.startswith("rediss:")
    if not tls and any(name.startswith("ssl") for name in address.options):
        scheme = f"rediss{_SENTINEL}" if address.service else "rediss"
        raise _refusal(f"has TLS options, so it needs {scheme}://")
    try:
        redis.ConnectionPool(**address.options).make_connection()  # Connects to nothing yet.
    except (TypeError, ValueError, redis.RedisError):
        raise _refusal("has an option after its `?` that redis-py refuses") from None
    return address


def _parse(text: str) -> Address:
    scheme, _, rest = text.partition("://")
    if (scheme := scheme.lower()) == "unix":
        return Address(urlsplit(text).path, [], text, _options(text))
    # urlsplit refuses a list of IPv6 hosts, so they are taken out first.
    end = min((rest.index(mark) for mark in "/?#" if mark in rest), default=len(rest))
    login, at, hosts = rest[:end].rpartition("@")
    if "@" in rest[end:]:
        raise ValueError
    after = urlsplit(f"//host{rest[end:]}")
    path, service = after.path, None
    if scheme.endswith(_SENTINEL):
        name, _, database = path[1:].partition("/")
        if not name or not (database or "0").isdecimal():
            raise ValueError
        scheme, service, path = scheme.removesuffix(_SENTINEL), unquote(name), f"/{database}"
    listed = [host.strip() for host in hosts.split(",")]
    if not all(listed) and (len(listed) > 1 or service):
        raise ValueError
    nodes = [_node(host, 26379 if service else 6379) for host in listed]
    url = f"{scheme}://{login}{at}{listed[0]}{path}?{after.query}"
    options = _options(url)
    shown = ",".join(map(show, nodes))
    if not service:
        return Address(shown, nodes, url, options)
    given = [name for name in ("username", "password") if f"sentinel_{name}" in options]
    sentinel_login = {name: options.pop(f"sentinel_{name}") for name in given}
    shown = f"{shown} (sentinels of {quoted(service)})"
    return Address(shown, nodes, url, options, service, sentinel_login)


def show(node: Node) -> str:
    host, port = node
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _node(text: str, default_port: int) -> Node:
    parts = urlsplit(f"//{text}")
    return unquote(parts.hostname or "localhost"), parts.port or default_port


def _options(url: str) -> dict[str, Any]:
    options = redis.connection.parse_url(url)  # type: ignore[no-untyped-call]
    return {name: value for name, value in options.items() if name not in ("host", "port")}


def _refusal(what: str) -> ConfigError:
    return ConfigError(f"the Redis address {what} ({SETTING})")
