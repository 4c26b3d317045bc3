"""Sending the data, and collecting the pipeline's answers by each of its three routes."""

import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from sketchpipe.app._tools.demo.datasets import Data
from sketchpipe.app.client import Client, NotFoundError
from sketchpipe.operators import Sketch, merge_all

_ROUNDS = 8
_TIMEOUT_S = 40


class Answers(NamedTuple):
    """What came back for one stream."""

    merged: dict[str, Sketch | None]
    """All keys as one sketch, by route."""
    by_key: dict[str, Sketch | None]
    """As the subscriber holds them."""
    snapshots: int


def stream_through(
    client: Client, streams: Mapping[str, Data], watch: Callable[[], None]
) -> dict[str, Answers]:
    """`watch` is called while waiting, and raises if there is no point in it."""
    totals = {stream: sum(map(len, data.values())) for stream, data in streams.items()}
    snapshots = dict.fromkeys(streams, 0)
    counts: dict[str, dict[str, int]] = {stream: {} for stream in streams}
    with client.subscribe() as subscription:
        _send(client, streams)
        # Snapshots follow checkpoints, so once they cover everything, queries do too. If they
        # never do, the checks will say what is missing.
        deadline = time.monotonic() + _TIMEOUT_S
        while time.monotonic() < deadline and any(
            sum(counts[stream].values()) < total for stream, total in totals.items()
        ):
            watch()
            if (update := subscription.poll(0.2)) and update.sketch is not None:
                snapshots[update.stream] += 1
                counts[update.stream][update.key] = update.sketch.count
    answers = {}
    for stream, data in streams.items():
        by_key = {key: subscription.sketch(stream, key) for key in data}
        held = [sketch for sketch in by_key.values() if sketch is not None]
        merged = {"snapshots": merge_all(held) if held else None}
        try:
            merged["HTTP"] = client.sketch(stream)
            merged["query agent"] = client.sketch(stream, via="kafka")
        except NotFoundError:
            merged["HTTP"] = None
        answers[stream] = Answers(merged, by_key, snapshots[stream])
    return answers


def _send(client: Client, streams: Mapping[str, Data]) -> None:
    """A slice of every key in each round, so that keys interleave as they do in a live stream.

    On the in-process Kafka, the client holds back by itself until the worker has caught up.
    """
    for number in range(_ROUNDS):
        for stream, data in streams.items():
            for key, values in data.items():
                send = client.send_rows if values.ndim == 2 else client.send_items
                send(stream, np.array_split(values, _ROUNDS)[number], key, wait=False)
        client.flush()
