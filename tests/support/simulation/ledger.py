"""What was produced, and the checks of the store and the topics against it."""

import math
from collections import Counter, defaultdict

import numpy as np
from msgspec.structs import replace

from sketchpipe.app._state.ports import Source
from sketchpipe.app._state.state import PartitionId
from sketchpipe.app._state.stored import open_total
from sketchpipe.app.client._shards import Shards, visible
from sketchpipe.operators import loads
from sketchpipe.schemas.config import parse_config
from sketchpipe.schemas.snapshots import Snapshot
from support.records import FakeRecord, encoded
from support.shards import stored_snapshots

CONFIG = parse_config(
    {
        "name": "sim",
        "streams": {
            "rows": {"size": 2},
            "items": {"size": 3},
            "recent": {
                "topic": "sim.items",
                "algorithm": "misra-gries",
                "size": 2,
                "window": "10s",
                "retention": "25s",
            },
        },
    }
)
# The same, but the windows are shorter at first and grow twice before they expire.
_COARSE = {"window": 2.0, "coarsen": {"4s": "4s", "12s": "12s"}, "retention": 60.0}
COARSE = replace(
    CONFIG, streams=CONFIG.streams | {"recent": replace(CONFIG.streams["recent"], **_COARSE)}
)
MANY_KEYS = 2
SOURCES = [Source(topic, number) for topic in ("sim.items", "sim.rows") for number in range(2)]


def partitions(stream):
    return [PartitionId(stream, number) for number in range(2)]


class Ledger:
    def __init__(self, rng, kafka, config):
        self._recent = config.streams["recent"]
        self._streams = config.streams
        self._rng, self._kafka = rng, kafka
        self.good = defaultdict(list)
        """(offset, value) by shard name."""
        self.bad = set()
        self._time_ms = 1_700_000_000_000
        self._latest_ms = 0
        self._checked = set()

    def produce(self, source, number, punctual=False):
        rng = self._rng
        streams = [s for s in self._streams.values() if s.topic == source.topic]
        for _ in range(number):
            offset, key = self._kafka.ends[source], rng.choice("abcd")
            self._kafka.ends[source] += 1
            if rng.random() < 0.05 and not punctual:
                continue  # A gap, as compaction or a transaction marker leaves.
            self._time_ms += rng.randint(0, 1000)
            at = self._time_ms - rng.choice([0, 0, 0, rng.randint(0, 60_000)])
            at = self._time_ms if punctual else at
            names = [
                PartitionId(s.name, source.partition).name(
                    (key, s.window and at - at % s.window_ms)
                )
                for s in streams
            ]
            if streams[0].kind == "rows":
                value = [rng.randint(-9, 9) for _ in range(4)]
            else:
                value = {"item": rng.choice("uvwxyz"), "weight": rng.randint(1, 9)}
            if rng.random() < 0.08 and not punctual:
                has_dimension = streams[0].kind == "rows" and names[0] in self.good
                value = [0.5] if has_dimension else b"{"
                self.bad |= {(stream.name, source, offset) for stream in streams}
            else:
                if source.topic == "sim.items":
                    self._latest_ms = max(self._latest_ms, at)
                for name in names:
                    self.good[name].append((offset, value))
            self._kafka.records[source].append(
                FakeRecord(offset, key.encode(), encoded(value), (), at)
            )

    def check(self, store, went_back):
        """For when the workers have caught up."""
        stored = {}
        longest = max([self._recent.window_ms, *(n for _, n in self._recent.coarsen_ms)])
        first_window = (self._latest_ms - int(self._recent.retention * 1000)) // longest * longest
        kept = {name for name in self.good if (name.window or first_window) >= first_window}
        for stream in CONFIG.streams:
            for partition in partitions(stream):
                stored |= stored_snapshots(store, partition)
                head = store.head(partition)
                good = [v for n, v in self.good.items() if (n.stream, n.partition) == partition]
                bad = [b for b in self.bad if (b[0], b[1].partition) == partition]
                assert (head.skipped, head.unaudited) == (0, False), f"the audit of {partition}"
                held = [s for n, s in stored.items() if (n.stream, n.partition) == partition]
                total = sum(loads(snapshot.sketch).count for snapshot in held)
                assert head.count - head.removed == total, f"what {partition} has removed"
                late = head.dead_letters - len(bad)
                assert head.count + late == sum(map(len, good)), f"the count of {partition}"
                assert late == 0 or (late > 0 and stream == "recent"), f"{partition}: dead letters"
                self._check_totals(store, partition, held)
        covered = [part for snapshot in stored.values() for part in self._parts(snapshot)]
        assert sorted(covered, key=str) == sorted(kept, key=str), "which shards exist"
        for name, snapshot in stored.items():
            check_sketch(loads(snapshot.sketch), self._values(snapshot), name)
            self._check_length(snapshot, store)
        newest = {n: Snapshot.from_bytes(r.body) for n, r in self._kafka.newest().items() if r.body}
        extra = {name: newest.pop(name) for name in newest.keys() - stored.keys()}
        # After Redis went back, a window that it has never had may lack its tombstone.
        assert not extra or (went_back and self._recent.coarsen), "snapshots without a shard"
        assert set(newest) == set(stored), "the snapshot topic against the store"
        for name, snapshot in newest.items():
            # After Redis went back, the topic may hold the same records from another checkpoint.
            assert snapshot == stored[name] or went_back, f"the last snapshot of {name}"
            if snapshot != stored[name]:
                check_sketch(loads(snapshot.sketch), self._values(snapshot), name)
        expired = {
            (name.stream, Source("sim.items", name.partition), offset)
            for name in set(self.good) - kept
            for offset, _ in self.good[name]
        }
        letters = {letter[:3] for letter in self._kafka.dead_letters}
        assert self.bad <= letters <= self.bad | expired, "dead letters"

    def check_snapshots(self):
        """At any time: each snapshot ever sent holds exactly the records below its offset."""
        for name, _, body in self._kafka.snapshots:
            if body is not None and body not in self._checked:
                self._checked.add(body)
                snapshot = Snapshot.from_bytes(body)
                values = self._values(snapshot, snapshot.offset)
                assert loads(snapshot.sketch).count == len(values), f"a snapshot of {name}"

    def check_subscriber(self):
        """At any time, in any order of reading: our client shows no record twice."""
        records, shards = list(self._kafka.snapshots), Shards("recent")
        self._rng.shuffle(records)
        for name, version, body in records[: self._rng.randint(0, len(records))]:
            shards.apply(name.to_bytes(), body, b"%d" % version)
        for key in shards.keys("recent"):
            shown = [Snapshot.from_bytes(body) for body in self._bodies(shards, key, records)]
            parts = [part for snapshot in shown for part in self._parts(snapshot)]
            assert len(parts) == len(set(parts)), f"a subscriber to {key}"

    def _bodies(self, shards, key, records):
        bodies = {(name, version): body for name, version, body in records if body}
        held = visible(shards._held["recent", key])
        return [bodies[name, each.version] for name, each in held.items()]

    def _parts(self, snapshot):
        """The shortest windows with records that a snapshot covers."""
        if snapshot.window is None:
            return [snapshot.shard]
        starts = range(
            snapshot.window, snapshot.window + snapshot.window_ms, self._recent.window_ms
        )
        names = (snapshot.shard._replace(window=start) for start in starts)
        return [name for name in names if self.good.get(name)]

    def _values(self, snapshot, below=math.inf):
        return [v for part in self._parts(snapshot) for at, v in self.good[part] if at < below]

    def _check_length(self, snapshot, store):
        head = store.head(PartitionId(snapshot.stream, snapshot.partition))
        for age, length in self._streams[snapshot.stream].coarsen_ms:
            if snapshot.window // length * length + length <= head.stream_time_ms - age:
                assert snapshot.window_ms >= length, f"{snapshot.shard} is not coarsened"

    def _check_totals(self, store, partition, held):
        for window in store.windows(partition):
            values = [v for each in held if each.window == window.start for v in self._values(each)]
            total = store.total(partition, window.start)
            assert total or window.shards <= MANY_KEYS, f"{partition} has no total"
            if total:
                check_sketch(open_total(total), values, f"a total of {partition}")


def check_sketch(sketch, values, name):
    assert sketch.count == len(values), f"the count of {name}"
    if sketch.kind == "rows":
        rows, matrix = np.array(values, float), sketch.matrix()
        assert abs(sketch.total_weight - (rows**2).sum()) < 1e-6, f"the weight of {name}"
        assert np.linalg.norm(rows.T @ rows - matrix.T @ matrix, 2) <= sketch.error_bound
    else:
        exact = Counter()
        for value in values:
            exact[value["item"]] += value["weight"]
        assert sketch.total_weight == exact.total(), f"the weight of {name}"
        for item, weight in exact.items():
            lower, upper = sketch.bounds(item)
            assert lower <= weight <= upper
