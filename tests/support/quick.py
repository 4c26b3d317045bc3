"""A pytest plugin, `-p support.quick`, that leaves out the tests that need Kafka or Redis."""

from pathlib import Path

from sketchpipe.app._tools.local import ApacheKafka, MemoryKafka, RedisServer

_TESTS = Path(__file__).parents[1]
_FOLDERS = {_TESTS / name for name in ("browser", "chaos", "integration")}
_FIXTURES = {"kafka", "redis_server", "pipeline"}
_SERVERS = {server.__name__ for server in (ApacheKafka, MemoryKafka, RedisServer)}


def pytest_ignore_collect(collection_path):
    return collection_path in _FOLDERS or None


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=list(filter(_needs_server, items)))
    items[:] = [item for item in items if not _needs_server(item)]


def _needs_server(item):
    """It asks for one, or its module imports the means to start one."""
    asks = _FIXTURES.intersection(item.fixturenames) or item.get_closest_marker("apache")
    return bool(asks or _SERVERS.intersection(vars(item.module)))
