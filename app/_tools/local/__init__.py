"""Kafka, Redis and workers on loopback, for `demo`, `dev` and the tests."""

from sketchpipe.app._tools.local.apache import ApacheKafka
from sketchpipe.app._tools.local.memory import MemoryKafka
from sketchpipe.app._tools.local.process import free_port
from sketchpipe.app._tools.local.redis_server import RedisServer
from sketchpipe.app._tools.local.stack import KAFKA_CHOICES, LocalStack, choose_kafka
from sketchpipe.app._tools.local.worker import WorkerProcess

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
