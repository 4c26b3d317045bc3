import socket

import pytest
import redis
from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from sketchpipe.app._tools.local import ApacheKafka, LocalStack, MemoryKafka, RedisServer
from sketchpipe.schemas.errors import ConfigError, UnavailableError
from support.waiting import until


def send(address, value):
    producer = Producer({"bootstrap.servers": address})
    errors = []
    producer.produce("t", value, partition=0, on_delivery=lambda error, _: errors.append(error))
    producer.flush(60)
    assert errors == [None]


def first_value(address):
    consumer = Consumer(
        {"bootstrap.servers": address, "group.id": "g", "enable.auto.commit": False}
    )
    consumer.assign([TopicPartition("t", 0, 0)])
    (message,) = until(lambda: consumer.consume(1, 0.2), "the record")
    consumer.close()
    return message.value()


def test_redis_keeps_its_data_and_port_through_a_kill(tmp_path):
    with RedisServer(tmp_path) as server:
        redis.from_url(server.url).set("k", "v")
        server.kill()
        server.start()
        assert redis.from_url(server.url).get("k") == b"v"


def test_redis_takes_extra_arguments(tmp_path):
    with RedisServer(tmp_path, args=("--requirepass", "secret")) as server:
        assert redis.from_url(server.url, password="secret").ping()
        with pytest.raises(redis.AuthenticationError):
            redis.from_url(server.url).ping()


def test_a_failed_start_says_why(tmp_path):
    with pytest.raises(UnavailableError, match=r"(?s)Redis exited with code 1.*no-such-setting"):
        RedisServer(tmp_path, args=("--no-such-setting", "1")).start()


def test_a_taken_port_is_refused_even_if_a_redis_answers_there(tmp_path, redis_server):
    with pytest.raises(UnavailableError, match=f"cannot listen on {redis_server.address}"):
        RedisServer(tmp_path, port=redis_server.port).start()


def test_the_memory_cluster_serves_until_it_is_stopped():
    with MemoryKafka() as kafka:
        send(kafka.address, b"hello")
        assert first_value(kafka.address) == b"hello"
    host, port = kafka.address.split(":")
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection((host, int(port)))


@pytest.mark.apache
def test_apache_kafka_takes_properties_and_keeps_its_data_through_a_kill(tmp_path):
    with ApacheKafka(tmp_path / "dätä folder", properties={"num.partitions": 3}) as kafka:
        admin = AdminClient({"bootstrap.servers": kafka.address, "log_level": 0})
        admin.create_topics([NewTopic("t")])["t"].result(60)
        send(kafka.address, b"kept")
        assert len(admin.list_topics(timeout=30).topics["t"].partitions) == 3
        kafka.kill()
        kafka.start()
        assert first_value(kafka.address) == b"kept"


def test_checkpoints_do_not_outlive_the_memory_cluster_that_they_point_into(tmp_path):
    said = []
    with LocalStack("memory", tmp_path, worker=False, say=said.append) as stack:
        redis.from_url(stack.redis.url).set("offset", 7)
    assert any("cannot keep data" in line for line in said)
    with LocalStack("memory", tmp_path, worker=False) as stack:
        assert redis.from_url(stack.redis.url).get("offset") is None


def test_two_stacks_run_side_by_side_but_never_in_one_folder(tmp_path):
    with LocalStack("memory", tmp_path, worker=False) as first:
        with LocalStack("memory", worker=False) as second:
            assert not set(first.env.values()) & set(second.env.values())
        with pytest.raises(ConfigError, match="another stack"):
            LocalStack("memory", tmp_path, worker=False).start()
