"""Queries through Kafka: a request on one topic, and its reply on another."""

import base64
import time
import uuid
from typing import Any

import msgspec

from sketchpipe.app._kafka.cluster import Cluster, own_topic
from sketchpipe.app._kafka.reader import TopicReader
from sketchpipe.app.client._http import pass_on_warnings
from sketchpipe.app.client._packing import Packed, Record
from sketchpipe.app.client._sender import Sender
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import QueryError, RecordError, UnavailableError
from sketchpipe.schemas.queries import Query, Reply, error_for


class Requester:
    def __init__(self, config: Config, cluster: Cluster) -> None:
        self._config = config
        replies = own_topic(config, "replies")
        cluster.ensure([replies])
        self.sender = Sender(config, cluster, own_topic(config, "queries"), "queries", paced=False)
        # Positioned before any request is sent, so that no reply can be missed.
        self._replies = TopicReader(config, cluster, replies.name, from_beginning=False)

    def ask(self, query: Query, timeout_s: float) -> dict[str, Any] | bytes:
        """The bytes of a sketch, and otherwise the reply's result."""
        correlation_id = uuid.uuid4().hex
        request = msgspec.json.encode(msgspec.structs.replace(query, correlation_id=correlation_id))
        limit = min(self.sender.room(None).limit, self._config.limits.request_bytes)
        if len(request) > limit:
            raise QueryError(
                f"the query takes {len(request):,} bytes, above the limit of {limit:,}: "
                "use a prefix or fewer keys"
            )
        deadline = time.monotonic() + timeout_s
        self.sender.send(Packed("application/json", 1, [Record(request)]))
        self.sender.flush()
        while (left := deadline - time.monotonic()) > 0:
            message = self._replies.poll(min(left, 0.2))
            if message is not None and message.key() == correlation_id.encode():
                return _result(message.value() or b"", query)
        raise UnavailableError(
            f"no worker answered on {self._config.topic('queries')} at {self._config.brokers} "
            f"within the timeout of {timeout_s:g} s: is `sketchpipe worker` running there, with "
            "this name? (set SKETCHPIPE_BROKERS or --brokers)"
        )

    def close(self) -> None:
        self._replies.close()


def _result(value: bytes, query: Query) -> dict[str, Any] | bytes:
    try:
        reply = msgspec.json.decode(value, type=Reply)
        if reply.status == 200 and query.op == "sketch":
            pass_on_warnings(reply.freshness)
            return base64.b64decode(reply.result, validate=True)
        if reply.status == 200:
            return dict(reply.result)
    except (ValueError, TypeError, RecursionError) as error:
        raise RecordError(f"the worker's reply cannot be read: {error}") from None
    raise error_for(reply.status, reply.error or f"the worker answered with status {reply.status}")
