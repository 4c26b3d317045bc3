import socket

import pytest


@pytest.fixture
def closed_port():
    """Ours, so that nothing else can be listening on it."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{reserved.getsockname()[1]}"


def assert_one_line(result, *words):
    assert result.returncode == 1
    (line,) = result.stderr.splitlines()
    assert all(word in line for word in words), line


def test_a_worker_without_redis_names_the_address_and_not_the_password(pipeline, closed_port):
    made = pipeline(brokers=closed_port, redis_url=f"redis://:hunter2@{closed_port}/0")
    result = made.cli("worker", "--http", "127.0.0.1:0")
    assert_one_line(result, closed_port, "SKETCHPIPE_REDIS_URL")
    assert "hunter2" not in result.stderr


def test_a_worker_without_kafka_names_the_address(pipeline, closed_port):
    result = pipeline(brokers=closed_port).cli("worker", "--http", "127.0.0.1:0")
    assert_one_line(result, closed_port, "SKETCHPIPE_BROKERS")
