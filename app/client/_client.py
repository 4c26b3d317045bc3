"""The client's public face. Each part of the work is done by a module beside it."""

import weakref
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

import msgspec
from numpy.typing import ArrayLike

from sketchpipe.app._kafka.cluster import Cluster, own_topic
from sketchpipe.app._kafka.reader import TopicReader
from sketchpipe.app._settings import load_config
from sketchpipe.app.client import _checks
from sketchpipe.app.client._checks import Moment, Text, Weights, moment_text
from sketchpipe.app.client._http import Api
from sketchpipe.app.client._outbox import Outbox
from sketchpipe.app.client._packing import pack_items, pack_rows
from sketchpipe.app.client._requests import Requester
from sketchpipe.app.client._subscription import Subscription
from sketchpipe.operators import Sketch, algorithms, as_text, loads
from sketchpipe.schemas._text import quoted, suggestion
from sketchpipe.schemas.config import Config, StreamConfig, parse_config
from sketchpipe.schemas.errors import (
    ConfigError,
    NotFoundError,
    QueryError,
    RecordError,
    SketchpipeError,
)
from sketchpipe.schemas.queries import ANSWER_TIMEOUT_S, MAX_TIMEOUT_S, parse_query

_LOOKUP_TIMEOUT_S = 6.0

_Via = Literal["http", "kafka"]


class Client:
    """Talks to one pipeline, connecting on first use. Use each client from one thread at a time.

    `config` is a settings file or a `Config`. Without it, the settings are found as the commands
    find them. The other arguments beat both the environment and the file.
    """

    def __init__(
        self,
        config: Config | str | Path | None = None,
        *,
        brokers: str | None = None,
        url: str | None = None,
        token: str | None = None,
        name: str | None = None,
    ) -> None:
        self._config = _settings(config, brokers=brokers, url=url, token=token, name=name)
        self._streams = dict(self._config.streams)
        self._outbox = Outbox(self._config)
        self._requester: Requester | None = None
        self._subscriptions: weakref.WeakSet[Subscription] = weakref.WeakSet()
        # Records that are still queued must outlive a client that nobody closed.
        weakref.finalize(self, self._outbox.close)

    @property
    def config(self) -> Config:
        return self._config

    @property
    def delivered(self) -> int:
        """How many of this client's rows and items Kafka has acknowledged."""
        return self._outbox.delivered

    def send_rows(
        self,
        stream: str,
        rows: ArrayLike,
        key: Text | None = None,
        *,
        timestamp: float | datetime | None = None,
        wait: bool = True,
    ) -> None:
        """Send one row or a matrix. If any of it is bad, raises RecordError and sends nothing.

        With `wait=False`, returns once the rows are queued; a later call raises any failure.
        """
        target = self._stream(stream, "rows")
        packed_key = _checks.check_key(key, self._config.limits)
        timestamp_ms = _checks.check_timestamp(timestamp)
        matrix = _checks.check_rows(rows, target.dim, self._config.limits)
        sender = self._outbox.sender(self._cluster, target)
        sender.send(pack_rows(matrix, sender.room(packed_key)), packed_key, timestamp_ms)
        if wait:
            sender.flush()

    def send_items(
        self,
        stream: str,
        items: Text | Iterable[Text],
        key: Text | None = None,
        *,
        weights: Weights | None = None,
        timestamp: float | datetime | None = None,
        wait: bool = True,
    ) -> None:
        """Send one item or many, each with weight 1 unless given. Otherwise like `send_rows`."""
        target = self._stream(stream, "items")
        packed_key = _checks.check_key(key, self._config.limits)
        timestamp_ms = _checks.check_timestamp(timestamp)
        texts = _checks.check_items(items, self._config.limits)
        values = _checks.check_weights(weights, len(texts))
        sender = self._outbox.sender(self._cluster, target)
        sender.send(pack_items(texts, values, sender.room(packed_key)), packed_key, timestamp_ms)
        if wait:
            sender.flush()

    def flush(self) -> None:
        """Wait until Kafka has acknowledged all that was sent, or raise."""
        self._outbox.flush()

    def streams(
        self, *, via: _Via = "http", timeout: float = ANSWER_TIMEOUT_S
    ) -> list[dict[str, Any]]:
        """Each stream's settings, counts and lag."""
        return list(self._ask(via, timeout, op="streams")["streams"])

    def keys(
        self,
        stream: str,
        prefix: str | None = None,
        *,
        via: _Via = "http",
        timeout: float = ANSWER_TIMEOUT_S,
    ) -> Iterator[str]:
        """The stream's keys, fetched a page at a time."""
        cursor = None
        while True:
            page = self._ask(via, timeout, op="keys", stream=stream, prefix=prefix, cursor=cursor)
            yield from page["keys"]
            if (cursor := page.get("cursor")) is None:
                return

    def summary(
        self,
        stream: str,
        key: Text | None = None,
        *,
        keys: Iterable[Text] = (),
        prefix: str | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        top: int = 10,
        items: Iterable[Text] = (),
        share: float | None = None,
        mode: Literal["no-false-negatives", "no-false-positives"] = "no-false-negatives",
        samples: bool = False,
        via: _Via = "http",
        timeout: float = ANSWER_TIMEOUT_S,
    ) -> dict[str, Any]:
        """Merge the keys that `key`, `keys` or `prefix` choose, or all, and summarize them.

        `since` and `until` choose windows. `items` are looked up, `share` asks for the heavy
        hitters above it, and `samples` for a sampling sketch's rows.
        """
        selection = _selection(stream, key, keys, prefix, since, until)
        extras = {"items": _texts(items), "share": share, "mode": mode, "samples": samples}
        return dict(self._ask(via, timeout, top=top, **selection, **extras))

    def sketch(
        self,
        stream: str,
        key: Text | None = None,
        *,
        keys: Iterable[Text] = (),
        prefix: str | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        via: _Via = "http",
        timeout: float = ANSWER_TIMEOUT_S,
    ) -> Sketch:
        """The merged sketch itself, chosen as for `summary`."""
        selection = _selection(stream, key, keys, prefix, since, until)
        return loads(self._ask(via, timeout, op="sketch", **selection))

    def subscribe(
        self,
        stream: str | None = None,
        *,
        from_beginning: bool = True,
        on_error: Callable[[RecordError], object] | None = None,
    ) -> Subscription:
        """Follow the snapshots of one stream, or of all.

        With `from_beginning=False`, what the topic holds is read before this returns, so that
        merged sketches are whole. `on_error` hears of unreadable snapshots; by default they are
        logged.
        """
        if stream is not None:
            self._stream(stream)  # A misspelt name would otherwise wait for ever.
        topic = own_topic(self._config, "snapshots")
        self._cluster.ensure([topic])
        reader = TopicReader(self._config, self._cluster, topic.name, from_beginning=True)
        subscription = Subscription(reader, stream, on_error)
        self._subscriptions.add(subscription)
        if not from_beginning:
            subscription.catch_up()
        return subscription

    def close(self) -> None:
        """Flush, and close the connections and subscriptions."""
        try:
            self._outbox.close()
        finally:
            for subscription in self._subscriptions:
                subscription.close()
            self._drop_requester()
            vars(self).pop("_cluster", None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @cached_property
    def _cluster(self) -> Cluster:
        return Cluster(self._config)

    @cached_property
    def _api(self) -> Api:
        return Api(self._config.url, self._config.token, self._config.limits.request_bytes)

    def _ask(self, via: str, timeout: float, **fields: Any) -> Any:
        if via not in ("http", "kafka"):
            raise QueryError(f"via must be 'http' or 'kafka', not {via!r:.40}")
        if not 0 < timeout <= MAX_TIMEOUT_S:
            raise QueryError(f"timeout must be above 0 and at most {MAX_TIMEOUT_S:,} seconds")
        query = parse_query(fields)
        try:
            msgspec.json.encode(query)
        except UnicodeEncodeError:
            raise QueryError("the stream and the prefix must be valid Unicode") from None
        if via == "http":
            return self._api.ask(query, timeout)
        if self._requester is not None and self._requester.sender.spent:
            self._drop_requester()
        if self._requester is None:
            self._requester = Requester(self._config, self._cluster)
        return self._requester.ask(query, timeout)

    def _drop_requester(self) -> None:
        requester, self._requester = self._requester, None
        if requester is not None:
            requester.close()

    def _stream(self, name: str, kind: str | None = None) -> StreamConfig:
        if name not in self._streams:
            self._streams[name] = self._look_up(name)
        stream = self._streams[name]
        if kind not in (None, stream.kind):
            raise RecordError(f"stream {name} holds {stream.kind}, not {kind}")
        return stream

    def _look_up(self, name: str) -> StreamConfig:
        try:
            served = {entry["name"]: entry for entry in self.streams(timeout=_LOOKUP_TIMEOUT_S)}
        except SketchpipeError as error:
            raise NotFoundError(
                f"no stream {quoted(name)} in the settings ({suggestion(name, self._streams)}); "
                f"for others, give the pipeline's file or its API: {error}"
            ) from None
        if name not in served:
            raise NotFoundError(f"no stream {quoted(name)}: {suggestion(name, served)}")
        entry = served[name]
        if entry["algorithm"] not in algorithms():
            raise ConfigError(f"stream {name} uses {entry['algorithm']}: upgrade this client")
        return StreamConfig(
            name=name, topic=entry["topic"], algorithm=entry["algorithm"], dim=entry.get("dim")
        )


def _settings(config: Config | str | Path | None, **given: Any) -> Config:
    if not isinstance(config, Config):
        return load_config(config, **given)
    given = {setting: value for setting, value in given.items() if value is not None}
    parse_config(given)
    changed = msgspec.structs.replace(config, **given)
    # Topics that were named after the pipeline follow its name, as they do from a file.
    streams = {
        name: msgspec.structs.replace(stream, topic=changed.topic(name))
        for name, stream in config.streams.items()
        if stream.topic == config.topic(name)
    }
    return msgspec.structs.replace(changed, streams=config.streams | streams)


def _selection(
    stream: str,
    key: Text | None,
    keys: Iterable[Text],
    prefix: str | None,
    since: Moment | None,
    until: Moment | None,
) -> dict[str, Any]:
    listed = [keys] if isinstance(keys, str | bytes) else list(keys)
    return {
        "stream": stream,
        "keys": [_checks.key_text(k) for k in (listed if key is None else [key, *listed])],
        "prefix": prefix,
        "since": moment_text(since),
        "until": moment_text(until),
    }


def _texts(items: Iterable[Text]) -> list[str]:
    return list(map(as_text, [items] if isinstance(items, str | bytes) else items))
