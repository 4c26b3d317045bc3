"""What a monitor costs the worker on the web log."""

import json
import time
from typing import NamedTuple

import numpy as np

from benchmarks import figures, topics
from benchmarks.cost import Cost
from benchmarks.report import Report
from benchmarks.run import Run
from benchmarks.stack import OURS, Stack
from sketchpipe.schemas._text import epoch_ms

_TIMEOUT_S = 600
_PLAIN, _MONITORED = "without a monitor", "with a monitor"


class _Judged(NamedTuple):
    ingest: Cost
    total: Cost
    redis_cpu_s: float
    redis_bytes: int


def cost(report: Report, stack: Stack) -> None:
    report.section("Monitor: the web log's 2,000 tenants")
    plain = stack.kafka.fill(topics.web_log(stack.scale))
    monitored = plain._replace(settings={**plain.settings, "monitor.baseline": "24h"})
    figures.describe(report, "the topic", plain)
    results = report.take_turns(
        {
            _PLAIN: stack.drains(plain, drain=_to_rest)[OURS],
            _MONITORED: stack.drains(monitored, drain=_to_rest)[OURS],
        }
    )
    rates, totals = {}, {}
    for name, runs in results.items():
        rates[name] = figures.cost(report, f"ingest, {name}", [run.ingest for run in runs])
        totals[name] = figures.cost(report, f"all work, {name}", [run.total for run in runs])
        cpu_s, nbytes = np.median([run[2:] for run in runs], axis=0)
        report.note("  Redis: processor, memory", f"{cpu_s:.1f} s, {nbytes / 1e6:,.0f} MB")
    report.at_least("share of the ingest rate kept", rates[_MONITORED] / rates[_PLAIN], 0.75)
    times = totals[_PLAIN] / totals[_MONITORED]
    report.note("processor time until all is judged and sent", f"{times:.2f} times that without")


def _to_rest(run: Run) -> _Judged:
    """All the work includes snapshots and folds, which go on while windows are judged."""
    ingest, deadline = run.drain().cost, time.monotonic() + _TIMEOUT_S
    while "monitor.baseline" in run.topic.settings and not _is_judged(run):
        if time.monotonic() > deadline:
            raise run.workers[0].failure("did not judge every window")
        time.sleep(0.5)
    rested = run.drain_to_rest()
    return _Judged(ingest, rested.cost, rested.redis.cpu_s, rested.redis.memory)


def _is_judged(run: Run) -> bool:
    """Up to the last window, which stays open."""
    judged = json.loads(run.get("/v1/streams/s/changes?limit=1"))["judged_until"]
    (stream,) = json.loads(run.get("/v1/streams"))["streams"]
    latest_ms, window_ms = epoch_ms(stream["stream_time"]), round(1000 * stream["window"])
    return bool(judged) and latest_ms - epoch_ms(judged) < 1.1 * window_ms
