"""`sketchpipe dead-letters`: show the records that were not counted, and why."""

import base64
import contextlib
from collections.abc import Iterator
from itertools import islice
from typing import Any

import click
from confluent_kafka import Message

from sketchpipe.app._cli.options import json_option, with_config
from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._kafka.reader import TopicReader
from sketchpipe.app._tools.terminal import notice, print_json, printable
from sketchpipe.operators import as_text
from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import NotFoundError

_PREFIX = "__connect.errors."
_SHOWN_BYTES = 200
_REMEMBERED = 1_000_000


@click.command()
@click.option("--stream", metavar="STREAM", help="Only this stream's.")
@click.option("--limit", type=click.IntRange(1), metavar="N", help="Stop after N.")
@click.option("--follow", "-f", is_flag=True, help="Go on waiting for more.")
@json_option
@with_config("brokers")
def command(
    config: Config, stream: str | None, limit: int | None, follow: bool, as_json: bool
) -> None:
    """List dead letters, oldest first, each with its origin and its reason.

    With --json, a line each, with the whole value in base64.
    """
    if stream is not None:
        config.stream(stream)
    cluster, topic = Cluster(config), config.topic("dead-letters")
    if not cluster.partitions(topic):
        raise NotFoundError(f"there is no topic {topic}: no worker of {config.name} has run here")
    reader = TopicReader(config, cluster, topic, from_beginning=True)
    shown = 0
    with contextlib.suppress(KeyboardInterrupt), contextlib.closing(reader):
        for letter, value in islice(_letters(reader, stream, follow), limit):
            shown += 1
            if as_json:
                print_json(letter | {"value_base64": base64.b64encode(value).decode()})
            else:
                click.echo("\n".join(map(printable, _lines(letter, value))))
    if not shown:
        notice("No dead letters.")


def _letters(
    reader: TopicReader, stream: str | None, follow: bool
) -> Iterator[tuple[dict[str, Any], bytes]]:
    seen: set[int] = set()
    for message in _messages(reader, follow):
        letter, value = _describe(message), message.value() or b""
        # A replay after a crash sends a dead letter again.
        identity = hash((*letter.values(), value))
        if stream in (None, letter["stream"]) and identity not in seen:
            if len(seen) >= _REMEMBERED:
                seen.clear()
            seen.add(identity)
            yield letter, value


def _messages(reader: TopicReader, follow: bool) -> Iterator[Message]:
    yield from reader.drain()
    while follow:
        if (message := reader.poll(0.5)) is not None:
            yield message


def _describe(message: Message) -> dict[str, Any]:
    # The last of a repeated header is ours: the record's own come first.
    headers: dict[str, Any] = dict(message.headers() or ())

    def header(name: str) -> str:
        return as_text(headers.get(_PREFIX + name) or b"")

    def whole(name: str) -> int | None:
        return int(header(name)) if header(name).isdecimal() else None

    key = message.key()
    return {
        "stream": header("connector.name"),
        "topic": header("topic"),
        "partition": whole("partition"),
        "offset": whole("offset"),
        "key": None if key is None else as_text(key),
        "reason": header("exception.message"),
    }


def _lines(letter: dict[str, Any], value: bytes) -> list[str]:
    key = "no key" if letter["key"] is None else f"key {quoted(letter['key'])}"
    start = value[:_SHOWN_BYTES].decode(errors="backslashreplace")
    rest = f"… ({len(value):,} bytes)" if len(value) > _SHOWN_BYTES else ""
    return [
        f"{letter['stream']}: partition {letter['partition']}, offset {letter['offset']}, {key}",
        f"  reason: {letter['reason']}",
        f"  value:  {start}{rest}",
    ]
