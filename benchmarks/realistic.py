"""The worker on topics as users have them, beside the strongest peers, per processor second."""

import math
from functools import partial

import numpy as np

from benchmarks import figures, topics
from benchmarks.kafka import Topic
from benchmarks.peers import jvm
from benchmarks.peers.decoding import DecodingLoop
from benchmarks.report import Report
from benchmarks.run import Drained, Run
from benchmarks.stack import OURS, Stack

_JAVA, _STREAMS, _LOOP = "bare Java consumer", "Kafka Streams", "decoding loop"
_AVRO, _SNAPSHOTS = ", Avro", ", to the last snapshot"
_PROTOBUF, _FILTERED, _BASE64 = ", Protobuf", ", filtered, key of two fields", ", base64"
_COLD, _RESTED = ", with its compiling", ", with all snapshots and folds"
_ROWS_A_DEVICE = 5
_SAMPLED_DEVICES = 200


def web_log(report: Report, stack: Stack) -> None:
    report.section("Web log: 2,000 tenants, 5-minute windows, no Kafka key")
    text = stack.kafka.fill(topics.web_log(stack.scale))
    avro = stack.kafka.fill(topics.web_log_avro(stack.scale))
    protobuf = stack.kafka.fill(topics.web_log_protobuf(stack.scale, stack.folder))
    settings, passing = topics.web_log_filter(stack.scale)
    filtered = text._replace(settings=settings, values=passing)
    figures.describe(report, "as JSON", text)
    figures.describe(report, "as Avro", avro)
    figures.describe(report, "as Protobuf", protobuf)
    report.note("the filter passes", f"{passing / text.messages:.0%}")
    results = report.take_turns(
        {
            **stack.drains(text, drain=Run.drain_to_snapshots),
            **stack.drains(avro, _AVRO),
            # Without the baseline, which may not have these settings.
            OURS + _PROTOBUF: stack.drains(protobuf)[OURS],
            OURS + _FILTERED: stack.drains(filtered)[OURS],
            _JAVA: partial(stack.passes, jvm.BARE_CONSUMER, text),
            _STREAMS: partial(stack.passes, jvm.KAFKA_STREAMS, text),
        }
    )
    rates = {}
    for name in stack.versions:
        runs, late = results[name], name + _SNAPSHOTS
        rates[name] = figures.cost(report, name, [run.cost for run in runs])
        rates[late] = figures.cost(report, late, [run.snapshot_cost for run in runs])
        figures.redis(report, [run.redis for run in runs], text.nbytes)
        rates[name + _AVRO] = figures.worker(report, name + _AVRO, results[name + _AVRO], avro)
    name = OURS + _PROTOBUF
    rates[name] = figures.worker(report, name, results[name], protobuf)
    # By the records that were read, whether they passed or not.
    costs = [run.cost._replace(values=text.messages) for run in results[OURS + _FILTERED]]
    rates[OURS + _FILTERED] = figures.cost(report, OURS + _FILTERED, costs)
    for name in (_JAVA, _STREAMS):
        for what, costs in zip((name + _COLD, name), zip(*results[name], strict=True), strict=True):
            rates[what] = report.median(what, [cost.rate for cost in costs], "a processor second")
        report.note(f"times {name}{_COLD}", f"{rates[OURS] / rates[name + _COLD]:.2f}")

    report.at_least(f"times the {_JAVA}", rates[OURS] / rates[_JAVA], 0.75)
    report.at_least(f"times {_STREAMS}", rates[OURS] / rates[_STREAMS], 6)
    report.at_least(f"times the {_JAVA}{_SNAPSHOTS}", rates[OURS + _SNAPSHOTS] / rates[_JAVA], 0.4)
    report.at_least("Avro over JSON", rates[OURS + _AVRO] / rates[OURS], 0.5)
    report.at_least("Protobuf over JSON", rates[OURS + _PROTOBUF] / rates[OURS], 0.5)
    report.at_least(f"{_FILTERED[2:]} over plain", rates[OURS + _FILTERED] / rates[OURS], 0.7)
    for what, topic in (("", text), (_AVRO, avro)):
        uses = [run.redis for run in results[OURS + what]]
        figures.judge_redis_bytes(report, what, uses, topic.nbytes)
    figures.judge_against_baseline(report, rates)


def _fill_sensors(stack: Stack, devices: int, messages: int) -> tuple[str, Topic]:
    return f", {devices:,} devices", stack.kafka.fill(topics.sensors(devices, messages))


def sensors(report: Report, stack: Stack) -> None:
    report.section("Sensors: 12 numeric fields, devices in turn")
    messages = stack.scaled(1_000_000)
    filled = dict(_fill_sensors(stack, n, messages) for n in (16, stack.scaled(100_000)))
    contenders = {}
    for what, topic in filled.items():
        contenders |= stack.drains(topic, what)
        contenders[_LOOP + what] = partial(stack.whole_job, DecodingLoop("sensors"), topic)
    results = report.take_turns(contenders)

    rates = {}
    for (what, topic), target in zip(filled.items(), (0.5, 0.3), strict=True):
        figures.describe(report, what.removeprefix(", "), topic)
        for name in (version + what for version in stack.versions):
            rates[name] = figures.worker(report, name, results[name], topic)
        loop = figures.cost(report, _LOOP + what, results[_LOOP + what])
        report.at_least(f"times the {_LOOP}{what}", rates[OURS + what] / loop, target)
    many, topic = filled.popitem()
    use = _until_rest(report, stack, topic, many).redis
    figures.judge_redis_bytes(report, many, [use], topic.nbytes)
    figures.judge_against_baseline(report, rates)


def million_devices(report: Report, stack: Stack) -> None:
    """Once, since it takes minutes, and without the baseline, which would take most of an hour."""
    report.section("Sensors: a million devices, in one run")
    devices = stack.scaled(1_000_000)
    many, fewer = _fill_sensors(stack, stack.scaled(100_000), devices)
    most, topic = _fill_sensors(stack, devices, _ROWS_A_DEVICE * devices)
    usual = figures.worker(report, OURS + many, [stack.drains(fewer)[OURS]()], fewer)
    with stack.pipeline(topic) as run:
        rate = figures.worker(report, OURS + most, [_drain_and_sample(run)], topic)
        report.at_least(f"{most[2:]} over {many[2:]}", rate / usual, 0.5)
        rested = run.drain_to_rest()
    figures.worker(report, OURS + most + _RESTED, [rested], topic)
    report.at_most("peak memory in MB", rested.cost.peak_rss / 1e6, 1000)
    figures.judge_redis_bytes(report, most, [rested.redis], topic.nbytes)


def _until_rest(report: Report, stack: Stack, topic: Topic, what: str = "") -> Drained:
    """One more run, with all the work that a backlog puts off."""
    drained = stack.drains(topic, drain=Run.drain_to_rest)[OURS]()
    figures.worker(report, OURS + what + _RESTED, [drained], topic)
    return drained


def _drain_and_sample(run: Run) -> Drained:
    """Afterwards, some devices' answers must be those of their own rows."""
    drained, pool = run.drain(), topics.sensor_rows()
    devices = run.topic.messages // _ROWS_A_DEVICE
    for device in np.linspace(0, devices - 1, _SAMPLED_DEVICES, dtype=int):
        rows = pool[np.arange(device, run.topic.messages, devices) % len(pool)]
        answer = run.summary(f"key=key-{device}")
        # So few rows fit in the sketch, so its spectrum is exact too.
        top = np.linalg.norm(rows - rows.mean(axis=0), 2)
        if not (
            answer["count"] == len(rows)
            and np.allclose(answer["mean"], rows.mean(axis=0), rtol=1e-9, atol=1e-9)
            and math.isclose(answer["singular_values"][0], top, rel_tol=1e-6)
        ):
            raise AssertionError(f"the answer for device {device} is not exact: {answer}")
    return drained


def embeddings(report: Report, stack: Stack) -> None:
    report.section("Embeddings: 768 floats as JSON, 10 tenants, 5-minute windows")
    topic = stack.kafka.fill(topics.embeddings(stack.scale))
    packed = stack.kafka.fill(topics.embeddings(stack.scale, as_base64=True))
    figures.describe(report, "the topic", topic)
    figures.describe(report, "as base64", packed)
    loop = partial(stack.whole_job, DecodingLoop("embeddings"), topic)
    results = report.take_turns(
        {**stack.drains(topic), OURS + _BASE64: stack.drains(packed)[OURS], _LOOP: loop}
    )
    rates = {name: figures.worker(report, name, results[name], topic) for name in stack.versions}
    rates[OURS + _BASE64] = figures.worker(report, OURS + _BASE64, results[OURS + _BASE64], packed)
    rates[_LOOP] = figures.cost(report, _LOOP, results[_LOOP])

    report.at_least("base64 over JSON", rates[OURS + _BASE64] / rates[OURS], 1)
    report.at_least(f"times the {_LOOP}", rates[OURS] / rates[_LOOP], 1)
    use = _until_rest(report, stack, topic).redis
    as_float32 = 4 * topics.EMBEDDING_DIM * topic.values
    share = use.memory / as_float32
    report.note("Redis memory over the rows as float32", f"{share:.2f}")
    figures.judge_redis_bytes(report, "", [use], topic.nbytes)
    figures.judge_against_baseline(report, rates)
