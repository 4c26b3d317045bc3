"""One chaos run, from starting the servers to the audit."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor
from random import Random

from support.chaos import audit, servers
from support.chaos.faults import ServerFaults, WorkerFaults
from support.chaos.honesty import Honesty
from support.chaos.load import Load
from support.chaos.report import MAX_GROWTH_MB, Report
from support.chaos.rig import TIMEOUT_S, Rig
from support.shards import all_sent

_ROUND_LIMIT_S = 120


def run(folder, seed, rounds, records, rate, settings, brokers):
    """Logs stay in `folder`. Raises AssertionError if the workers do not recover."""
    report, random, started = Report(seed), Random(seed), time.monotonic()
    with contextlib.ExitStack() as stack:
        kafka = stack.enter_context(servers.kafka(folder, brokers))
        rig = Rig(folder, kafka, stack.enter_context(servers.Redis(folder / "redis")), settings)
        stack.callback(lambda: [worker.kill() for worker in rig.pipeline.workers])
        for _ in range(3):
            rig.add_worker()
        load = Load(rig.pipeline, kafka.address, seed, rate, _ROUND_LIMIT_S * (len(rounds) + 1))
        with load, Honesty(rig, load, report):
            rig.wait_for_recovery()
            for each in rounds:
                now = time.strftime("%H:%M:%S", time.gmtime())  # As the workers' logs have it.
                print(now, " + ".join(each.faults), flush=True)
                _play(rig, load, report, random, each)
                rig.wait_for_recovery()
                report.faults.update(each.faults)
            report.records = load.finish(records)
        _drain(rig, report.records)
        _audit(rig, report, load.ledgers)
    report.seconds = time.monotonic() - started
    return report


def _play(rig, load, report, random, faults):
    delays_s = [0, random.uniform(0, 1.5)]
    victim = random.choice([worker for worker in rig.pipeline.workers if worker in rig.awake])
    random.shuffle(delays_s)
    steps = []
    if faults.worker == "join":
        # A worker refuses to start without its servers, so the other fault meets its rebalance.
        rig.add_worker()
    elif faults.worker:
        calm = faults.server in (None, "add_partitions")
        steps.append(getattr(WorkerFaults(rig, report, victim, calm), faults.worker))
    if faults.server:
        steps.append(getattr(ServerFaults(rig, load, report, random, faults.hold_s), faults.server))

    def after(delay_s, step):
        time.sleep(delay_s)
        step()

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(after, delays_s, steps))


def _drain(rig, records):
    """The workers must get there while they run: stopping them would flush what they hold."""
    partitions = [p for stream in rig.partitions for p in rig.store.partitions(stream)]
    rig.wait(lambda: sum(rig.offsets().values()) >= records, "the end of the input")

    def all_expired():
        """An idle partition takes a checkpoint to follow the others' time."""
        heads = [(p, rig.store.head(p)) for p in partitions]
        return len({(p.stream, head.first_window_ms) for p, head in heads}) == len(rig.partitions)

    def all_coarsened():
        heads = [rig.store.head(p) for p in rig.store.partitions("recent")]
        return all(h.levels and h.levels[0].done_ms > h.stream_time_ms - 30_000 for h in heads)

    rig.wait(all_expired, "the last expiry")
    rig.wait(all_coarsened, "the last coarsening")
    rig.wait(lambda: all(all_sent(rig.store, p) for p in partitions), "the last snapshots")


def _audit(rig, report, ledgers):
    shards = audit.stored_shards(rig.store)
    report.shards = len(shards)
    report.bad_records = sum(len(ledger.bad) for ledger in ledgers.values())
    report.problems += [
        *audit.check_sketches(shards, ledgers),
        *audit.check_totals(rig, ledgers),
        *audit.check_counters(rig.store, ledgers),
        *audit.check_dead_letters(rig.pipeline, ledgers),
        *audit.check_snapshots(rig.pipeline, shards),
        *rig.fragile.problems(),
    ]
    if max(report.growths_mb) > MAX_GROWTH_MB:
        report.problems.append(f"a worker grew by {max(report.growths_mb):.0f} MB in an outage")
    for worker in rig.awake:
        if worker.stop(TIMEOUT_S) != 0:
            report.problems.append(f"{worker.log_path.name}: {worker.ending()} after SIGTERM")
