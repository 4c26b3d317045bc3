"""The worker on bare items and rows, with checkpoints and snapshots on, beside its peers.

These peers are timed by the wall clock, and so is the worker where it is compared with them.
"""

import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import islice

import numpy as np

from benchmarks import figures, payloads
from benchmarks.kafka import Topic
from benchmarks.report import Report, rate
from benchmarks.run import Drained, Run
from benchmarks.sketches import fed
from benchmarks.stack import OURS, Stack
from benchmarks.topics import Feed, in_turn

_PACKED_ROWS = 1700  # About the 900 KB that the client packs into a record.


def _fill(
    stack: Stack, pool: Sequence[bytes], messages: int, keys: int, each: int = 1, **settings: str
) -> Topic:
    feed = Feed(islice(in_turn(pool, keys), stack.scaled(messages)), settings)
    return stack.kafka.fill(feed, each)


def _race(
    report: Report,
    workers: Mapping[str, Callable[[], Drained]],
    peers: Mapping[str, Callable[[], float]],
    unit: str,
) -> dict[str, float]:
    """Everyone's rate by the wall clock."""
    results = report.take_turns({**workers, **peers})
    rates, cpu_rates = {}, {}
    for name in workers:
        runs = results[name]
        rates[name] = report.median(name, [run.wall_rate for run in runs], unit)
        cpu_rates[name] = figures.cost(report, "  the same", [run.cost for run in runs])
    rates |= {name: report.median(name, results[name], unit) for name in peers}
    figures.judge_against_baseline(report, rates, ", wall")
    figures.judge_against_baseline(report, cpu_rates, ", processor")
    return rates


def items(report: Report, stack: Stack) -> None:
    report.section("One item a message, 64 keys")
    pool = payloads.items()
    topic = _fill(stack, pool, 10_000_000, 64, algorithm="space-saving")
    programs = {"plain Faust": "faust_items", "Quix Streams": "quix", "bare loop": "bare_loop"}
    peers = {name: partial(stack.sprint, program, topic) for name, program in programs.items()}
    rates = _race(report, stack.drains(topic), peers, "messages/s")
    for name, target in zip(peers, (20, 3, 0.4), strict=True):
        report.at_least(f"times {name}", rates[OURS] / rates[name], target)

    # A tenth of this topic does not fill the fetch buffers, so memory has a longer run of its own.
    _growth(report, stack, pool, topic, 64, "items")


def _growth(
    report: Report, stack: Stack, pool: list[bytes], topic: Topic, keys: int, what: str
) -> float:
    """Returns how many times the peak memory grew."""
    report.section(f"Ten times the {what}, with checkpoints every 250 ms to time the short run")
    records = islice(in_turn(pool, keys), topic.messages // 10)
    costs = []
    for each in (stack.kafka.fill(Feed(records, topic.settings)), topic):
        with stack.pipeline(each, checkpoint_interval="250ms") as run:
            costs.append(cost := run.drain().cost)
        report.note(
            f"{each.messages:,} messages", f"{cost.wall_s:.1f} s, {cost.peak_rss / 1e6:.0f} MB"
        )
    report.at_most("times the time", costs[1].wall_s / costs[0].wall_s, 11)
    return costs[1].peak_rss / costs[0].peak_rss


def item_memory(report: Report, stack: Stack) -> None:
    topic = _fill(stack, payloads.items(), 30_000_000, 64, algorithm="space-saving")
    report.section(f"Peak memory in each third of one run of {topic.values:,} items, 64 keys")
    peaks = {}
    for version, drain in stack.drains(topic).items():
        peaks[version] = thirds = [0, 0, 0]
        for done, rss in drain().memory:
            third = min(2, 3 * done // topic.values)
            thirds[third] = max(thirds[third], rss)
        report.note(version, ", ".join(f"{peak / 1e6:,.0f} MB" for peak in thirds))
    _, middle, last = peaks[OURS]
    # A run too short to have a checkpoint in its middle shows nothing.
    report.at_most("the last over the middle", last / middle if middle else np.inf, 1.1)


def json_rows(report: Report, stack: Stack) -> None:
    report.section("One row of 128 a message as JSON, 16 keys")
    topic = _fill(stack, payloads.json_rows(), 1_000_000, 16)
    two, faust = ", two workers", "plain Faust with Fast FD"
    workers = stack.drains(topic) | stack.drains(topic, two, workers=2)
    rates = _race(report, workers, {faust: partial(stack.sprint, "faust_json", topic)}, "rows/s")
    report.at_least("times plain Faust", rates[OURS] / rates[faust], 6)
    report.note("two workers over one", f"{rates[OURS + two] / rates[OURS]:.2f}")


def float32_rows(report: Report, stack: Stack) -> None:
    report.section("One row of 128 a message as float32")
    pool = payloads.float32()
    few, many = (_fill(stack, pool, 4_000_000, keys, format="float32") for keys in (16, 1000))
    workers = stack.drains(few, ", 16 keys") | stack.drains(many, ", 1,000 keys")
    faust = "plain Faust with Fast FD, 16 keys"
    rates = _race(report, workers, {faust: partial(stack.sprint, "faust_float32", few)}, "rows/s")
    ours = rates[f"{OURS}, 16 keys"]
    report.at_least("times plain Faust", ours / rates[faust], 12)
    report.at_least("1,000 keys over 16", rates[f"{OURS}, 1,000 keys"] / ours, 0.5)
    report.at_most("times the peak memory", _growth(report, stack, pool, few, 16, "rows"), 1.25)
    _summaries_under_load(report, stack, few)
    _many_keys(report, stack, pool, many)


def packed_rows(report: Report, stack: Stack) -> None:
    report.section(f"Packed batches of {_PACKED_ROWS:,} rows of 128, 16 keys")
    pool = payloads.packed(_PACKED_ROWS, 17)
    topic = _fill(stack, pool, 4000, 16, _PACKED_ROWS, format="npy")
    rows = payloads.rows(2**19)
    kernel = rate(len(rows), partial(fed, "lean-fd", 32, rows, 16_384))
    rates = _race(report, stack.drains(topic), {"the kernel alone": kernel}, "rows/s")
    report.at_least("share of the kernel", rates[OURS] / rates["the kernel alone"], 0.34)


def _query_ms(run: Run, selection: str) -> float:
    started = time.perf_counter()
    run.get(f"/v1/streams/s/summary?{selection}")
    return 1000 * (time.perf_counter() - started)


def _summaries_under_load(report: Report, stack: Stack, topic: Topic) -> None:
    report.section("One key's summary during full-speed float32 ingest, 16 keys")

    def measure(version: str) -> list[float]:
        times_ms = []
        with stack.pipeline(topic, version) as run:

            def ask(done: int) -> None:
                # Once every partition has a checkpoint, the key is sure to be there.
                if done < topic.values * 7 / 8 and all(run.heads("count")):
                    times_ms.append(_query_ms(run, "key=key-0"))

            run.drain(ask)
        return times_ms

    results = report.take_turns({v: partial(measure, v) for v in stack.versions})
    worst_ms = {}
    for version, runs in results.items():
        # A run too short for a single query shows nothing.
        times_ms = np.concatenate(runs) if any(runs) else np.array([np.nan])
        worst_ms[version] = float(np.percentile(times_ms, 99))
        report.note(
            f"{version}: median, 99th percentile",
            f"{np.median(times_ms):.0f} ms, {worst_ms[version]:.0f} ms, of {sum(map(len, runs))}",
        )
    report.at_most("99th percentile, ms", worst_ms[OURS], 250)


def _many_keys(report: Report, stack: Stack, pool: list[bytes], topic: Topic) -> None:
    report.section("1,000 keys of dimension 128")
    speeds = {}
    for version in stack.versions[1:]:
        with stack.pipeline(topic, version) as run:
            figures.worker(report, version, [run.drain()], topic)
            speeds[version] = 1 / _summary_of_all_ms(run)
    with stack.pipeline(topic) as run:
        figures.worker(report, OURS, [drained := run.drain()], topic)
        figures.judge_redis_bytes(report, ", at full speed", [drained.redis], topic.nbytes)
        report.note("Redis memory a key", f"{drained.redis.memory / 1000:,.0f} bytes")
        report.note(
            "worker state a key", f"{run.metric('sketchpipe_state_bytes') / 1000:,.0f} bytes"
        )
        report.at_most("a summary of all, median ms", merge_ms := _summary_of_all_ms(run), 1000)
        figures.judge_against_baseline(report, {**speeds, OURS: 1 / merge_ms}, "'s speed at that")

        # A tail is folded every 40 s at this rate, so a short run sees all folds or none.
        seconds, nbytes, records = max(5, stack.scaled(120)), 0, in_turn(pool, 1000)
        spent = run.metric("sketchpipe_checkpoint_duration_seconds_sum")
        before, started = run.redis_use(), time.monotonic()
        for second in range(1, seconds + 1):
            nbytes += stack.kafka.send(topic.name, islice(records, 5000))[1]
            time.sleep(max(0, started + second - time.monotonic()))
        spent = run.metric("sketchpipe_checkpoint_duration_seconds_sum") - spent
        run.topic = topic._replace(values=topic.values + 5000 * seconds)
        use = run.drain().redis
        use = use._replace(received=use.received - before.received)
        figures.judge_redis_bytes(report, ", 5 rows a key a second", [use], nbytes)
        report.at_most("share in checkpoints, 5 rows a key a second", spent / seconds, 0.34)


def _summary_of_all_ms(run: Run) -> float:
    return statistics.median(_query_ms(run, "") for _ in range(5))


def hundred_thousand_keys(report: Report, stack: Stack) -> None:
    keys = stack.scaled(100_000)
    report.section(f"{keys:,} keys, each given 4 rows of 128 three times over, in a 512 MB budget")
    topic = _fill(stack, payloads.packed(4, 1009), 300_000, keys, 4, format="npy")
    results = {version: _drain_watching_state(stack, topic, version) for version in stack.versions}
    rates = {}
    for version, (drained, _) in results.items():
        rates[version] = figures.worker(report, version, [drained], topic)
        report.note("  by the wall clock", f"{drained.wall_rate:,.0f} rows/s")
    drained, held = results[OURS]
    figures.judge_redis_bytes(report, "", [drained.redis], topic.nbytes)
    report.at_most("largest state seen in the worker, MB", held / 1e6, 512)
    report.at_most("peak memory of the process, MB", drained.cost.peak_rss / 1e6, 1000)
    figures.judge_against_baseline(report, rates)


def _drain_watching_state(stack: Stack, topic: Topic, version: str) -> tuple[Drained, float]:
    held = looked_at = 0.0
    with stack.pipeline(topic, version) as run:

        def look(done: int) -> None:
            nonlocal held, looked_at
            if done and time.monotonic() > looked_at + 0.5:
                held, looked_at = max(held, run.metric("sketchpipe_state_bytes")), time.monotonic()

        drained = run.drain(look)
        return drained, max(held, run.metric("sketchpipe_state_bytes"))
