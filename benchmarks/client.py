"""Sending with a key and a time for each row, beside sending all under one key."""

import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.kafka import INPUT_PREFIX
from benchmarks.report import Report, rate
from benchmarks.stack import Stack
from sketchpipe.app.client import Client
from sketchpipe.schemas.config import parse_config

_ONE, _EACH, _LOOP = "one key and time", "a key and a time each", "pandas groupby, a call each"
_STREAMS = {"rows": {"window": "5m"}, "items": {"window": "5m", "algorithm": "space-saving"}}


def _compare(report: Report, client: Client, send: Callable[..., None], data: Any, by: Any) -> None:
    def loop() -> None:
        for (key, start), part in data.groupby([by["key"], by["at"].dt.floor("5min")]):
            send(part, key, timestamp=start, wait=False)
        client.flush()

    send(data[:1])  # Connects.
    before = client.delivered
    work = {
        _ONE: partial(send, data, "key"),
        _EACH: partial(send, data, by["key"], timestamp=by["at"]),
        _LOOP: loop,
    }
    contenders = {name: rate(len(data), each) for name, each in work.items()}
    rates = report.in_turns(contenders, "a processor second")
    if client.delivered - before != len(work) * report.runs * len(data):
        raise AssertionError("Kafka did not acknowledge all that was sent")
    report.at_least("of the rate under one key", rates[_EACH] / rates[_ONE], 0.5)
    report.at_least("times the loop", rates[_EACH] / rates[_LOOP], 1)


def client(report: Report, stack: Stack) -> None:
    count, random = stack.scaled(500_000), np.random.default_rng(0)
    by = pd.DataFrame(
        {
            "key": [f"tenant-{n}" for n in random.integers(100, size=count)],
            "at": pd.date_range(end=pd.Timestamp.now("UTC"), periods=count, freq="7ms"),
        }
    )
    rows = pd.DataFrame(random.standard_normal((count, 32)))
    items = pd.Series([f"/page/{n}" for n in random.zipf(1.2, count)])
    name = INPUT_PREFIX + uuid.uuid4().hex
    config = parse_config({"name": name, "brokers": stack.kafka.brokers, "streams": _STREAMS})
    with Client(config) as sender:
        report.section(f"The client: {count:,} rows of 32 over 100 keys and 5-minute windows")
        _compare(report, sender, partial(sender.send_rows, "rows"), rows, by)
        report.section(f"The client: {count:,} items over 100 keys and 5-minute windows")
        _compare(report, sender, partial(sender.send_items, "items"), items, by)
