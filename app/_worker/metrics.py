"""Prometheus metrics. No label holds a user's key."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from sketchpipe.app._engine.engine import Engine
from sketchpipe.app._engine.schedule import Schedule
from sketchpipe.app._monitor.monitor import Gauges
from sketchpipe.app._state.state import Head, PartitionId

_COUNTERS = {
    "records": ("records", "Kafka records counted."),
    "count": ("values", "Rows or items counted."),
    "dead_letters": ("dead_letters", "Records sent to the dead-letter topic."),
    "tombstones": ("tombstones", "Records with no value, which are passed over."),
    "filtered": ("filtered_records", "Records that `where` left out."),
    "anomalies": ("anomalies", "Rows sent to the anomalies topic."),
    "skipped": ("skipped_records", "Offsets that Kafka deleted before they were read."),
}
_MONITOR_GAUGES = {
    "firing": ("drifting_keys", "Keys whose alert is firing."),
    "unsent": ("unsent_alerts", "Alerts that Kafka has not acknowledged yet."),
    "delay_s": ("monitor_delay_seconds", "How far judging is behind, in event time."),
    "missed_s": ("monitor_missed_seconds", "Event time that expired or was coarsened unjudged."),
}
_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)


class Metrics:
    """Counters move at checkpoints, so a replayed record does not show twice."""

    def __init__(self, streams: Iterable[str]) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self._counters = {
            field: Counter(f"sketchpipe_{name}", text, ["stream"], registry=self.registry)
            for field, (name, text) in _COUNTERS.items()
        }
        for stream in streams:
            for counter in self._counters.values():
                counter.labels(stream)
        self._rounds = self._histogram(
            "checkpoint_duration", "Time for which a checkpoint kept records waiting.", []
        )
        self._queries = self._histogram("query_duration", "Time to answer a query.", ["op", "via"])

    def watch(
        self, engine: Engine, schedule: Schedule, monitors: Callable[[], Mapping[str, Gauges]]
    ) -> None:
        self.registry.register(_MonitorGauges(monitors))
        self.registry.register(_EngineGauges(engine))
        self.registry.register(_SnapshotGauges(schedule))

    def on_checkpoint(self, before: Head, after: Head, partition: PartitionId) -> None:
        for field, counter in self._counters.items():
            counter.labels(partition.stream).inc(getattr(after, field) - getattr(before, field))

    def on_round(self, seconds: float) -> None:
        self._rounds.observe(seconds)

    def on_query(self, op: str, via: str, seconds: float) -> None:
        self._queries.labels(op, via).observe(seconds)

    def _histogram(self, name: str, text: str, labels: list[str]) -> Histogram:
        return Histogram(
            f"sketchpipe_{name}_seconds", text, labels, registry=self.registry, buckets=_BUCKETS_S
        )


class _EngineGauges(Collector):
    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def collect(self) -> Iterator[GaugeMetricFamily]:
        lag = _gauge("lag_records", "Offsets between the checkpoint and the end of the log.")
        age = _gauge(
            "checkpoint_age_seconds", "Time since the checkpoint was written or confirmed."
        )
        shards = _gauge("shards_in_memory", "Shards that this worker holds.")
        held = _gauge("state_bytes", "Memory that those shards take, of limits.memory.")
        damaged = _gauge("damaged_shards", "Shards that could not be read.")
        stopped = _gauge("partition_stopped", "1 if an obstacle stops the partition.")
        causes = _gauge("obstacle", "1 while this keeps records from being counted.", "cause")
        watch, owned = self._engine.watch, self._engine.owned.copy()
        for where, partition in owned.items():
            labels = [where.stream, str(where.number)]
            shards.add_metric(labels, len(partition.shards))
            held.add_metric(labels, partition.shards.changed_bytes + partition.shards.clean_bytes)
            damaged.add_metric(labels, len(partition.shards.damaged))
        obstacles = watch.obstacles()
        for where, confirmed_s in watch.confirmed.copy().items():
            labels = [where.stream, str(where.number)]
            age.add_metric(labels, max(0, time.time() - confirmed_s))
            stopped.add_metric(labels, where in obstacles and obstacles[where].stops)
            if (behind := self._engine.lag(where)) is not None:
                lag.add_metric(labels, behind)
        for where, obstacle in obstacles.items():
            causes.add_metric([where.stream, str(where.number), obstacle.cause], 1)
        yield from (lag, age, shards, held, damaged, stopped, causes)


class _SnapshotGauges(Collector):
    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule

    def collect(self) -> Iterator[GaugeMetricFamily]:
        due = _gauge("snapshots_due", "Shards that have changed since their last snapshot.")
        delay = _gauge("snapshot_delay_seconds", "How long the oldest of those changes has waited.")
        for where, (shards, oldest_version) in self._schedule.backlogs().items():
            labels = [where.stream, str(where.number)]
            due.add_metric(labels, shards)
            # A version is a time in microseconds.
            waited = time.time() - oldest_version / 1e6 if oldest_version else 0
            delay.add_metric(labels, max(0, waited))
        yield from (due, delay)


class _MonitorGauges(Collector):
    """Only the worker that runs a stream's monitor has them."""

    def __init__(self, monitors: Callable[[], Mapping[str, Gauges]]) -> None:
        self._monitors = monitors

    def collect(self) -> Iterator[GaugeMetricFamily]:
        monitors = self._monitors()
        for field, (name, text) in _MONITOR_GAUGES.items():
            family = GaugeMetricFamily(f"sketchpipe_{name}", text, labels=["stream"])
            for stream, gauges in monitors.items():
                family.add_metric([stream], getattr(gauges, field))
            yield family


def _gauge(name: str, text: str, *more: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"sketchpipe_{name}", text, labels=["stream", "partition", *more])
