"""Queries over many keys and long times, and what they cost the counting."""

import base64
import contextlib
import json
import statistics
import threading
import time
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from functools import partial
from urllib.error import HTTPError

import numpy as np

from benchmarks import topics
from benchmarks.kafka import Topic
from benchmarks.report import Report
from benchmarks.run import Run
from benchmarks.stack import BASELINE, OURS, Stack
from benchmarks.topics import PARTITIONS, Feed, Record

_REPEATS = 7
_DASHBOARDS, _REFRESH_S = 3, 2
_MONTH_TENANTS, _MONTH_ROWS_AN_HOUR = 50, 8
_MONTH_START_S = 1_740_960_000


def all_keys(report: Report, stack: Stack) -> None:
    devices, messages = stack.scaled(100_000), stack.scaled(1_000_000)
    # Each has a prefix and a list. The embeddings' prefix matches every key, so totals answer it.
    feeds = {
        "the web log": (
            partial(topics.web_log, stack.scale),
            "tenant-00",
            [f"tenant-{number:04d}" for number in range(0, 2000, 10)],
        ),
        "100,000 devices": (
            partial(topics.sensors, devices, messages),
            "key-1",
            # An odd step, so that the keys are on every partition.
            [f"key-{19 * number}" for number in range(devices // 20)],
        ),
        "the embeddings": (
            partial(topics.embeddings, stack.scale),
            "tenant-",
            [f"tenant-{number}" for number in range(5)],
        ),
    }
    for what, (feed, prefix, keys) in feeds.items():
        report.section(f"Queries on {what}, once the worker rests: medians of up to {_REPEATS}")
        listed = "&".join(f"key={key}" for key in keys)
        choices = {
            f"the prefix {prefix}": f"prefix={prefix}",
            f"a list of {len(keys):,} keys": listed,
        }
        topic = stack.kafka.fill(feed())
        with contextlib.ExitStack() as exits:
            runs = {}
            for version in stack.versions:
                run = runs[version] = exits.enter_context(stack.pipeline(topic, version))
                (run.drain_to_rest if version == OURS else run.drain_to_snapshots)()
                if (found := run.summary(listed)["keys"]) != len(keys) and stack.scale == 1:
                    raise AssertionError(f"the list matches {found} of {len(keys)} keys")
            for choice, parameters in choices.items():
                _beside_baseline(report, runs, choice, f"summary?{parameters}")
            _all_beside_busiest(report, runs[OURS])
        if what == "100,000 devices":
            _beside_dashboards(report, stack, topic)


def _beside_baseline(report: Report, runs: dict[str, Run], choice: str, path: str) -> None:
    """The requests take turns, since the machine's speed changes from minute to minute."""
    turns = [[_ms(run, path, 1) for run in runs.values()] for _ in range(_REPEATS)]
    ms = {
        version: report.median(f"{version}: {choice}", samples, "ms")
        for version, samples in zip(runs, zip(*turns, strict=True), strict=True)
    }
    if BASELINE in ms:
        report.at_least(f"{choice}: times the baseline", ms[BASELINE] / ms[OURS], 3)


def _all_beside_busiest(report: Report, run: Run) -> None:
    whole = run.summary("")
    if whole["count"] != run.topic.values:
        raise AssertionError(f"all keys hold {whole['count']} of {run.topic.values}")
    busiest, other = json.loads(run.get("/v1/streams/s/keys?order=count&limit=2"))["keys"]
    routes = {"summary": "", "sketch": "", "drift": f"baseline_key={other}"}
    rankings = {"the busiest keys": ""}
    if "since" in whole:
        first, last = (datetime.fromisoformat(whole[end]).timestamp() for end in ("since", "until"))
        middle = f"since={round((first + last) / 2)}"
        routes |= {"drift": middle, "timeline": ""}
        rankings["the same in the later half"] = middle
    for route, more in routes.items():
        one, every = (_ms(run, f"{route}?{more}{key}") for key in (f"&key={busiest}", ""))
        report.note(f"{route}: the busiest key, all keys", f"{one:,.1f} ms, {every:,.1f} ms")
        report.at_most(f"{route}: all over the busiest", every / one, 5)
    for what, more in rankings.items():
        report.at_most(f"{what}, ms", _ms(run, f"keys?order=count&{more}", 3), 1000)


def _ms(run: Run, path: str, repeats: int = _REPEATS) -> float:
    def once() -> float:
        started = time.perf_counter()
        run.get(f"/v1/streams/s/{path}")
        return 1000 * (time.perf_counter() - started)

    return statistics.median(once() for _ in range(repeats))


def _beside_dashboards(report: Report, stack: Stack, topic: Topic) -> None:
    """By the wall clock, as the queries share the worker's process."""
    longer = stack.kafka.fill(topics.sensors(stack.scaled(100_000), 3 * topic.messages))

    statuses: list[int] = []

    def rate(dashboards: int) -> float:
        with stack.pipeline(longer) as run:
            ended = threading.Event()
            view_once = partial(_view, run, ended, statuses)
            views = [threading.Thread(target=view_once) for _ in range(dashboards)]
            for view in views:
                view.start()
            try:
                return run.drain().wall_rate
            finally:
                ended.set()
                for view in views:
                    view.join()

    contenders = {"alone": partial(rate, 0), "with three dashboards": partial(rate, _DASHBOARDS)}
    alone, watched = report.in_turns(contenders, "records/s").values()
    report.at_least("the share of the rate that ingest keeps", watched / alone, 0.8)
    report.note("the dashboards' requests, by status", str(dict(Counter(statuses))))
    if not 2 * statuses.count(200) > len(statuses) - statuses.count(404):
        raise AssertionError("most of the dashboards' requests failed")


def _view(run: Run, ended: threading.Event, statuses: list[int]) -> None:
    """The dashboard's requests, and the ranking of all keys besides."""
    while not ended.is_set():
        for path in ("", "/s/keys", "/s/summary", "/s/keys?order=count"):
            try:
                run.get(f"/v1/streams{path}")
                statuses.append(200)
            except HTTPError as error:
                statuses.append(error.code)
        ended.wait(_REFRESH_S)


def coarsening(report: Report, stack: Stack) -> None:
    report.section('The day of embeddings with coarsen = { "1h" = "1h" }')
    feed = topics.embeddings(stack.scale)
    day = stack.kafka.fill(feed._replace(settings=feed.settings | {"coarsen.1h": "1h"}))
    with stack.pipeline(day) as run:
        report.at_most("Redis memory, MB", run.drain_to_rest().redis.memory / 1e6, 150)

    report.section(f"30 days of {_MONTH_TENANTS} tenants: 5 minutes, then hours, then days")
    settings = {
        "row_field": "row",
        "time_field": "time",
        "window": "5m",
        "center": True,
        "retention": "31d",
    }
    settings |= {"coarsen.1h": "1h", "coarsen.1d": "1d"}
    month = stack.kafka.fill(Feed(_month(stack.scaled(30)), settings))
    with stack.pipeline(month) as run:
        memory = run.drain_to_rest().redis.memory
        report.note(f"Redis memory for {month.values:,} rows of 768", f"{memory / 1e6:,.0f} MB")
        if (count := run.summary("key=tenant-0")["count"]) != month.values // _MONTH_TENANTS:
            raise AssertionError(f"a tenant holds {count} rows")
        report.at_most("one key's month, ms", _ms(run, "summary?key=tenant-0"), 1000)
        report.note("all keys' month", f"{_ms(run, 'summary', 3):,.0f} ms")


def _month(days: int) -> Iterator[Record]:
    """Enough rows to fill each day's sketch, and few enough to be quick."""
    size = days * 24 * _MONTH_ROWS_AN_HOUR * _MONTH_TENANTS
    times = np.linspace(_MONTH_START_S, _MONTH_START_S + days * 86_400, size, endpoint=False)
    pool = [base64.b64encode(row.astype("<f4")).decode() for row in topics._unit_vectors(5003)]
    for number, at in enumerate(times.astype(int).tolist()):
        tenant, value = number % _MONTH_TENANTS, {"time": at, "row": pool[number % len(pool)]}
        yield json.dumps(value).encode(), b"tenant-%d" % tenant, tenant % PARTITIONS
