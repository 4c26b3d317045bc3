"""20,000 devices that each send a row a second: what that costs, and how old answers get.

A record's age is the time from Kafka's acknowledgement to an HTTP answer that counts it. Each time
a partition's checkpoint moves, we ask for the record that has waited longest, so the worst age
seen is the worst of all records.
"""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from statistics import median
from threading import Event
from typing import Any, NamedTuple
from urllib.error import HTTPError

from benchmarks import figures, topics
from benchmarks.cost import Cost
from benchmarks.kafka import Kafka
from benchmarks.report import Report
from benchmarks.run import RedisUse, Run
from benchmarks.stack import BASELINE, OURS, Stack
from benchmarks.topics import PARTITIONS

_DEVICES = 20_000
_SECONDS = 150  # Long enough for every device's tail to be folded.
_SENDS_A_SECOND = 20
_SEND_SIZE = _DEVICES // _SENDS_A_SECOND
_LOOK_S = 0.02
_ASK_S = 0.25
_CATCH_UP_S = 300


class _Outcome(NamedTuple):
    cost: Cost
    redis: RedisUse
    nbytes: int
    offered: float
    """Rows a second that Kafka took."""
    ages_s: list[float]
    stated_ages_s: list[float]
    snapshot_delay_s: float | None


class _Sender:
    def __init__(self, kafka: Kafka, seconds: int) -> None:
        self.messages = seconds * _DEVICES
        self.feed = topics.sensors(_DEVICES, self.messages)
        self.acknowledged: list[float] = []
        """When each send was."""
        self.nbytes = 0
        self.stop = Event()
        self._kafka = kafka

    def send(self, topic: str) -> float:
        """Returns the rows a second that it kept up."""
        records, started = iter(self.feed.records), time.monotonic()
        for number in range(1, self.messages // _SEND_SIZE + 1):
            self.nbytes += self._kafka.send(topic, islice(records, _SEND_SIZE))[1]
            self.acknowledged.append(time.monotonic())
            if self.stop.wait(started + number / _SENDS_A_SECOND - time.monotonic()):
                break
        return self.messages / (time.monotonic() - started)


def _answer(run: Run, device: int) -> dict[str, Any] | None:
    try:
        return run.summary(f"key=key-{device}&top=1")
    except HTTPError as error:
        if error.code != 404:
            raise
        return None


def _watch(run: Run, messages: int, sending: Future[float]) -> tuple[dict[int, float], list[float]]:
    """When the longest waiting records were first in an answer, and the ages that answers gave."""
    answered, stated = {}, []
    waiting, ask_at = [0] * PARTITIONS, 0.0
    deadline = time.monotonic() + messages / _DEVICES + _CATCH_UP_S
    while sum(waiting) < messages:
        if sending.done():
            sending.result()  # Raises what the sender raised.
        if time.monotonic() > deadline or not run.workers[0].running:
            raise run.workers[0].failure("did not keep up")
        for partition, offset in enumerate(run.heads("offset")):
            if offset > waiting[partition]:
                record = waiting[partition] * PARTITIONS + partition
                earlier_rows, device = divmod(record, _DEVICES)
                if (answer := _answer(run, device)) and answer["count"] > earlier_rows:
                    answered[record], waiting[partition] = time.monotonic(), offset
        # The stated age is highest just before a checkpoint, so it is also asked for by the clock.
        if time.monotonic() > ask_at:
            ask_at = time.monotonic() + _ASK_S
            if answer := _answer(run, 0):
                stated.append(answer["age_seconds"])
        time.sleep(_LOOK_S)
    return answered, stated


def _measure(stack: Stack, version: str, seconds: int) -> _Outcome:
    sender = _Sender(stack.kafka, seconds)
    empty = stack.kafka.fill(sender.feed._replace(records=()))
    topic = empty._replace(messages=sender.messages, values=sender.messages)
    with stack.pipeline(topic, version) as run, ThreadPoolExecutor(1) as threads:
        run.workers[0].wait_ready()
        sending = threads.submit(sender.send, topic.name)
        try:
            answered, stated = _watch(run, topic.messages, sending)
        except BaseException:
            sender.stop.set()
            raise
        drained, offered = run.drain(), sending.result()
        delay_s = None
        if version == OURS:
            delay_s = run.metric("sketchpipe_snapshot_delay_seconds") / PARTITIONS
    ages = [at - sender.acknowledged[record // _SEND_SIZE] for record, at in answered.items()]
    return _Outcome(drained.cost, drained.redis, sender.nbytes, offered, ages, stated, delay_s)


def steady(report: Report, stack: Stack) -> None:
    seconds = max(5, stack.scaled(_SECONDS))
    report.section(f"{_DEVICES:,} devices at a row a second each, once for {seconds} s")
    outcomes = {version: _measure(stack, version, seconds) for version in stack.versions}
    for version, outcome in outcomes.items():
        figures.cost(report, version, [outcome.cost])
        figures.redis(report, [outcome.redis], outcome.nbytes)
        for what, ages in (("measured", outcome.ages_s), ("stated", outcome.stated_ages_s)):
            text = f"{median(ages):.2f} s, {max(ages):.2f} s, of {len(ages):,}"
            report.note(f"  {what} age: median, worst", text)

    ours = outcomes[OURS]
    report.note(
        "delay of snapshots at the end, mean of the partitions", f"{ours.snapshot_delay_s:.0f} s"
    )
    report.at_least("share of the intended rate that was sent", ours.offered / _DEVICES, 0.99)
    # Over the time of sending alone, so that a worker gains nothing by finishing late.
    report.at_most("share of a core", ours.cost.cpu_s / seconds, 0.75)
    report.at_most("worst measured age, s", max(ours.ages_s), 3)
    report.at_most("worst stated age, s", max(ours.stated_ages_s), 3)
    figures.judge_redis_bytes(report, "", [ours.redis], ours.nbytes)
    if BASELINE in outcomes:
        figures.judge_against_baseline(report, {v: o.cost.rate for v, o in outcomes.items()})
