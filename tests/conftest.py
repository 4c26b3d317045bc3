"""Real servers, started once and only if a test asks for them."""

import functools
import gc
import os

import pytest

import support.bytecode  # noqa: F401 (it must precede the large imports)
from sketchpipe.app._tools.local import ApacheKafka, MemoryKafka, RedisServer, choose_kafka
from support.stack import Pipeline

_PIPELINES = pytest.StashKey[list]()


def pytest_configure(config):
    # A developer's own addresses must not lead a test to real servers.
    for name in list(os.environ):
        if name.startswith("SKETCHPIPE_") and not name.startswith("SKETCHPIPE_TEST_"):
            del os.environ[name]
    if getattr(config.option, "numprocesses", None):
        _chosen_kafka()  # Fetches Kafka once, before several processes would at the same time.


def pytest_collection_finish():
    # Each full collection would walk all the imported modules and all the tests, for 0.3 s.
    gc.freeze()


@functools.cache
def _chosen_kafka():
    default = "apache" if os.environ.get("CI", "").lower() in ("true", "1") else "auto"
    return choose_kafka(os.environ.get("SKETCHPIPE_TEST_KAFKA") or default)


def pytest_runtest_setup(item):
    if item.get_closest_marker("apache"):
        kind, why = _chosen_kafka()
        if kind != "apache":
            pytest.skip(f"needs Apache Kafka. {why}")


def pytest_terminal_summary(terminalreporter):
    if _chosen_kafka.cache_info().currsize:
        terminalreporter.write_line(_chosen_kafka()[1])


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed:
        for made in item.stash.get(_PIPELINES, []):
            for worker in made.workers:
                title = f"{made.name}: {worker.log_path.name}"
                report.sections.append((title, worker.log_text()[-20_000:]))
    return report


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    """Has `address`, and `kind`: "apache" or "memory"."""
    if _chosen_kafka()[0] == "memory":
        with MemoryKafka() as server:
            yield server
    else:
        with ApacheKafka(tmp_path_factory.mktemp("kafka")) as server:
            yield server
            server.kill()


@pytest.fixture(scope="session")
def redis_server(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture
def pipeline(request, tmp_path_factory):
    """Makes `Pipeline`s, on the shared servers unless given others."""
    made = request.node.stash.setdefault(_PIPELINES, [])

    def make(toml_text="", brokers=None, redis_url=None):
        brokers = brokers or request.getfixturevalue("kafka").address
        redis_url = redis_url or request.getfixturevalue("redis_server").url
        made.append(Pipeline(tmp_path_factory.mktemp("pipeline"), toml_text, brokers, redis_url))
        return made[-1]

    yield make
    for each in reversed(made):
        each.close()
