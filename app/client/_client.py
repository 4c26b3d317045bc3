"""The client's public methods. Each part of the work is done by a module beside it."""

import contextlib
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import msgspec

from sketchpipe.app._kafka.cluster import Cluster, own_topic
from sketchpipe.app._kafka.reader import TopicReader
from sketchpipe.app._settings import load_config
from sketchpipe.app.client import _checks, _forks
from sketchpipe.app.client._checks import Rows, Text, Weights
from sketchpipe.app.client._frames import take_columns
from sketchpipe.app.client._groups import Keys, Times, group
from sketchpipe.app.client._http import Api
from sketchpipe.app.client._outbox import Outbox
from sketchpipe.app.client._packing import pack_items, pack_rows
from sketchpipe.app.client._questions import Questions
from sketchpipe.app.client._requests import Requester
from sketchpipe.app.client._site import Site
from sketchpipe.app.client._subscription import Subscription
from sketchpipe.operators import algorithms
from sketchpipe.schemas._records import tracked_refusal
from sketchpipe.schemas._text import quoted, suggestion
from sketchpipe.schemas.config import Config, StreamConfig, parse_config
from sketchpipe.schemas.errors import (
    ConfigError,
    NotFoundError,
    QueryError,
    RecordError,
    SketchpipeError,
)
from sketchpipe.schemas.queries import MAX_TIMEOUT_S, parse_query

_LOOKUP_TIMEOUT_S = 6.0


class Client(Questions):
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
        self._requester_lock = threading.Lock()
        self._subscriptions: weakref.WeakSet[Subscription] = weakref.WeakSet()
        self._sites: weakref.WeakSet[Site] = weakref.WeakSet()
        # Records that are still queued must outlive a client that nobody closed.
        weakref.finalize(self, self._outbox.close)
        _forks.watch(self)

    @property
    def config(self) -> Config:
        return self._config

    @property
    def delivered(self) -> int:
        """How many of this client's rows and items Kafka has acknowledged."""
        return self._outbox.delivered

    def stream(self, name: str) -> StreamConfig:
        """A stream's settings: from the client's own, or else as the API lists them."""
        if name not in self._streams:
            self._streams[name] = self._look_up(name)
        return self._streams[name]

    def send_rows(
        self,
        stream: str,
        rows: Rows,
        key: Keys | None = None,
        *,
        timestamp: Times | None = None,
        key_column: Hashable | None = None,
        time_column: Hashable | None = None,
        wait: bool = True,
    ) -> None:
        """Send one row, a dense or sparse matrix, or a frame: all of it, or on a RecordError none.

        `key` and `timestamp` are one for all rows, or one for each. `key_column` and `time_column`
        take them from the frame instead. With `wait=False`, returns once the rows are queued; a
        later call raises any failure.
        """
        target, limits = self._stream(stream, "rows"), self._config.limits
        rest, (key, timestamp) = take_columns(
            rows, key_column=(key_column, key), time_column=(time_column, timestamp)
        )
        matrix = _checks.check_rows(
            rows if target.columns else rest, target.dim, limits, target.columns
        )
        groups = group(matrix.shape[0], key, timestamp, target.window_ms, limits)
        sender = self._outbox.sender(self._cluster, target)
        sender.send(pack_rows(matrix, groups, sender.room(groups.longest_key)))
        if wait:
            sender.flush()

    def send_items(
        self,
        stream: str,
        items: Text | Iterable[Text],
        key: Keys | None = None,
        *,
        weights: Weights | None = None,
        timestamp: Times | None = None,
        item_column: Hashable | None = None,
        weight_column: Hashable | None = None,
        key_column: Hashable | None = None,
        time_column: Hashable | None = None,
        wait: bool = True,
    ) -> None:
        """Send one item or many, each with weight 1 unless given. Otherwise like `send_rows`."""
        target, limits = self._stream(stream, "items"), self._config.limits
        _, (column, weights, key, timestamp) = take_columns(
            items,
            item_column=(item_column, None),
            weight_column=(weight_column, weights),
            key_column=(key_column, key),
            time_column=(time_column, timestamp),
        )
        texts = _checks.check_items(items if column is None else column, limits)
        values = _checks.check_weights(weights, len(texts))
        groups = group(len(texts), key, timestamp, target.window_ms, limits)
        sender = self._outbox.sender(self._cluster, target)
        packed = pack_items(texts, values, groups, sender.room(groups.longest_key))
        del texts  # Otherwise each garbage collection during the send walks through them all.
        sender.send(packed)
        if wait:
            sender.flush()

    def site(self, stream: str, key: Text | None = None, *, quiet: float | None = 10.0) -> Site:
        """A new site of a tracked stream. It flushes after `quiet` seconds without an update."""
        site = Site(self._config, self.stream(stream), key, quiet)
        self._sites.add(site)
        return site

    def flush(self) -> None:
        """Wait until Kafka has acknowledged all that was sent, or raise."""
        self._outbox.flush()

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
            self.stream(stream)  # A misspelt name would otherwise wait for ever.
        topic = own_topic(self._config, "snapshots")
        self._cluster.ensure([topic])
        reader = TopicReader(self._config, self._cluster, topic.name, from_beginning=True)
        subscription = Subscription(reader, stream, on_error)
        self._subscriptions.add(subscription)
        if not from_beginning:
            subscription.catch_up()
        return subscription

    def close(self) -> None:
        """Flush, and close the connections, sites and subscriptions."""
        try:
            with contextlib.ExitStack() as closing:
                closing.callback(self._outbox.close)
                while self._sites:
                    closing.callback(self._sites.pop().close)
        finally:
            for subscription in self._subscriptions:
                subscription.close()
            with self._requester_lock:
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
        # The asyncio client asks from several threads, and one reader takes all replies.
        with self._requester_lock:
            if self._requester is not None and self._requester.sender.closed:
                self._drop_requester()
            if self._requester is None:
                self._requester = Requester(self._config, self._cluster)
            return self._requester.ask(query, timeout)

    def _after_fork(self) -> None:
        _forks.abandon((vars(self).pop("_cluster", None), self._requester))
        self._requester, self._requester_lock = None, threading.Lock()

    def _drop_requester(self) -> None:
        requester, self._requester = self._requester, None
        if requester is not None:
            requester.close()

    def _stream(self, name: str, kind: str | None = None) -> StreamConfig:
        stream = self.stream(name)
        if stream.protocol:
            raise tracked_refusal(name)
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
        listed = entry.get("settings", {}) | entry
        known = {
            field: listed[field] for field in StreamConfig.__struct_fields__ if field in listed
        }
        known.pop("partitions", None)  # In the API's answer it lists their offsets.
        return StreamConfig(**known, row_field=tuple(entry.get("columns") or ()) or None)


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
