"""Asking a partition's leader where a leader epoch ends (KIP-320), which aiokafka cannot."""

from typing import Any

from aiokafka import TopicPartition
from aiokafka.client import ConnectionGroup
from aiokafka.errors import IncompatibleBrokerVersion, TopicAuthorizationFailedError, for_code
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.types import Array, Int16, Int32, Int64, Schema, String

from sketchpipe.app._kafka.connection import missing_leader, missing_right
from sketchpipe.app._state.ports import Source

_KEY, _VERSION = 23, 2
_ANY_EPOCH = -1


def _by_topic(*fields: tuple[str, Any]) -> tuple[str, Any]:
    return "topics", Array(("topic", String("utf-8")), ("partitions", Array(*fields)))


class _Answer(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = _KEY, _VERSION
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        _by_topic(("error", Int16), ("partition", Int32), ("epoch", Int32), ("end", Int64)),
    )


class _Fields(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, RESPONSE_TYPE = _KEY, _VERSION, _Answer
    SCHEMA = Schema(_by_topic(("partition", Int32), ("current_epoch", Int32), ("epoch", Int32)))


class _OffsetForLeaderEpoch(Request[_Fields]):  # type: ignore[misc]
    API_KEY = _KEY

    def __init__(self, source: Source, epoch: int) -> None:
        self.topics = [(source.topic, [(source.partition, _ANY_EPOCH, epoch)])]

    def build(self, request_struct_class: Any) -> Any:
        return request_struct_class(self.topics)


async def epoch_end(client: Any, source: Source, epoch: int) -> int | None:
    """None if the broker cannot tell. Raises KafkaError if the leader has changed or is away."""
    leader = client.cluster.leader_for_partition(TopicPartition(*source))
    if leader in (None, -1):
        raise missing_leader(*source)
    request = _OffsetForLeaderEpoch(source, epoch)
    try:
        # Not on the connection of the fetches, where it would wait for one.
        answer = await client.send(leader, request, group=ConnectionGroup.COORDINATION)
    except (IncompatibleBrokerVersion, NotImplementedError):
        return None
    ((_, ((code, _, _, end),)),) = answer.topics
    if for_code(code) is TopicAuthorizationFailedError:
        raise missing_right("Describe", source.topic)
    if code and for_code(code).retriable:
        raise for_code(code)()
    return int(end) if not code and end >= 0 else None
