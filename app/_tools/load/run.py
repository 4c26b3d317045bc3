"""One run: send, wait for the stack to catch up, and check. Each phase has its own deadline."""

import contextlib
import dataclasses
import math
import threading
import time
from collections.abc import Callable
from typing import Any

from sketchpipe.app._kafka.cluster import Cluster
from sketchpipe.app._tools.load.audit import Audit
from sketchpipe.app._tools.load.feeder import Feeder
from sketchpipe.app._tools.load.ledger import Ledger
from sketchpipe.app._tools.load.measures import Allowance
from sketchpipe.app._tools.load.plan import Plan
from sketchpipe.app._tools.load.probes import (
    LagProbe,
    QueryProbe,
    SnapshotProbe,
    checkpointed,
    stream_state,
)
from sketchpipe.app._tools.load.workload import Workload
from sketchpipe.app.client import Client
from sketchpipe.schemas.errors import NotFoundError, UnavailableError

_CHUNK_RECORDS = 2048
_CHUNK_BYTES = 2**20
_LEAST_LEAD_BYTES = 32 * 2**20
# What a record costs a worker besides its value, in bytes' worth of work.
_RECORD_COST_BYTES = 256
_TICK_S = 0.01


class LoadTest:
    """`state` is the stream's entry in the API. `show` gets a phase, the count sent and the lag."""

    def __init__(
        self,
        client: Client,
        plan: Plan,
        state: dict[str, Any],
        wait_s: float,
        show: Callable[[str, int, int], None],
    ) -> None:
        self.stop_sending = threading.Event()
        self._client, self._plan, self._state = client, plan, state
        self._wait_s, self._show = wait_s, show
        config = client.config
        self._cluster = Cluster(config)
        for topic in (state["topic"], config.topic("snapshots")):
            if not self._cluster.partitions(topic):
                raise NotFoundError(
                    f"Kafka at {config.brokers} has no topic {topic}: "
                    "give the workers' settings with -c, and their brokers with -b"
                )
        self._workload = Workload(plan)
        self._ledger = Ledger(self._workload)
        self._sample = {plan.key(key): key for key in self._ledger.sample}
        self._value_bytes = sum(map(len, self._workload.values)) / len(self._workload.values)
        lead = _LEAST_LEAD_BYTES / (self._value_bytes + _RECORD_COST_BYTES)
        self._allowance = Allowance(math.ceil(lead))
        labelled = plan.format != state["format"]
        self._feeder = Feeder(
            config, self._cluster, state["topic"], self._workload, labelled=labelled
        )
        self._lag = LagProbe(config, state, self._allowance)
        self._queries = QueryProbe(config, plan.stream, list(self._sample))
        self._snapshots = SnapshotProbe(config, plan.stream, list(self._sample))

    def run(self) -> dict[str, Any]:
        """The report, as `--json` prints it."""
        plan, ledger = self._plan, self._ledger
        with self._snapshots, self._lag, contextlib.closing(self._feeder):
            with self._queries:
                started = time.monotonic()
                self._send(started)
                self._feeder.flush()
                sending_s, last_lag = time.monotonic() - started, self._lag.latest
                deadline = time.monotonic() + self._wait_s
                unfinished = self._drain(deadline)
                total_s = time.monotonic() - started
            drained = unfinished is None
            unfinished = unfinished or self._await_snapshots(deadline)
        self._show("checking", ledger.count(), 0)
        audit = Audit(self._client, plan, ledger, self._wait_s)
        checks = None if unfinished else audit.run(self._snapshots.counts)
        return {
            "ok": not (unfinished or audit.mismatches),
            "plan": dataclasses.asdict(plan),
            "sent": ledger.count(),
            "records": ledger.records,
            "record_bytes": round(self._value_bytes),
            "sending_seconds": sending_s,
            "send_rate": ledger.count() / sending_s,
            "drain_seconds": total_s - sending_s if drained else None,
            "sustained_rate": ledger.count() / total_s if drained else None,
            "lag": {"max": self._lag.largest, "at_end": last_lag},
            "freshness_seconds": self._snapshots.timings.summary(),
            "query_seconds": self._queries.timings.summary(),
            "checks": checks,
            "mismatches": audit.mismatches,
            "unfinished": unfinished,
            "warnings": self._warnings(),
        }

    def _send(self, started: float) -> None:
        plan, ledger = self._plan, self._ledger
        chunk = max(1, min(_CHUNK_RECORDS, int(_CHUNK_BYTES / self._value_bytes)))
        over = False
        while not over:
            elapsed_s = min(time.monotonic() - started, plan.duration_seconds)
            over = elapsed_s == plan.duration_seconds or self.stop_sending.is_set()
            if plan.rate is None:
                due = self._allowance.records
            else:
                due = max(1, int(elapsed_s * plan.rate / plan.batch))
            if (records := min(chunk, due - ledger.records)) > 0:
                keys, values = self._workload.draw(records)
                ledger.add(keys, values)
                for name, key in self._sample.items():
                    self._snapshots.mark(name, ledger.count(key), time.monotonic())
                self._feeder.send(keys, values)
            if records < chunk:
                time.sleep(_TICK_S)
            self._show("sending", ledger.count(), self._lag.latest)

    def _drain(self, deadline: float) -> str | None:
        """Wait on offsets and not on counts, so that a wrong count is not taken for a late one."""
        topic = self._state["topic"]
        ends = {n: self._cluster.offsets(topic, n)[1] for n in self._cluster.partitions(topic)}

        def obstacle() -> str | None:
            try:
                state = stream_state(self._client, self._plan.stream)
            except UnavailableError as error:
                return str(error)
            offsets = checkpointed(state)
            left = sum(max(0, end - offsets.get(n, 0)) for n, end in ends.items())
            why = [f"{left:,} records are not counted yet", *state["warnings"]]
            return "; ".join(why) if left else None

        return self._wait("draining", obstacle, deadline)

    def _await_snapshots(self, deadline: float) -> str | None:
        def obstacle() -> str | None:
            for name, seen in self._snapshots.counts.items():
                # Records that the stack has lost will never show: leave those to the checks.
                if seen < self._ledger.count(self._sample[name]) and seen < self._counted(name):
                    return f"{self._client.config.topic('snapshots')} is still behind for {name}"
            return None

        return self._wait("awaiting snapshots", obstacle, deadline)

    def _counted(self, key: str) -> float:
        try:
            return int(self._client.summary(self._plan.stream, key, top=1)["count"])
        except NotFoundError:
            return 0
        except UnavailableError:
            return math.inf

    def _wait(self, phase: str, obstacle: Callable[[], str | None], deadline: float) -> str | None:
        while why := obstacle():
            if time.monotonic() > deadline:
                return f"the stack did not catch up in {self._wait_s:g} s (--wait): {why}"
            self._show(phase, self._ledger.count(), self._lag.latest)
            time.sleep(0.1)
        return None

    def _warnings(self) -> list[str]:
        probes = {"queries": self._queries, "lag reads": self._lag, "snapshots": self._snapshots}
        warnings = [
            f"{probe.failures:,} {name} failed, the last with: {probe.last_failure}"
            for name, probe in probes.items()
            if probe.failures
        ]
        if self._cluster.in_memory:
            warnings.append("the in-memory Kafka paces the run, so rates understate the workers")
        if self.stop_sending.is_set():
            warnings.append("sending was interrupted")
        return warnings
