"""The lines that the worker's benchmarks have in common. Each figure is a median of the runs."""

from collections.abc import Mapping, Sequence
from statistics import median

from benchmarks.cost import Cost
from benchmarks.kafka import Topic
from benchmarks.report import Report
from benchmarks.run import Drained, RedisUse
from benchmarks.stack import BASELINE, OURS

_REDIS_BYTES_MAX = 1.5


def describe(report: Report, what: str, topic: Topic) -> None:
    report.note(what, f"{topic.messages:,} records of {topic.nbytes / topic.messages:,.0f} bytes")


def cost(report: Report, name: str, costs: Sequence[Cost]) -> float:
    """Prints them all, and returns the rate."""
    rate = report.median(name, [each.rate for each in costs], "a processor second")
    _, cpu_s, wall_s, peak_rss = map(median, zip(*costs, strict=True))
    report.note(
        "  processor, wall, peak memory", f"{cpu_s:.1f} s, {wall_s:.1f} s, {peak_rss / 1e6:,.0f} MB"
    )
    return rate


def redis(report: Report, uses: Sequence[RedisUse], nbytes: int) -> None:
    cpu_s, memory = median(use.cpu_s for use in uses), median(use.memory for use in uses)
    report.note("  Redis: processor, memory", f"{cpu_s:.1f} s, {memory / 1e6:,.0f} MB")
    text = f"{median(use.received for use in uses) / nbytes:.3f} sent to it"
    if filed := [use.filed for use in uses if use.filed is not None]:
        text += f", {median(filed) / nbytes:.3f} to its append-only file"
    report.note("  Redis: bytes per input byte", text)


def worker(report: Report, name: str, runs: Sequence[Drained], topic: Topic) -> float:
    """Prints them all, and returns the rate to the last checkpoint."""
    rate = cost(report, name, [run.cost for run in runs])
    redis(report, [run.redis for run in runs], topic.nbytes)
    return rate


def judge_redis_bytes(report: Report, what: str, uses: Sequence[RedisUse], nbytes: int) -> None:
    ratio = median(use.received for use in uses) / nbytes
    report.at_most(f"bytes sent to Redis per input byte{what}", ratio, _REDIS_BYTES_MAX)


def judge_against_baseline(report: Report, rates: Mapping[str, float], unit: str = "") -> None:
    """Each of the baseline's rates beside ours of the same name."""
    for name, rate in rates.items():
        if name.startswith(BASELINE):
            what = name.removeprefix(BASELINE)
            report.at_least(f"times the baseline{what}{unit}", rates[OURS + what] / rate, 1)
