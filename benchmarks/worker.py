"""The worker on Apache Kafka, with checkpoints and snapshots on, beside its peers."""

import statistics
import time
from functools import partial

import numpy as np

from benchmarks import payloads
from benchmarks.report import Report, rate
from benchmarks.sketches import fed
from benchmarks.stack import Run, Stack, Topic

_PACKED_ROWS = 1700  # About the 900 KB that the client packs into a record.


def items(report: Report, stack: Stack) -> None:
    report.section("One item a message, 64 keys")
    topic = stack.fill(payloads.items(), 10_000_000, 64, algorithm="space-saving")
    peers = {"plain Faust": "faust_items", "Quix Streams": "quix", "bare loop": "bare_loop"}
    contenders = {"sketchpipe": stack.ours(topic)}
    contenders |= {name: stack.peer(program, topic) for name, program in peers.items()}
    rates = report.in_turns(contenders, "messages/s")
    for name, target in zip(peers, (20, 3, 0.4), strict=True):
        report.at_least(f"times {name}", rates["sketchpipe"] / rates[name], target)

    _growth(report, stack, payloads.items(), topic, 64, "items")


def _growth(
    report: Report, stack: Stack, pool: list[bytes], topic: Topic, keys: int, what: str
) -> None:
    report.section(f"Ten times the {what}, with checkpoints every 250 ms to time the short run")
    tenth = stack.fill(pool, topic.messages // 10, keys, **topic.settings)
    drained = []
    for each in (tenth, topic):
        with stack.pipeline(each, checkpoint_interval="250ms") as run:
            drained.append(done := run.drain())
        report.note(
            f"{each.messages:,} messages", f"{done.seconds:.1f} s, {done.peak_rss / 1e6:.0f} MB"
        )
    report.at_most("times the time", drained[1].seconds / drained[0].seconds, 11)
    report.at_most("times the peak memory", drained[1].peak_rss / drained[0].peak_rss, 1.25)


def json_rows(report: Report, stack: Stack) -> None:
    report.section("One row of 128 a message as JSON, 16 keys")
    topic = stack.fill(payloads.json_rows(), 1_000_000, 16)
    rates = report.in_turns(
        {
            "sketchpipe": stack.ours(topic),
            "sketchpipe, two workers": stack.ours(topic, 2),
            "plain Faust with Fast FD": stack.peer("faust_json", topic),
        },
        "rows/s",
    )
    one, two, peer = rates.values()
    report.at_least("times plain Faust", one / peer, 6)
    report.note("two workers over one", f"{two / one:.2f}")


def float32_rows(report: Report, stack: Stack) -> None:
    report.section("One row of 128 a message as float32")
    few, many = (
        stack.fill(payloads.float32(), 4_000_000, keys, format="float32") for keys in (16, 1000)
    )
    rates = report.in_turns(
        {
            "sketchpipe, 16 keys": stack.ours(few),
            "sketchpipe, 1,000 keys": stack.ours(many),
            "plain Faust with Fast FD, 16 keys": stack.peer("faust_float32", few),
        },
        "rows/s",
    )
    ours, spread, peer = rates.values()
    report.at_least("times plain Faust", ours / peer, 12)
    report.at_least("1,000 keys over 16", spread / ours, 0.5)
    _growth(report, stack, payloads.float32(), few, 16, "rows")
    _summaries_under_load(report, stack, few)
    _many_keys(report, stack, many)


def packed_rows(report: Report, stack: Stack) -> None:
    report.section(f"Packed batches of {_PACKED_ROWS:,} rows of 128, 16 keys")
    pool = payloads.packed(_PACKED_ROWS, 17)
    topic = stack.fill(pool, 4000, 16, _PACKED_ROWS, format="npy")
    rows = payloads.rows(2**19)
    kernel = rate(len(rows), partial(fed, "lean-fd", 32, rows, 16_384))
    rates = report.in_turns({"sketchpipe": stack.ours(topic), "the kernel alone": kernel}, "rows/s")
    report.at_least("share of the kernel", rates["sketchpipe"] / rates["the kernel alone"], 0.34)


def _query_ms(run: Run, selection: str) -> float:
    started = time.perf_counter()
    run.get(f"/v1/streams/s/summary?{selection}")
    return 1000 * (time.perf_counter() - started)


def _summaries_under_load(report: Report, stack: Stack, topic: Topic) -> None:
    report.section("One key's summary during full-speed float32 ingest, 16 keys")
    times_ms: list[float] = []
    for _ in range(report.runs):
        with stack.pipeline(topic) as run:

            def ask(done: int, run: Run = run) -> None:
                if topic.values / 8 < done < topic.values * 7 / 8:
                    times_ms.append(_query_ms(run, "key=key-0"))

            run.drain(ask)
            amplification = run.redis_bytes_written() / topic.nbytes
    report.note(f"median of {len(times_ms)}", f"{statistics.median(times_ms):.0f} ms")
    report.at_most("99th percentile, ms", float(np.percentile(times_ms, 99)), 250)
    report.note("Redis bytes written per input byte", f"{amplification:.4f}")


def _many_keys(report: Report, stack: Stack, topic: Topic) -> None:
    report.section("1,000 keys of dimension 128")
    with stack.pipeline(topic) as run:
        run.drain()
        written = run.redis_bytes_written()
        report.note("at full speed: Redis bytes per input byte", f"{written / topic.nbytes:.3f}")
        report.note("Redis memory a key", f"{run.redis_memory() / 1000:,.0f} bytes")
        report.note(
            "worker state a key", f"{run.metric('sketchpipe_state_bytes') / 1000:,.0f} bytes"
        )
        merge_ms = statistics.median(_query_ms(run, "") for _ in range(5))
        report.at_most("a summary of all, median ms", merge_ms, 1000)

        pool, seconds = payloads.float32(), 20
        spent = run.metric("sketchpipe_checkpoint_duration_seconds_sum")
        started = time.monotonic()
        for second in range(1, seconds + 1):
            stack.send(topic.name, pool, 5000, 1000)
            time.sleep(max(0, started + second - time.monotonic()))
        spent = run.metric("sketchpipe_checkpoint_duration_seconds_sum") - spent
        ratio = (run.redis_bytes_written() - written) / (seconds * 5000 * len(pool[0]))
        report.note("5 rows a key a second: Redis bytes per input byte", f"{ratio:.1f}")
        report.at_most("5 rows a key a second: share in checkpoints", spent / seconds, 0.34)


def hundred_thousand_keys(report: Report, stack: Stack) -> None:
    report.section("100,000 keys, each given 4 rows of 128 three times over, in a 512 MB budget")
    topic = stack.fill(payloads.packed(4, 1009), 300_000, 100_000, 4, format="npy")
    held = [0.0]
    with stack.pipeline(topic) as run:
        looked_at = [0.0]

        def look(done: int) -> None:
            if done and time.monotonic() > looked_at[0] + 0.5:
                held.append(run.metric("sketchpipe_state_bytes"))
                looked_at[0] = time.monotonic()

        drained = run.drain(look)
        report.note("rate", f"{drained.rate:,.0f} rows/s")
        report.note("state in Redis", f"{run.redis_memory() / 1e6:,.0f} MB")
        report.note("Redis bytes per input byte", f"{run.redis_bytes_written() / topic.nbytes:.1f}")
    report.at_most("largest state seen in the worker, MB", max(held) / 1e6, 512)
    report.note("peak memory of the whole process", f"{drained.peak_rss / 1e6:,.0f} MB")
