"""Kafka, Redis and workers on loopback, for `demo`, `dev` and the tests."""

from sketchpipe.app._local.apache import ApacheKafka
from sketchpipe.app._local.memory import MemoryKafka
from sketchpipe.app._local.process import free_port
from sketchpipe.app._local.redis_server import RedisServer
from sketchpipe.app._local.stack import KAFKA_CHOICES, LocalStack, choose_kafka
from sketchpipe.app._local.worker import WorkerProcess

__all__ = [
    "KAFKA_CHOICES",
    "ApacheKafka",
    "LocalStack",
    "MemoryKafka",
    "RedisServer",
    "WorkerProcess",
    "choose_kafka",
    "free_port",
]
