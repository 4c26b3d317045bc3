"""What was produced, and the checks of the store and the topics against it."""

from collections import Counter, defaultdict

import numpy as np
from msgspec.structs import replace

from sketchpipe.app._state.ports import Source
from sketchpipe.app._state.state import PartitionId
from sketchpipe.operators import loads
from sketchpipe.schemas.config import Limits, parse_config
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
# So little memory that shards are evicted and batches are split.
TIGHT = replace(CONFIG, limits=Limits(memory=24_000))
SOURCES = [Source(topic, number) for topic in ("sim.items", "sim.rows") for number in range(2)]


def partitions(stream):
    return [PartitionId(stream, number) for number in range(2)]


class Ledger:
    def __init__(self, rng, kafka):
        self._rng, self._kafka = rng, kafka
        self.good = defaultdict(list)
        """(offset, value) by shard name."""
        self.bad = set()
        self._time_ms = 1_700_000_000_000
        self._latest_ms = 0
        self._checked = set()

    def produce(self, source, number, punctual=False):
        rng = self._rng
        streams = [s for s in CONFIG.streams.values() if s.topic == source.topic]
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
                # Wrong for a key with a dimension, and for items.
                value = [0.5] if names[0] in self.good else b"{"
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
        first_window = (self._latest_ms - 25_000) // 10_000 * 10_000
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
        assert set(stored) == kept, "which shards exist"
        for name, snapshot in stored.items():
            check_sketch(loads(snapshot.sketch), [v for _, v in self.good[name]], name)
        newest = {n: Snapshot.from_bytes(r.body) for n, r in self._kafka.newest().items() if r.body}
        assert set(newest) == set(stored), "the snapshot topic against the store"
        for name, snapshot in newest.items():
            # After Redis went back, the topic may hold the same records from another checkpoint.
            assert snapshot == stored[name] or went_back, f"the last snapshot of {name}"
            if snapshot != stored[name]:
                check_sketch(loads(snapshot.sketch), [v for _, v in self.good[name]], name)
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
                values = [value for at, value in self.good[name] if at < snapshot.offset]
                assert loads(snapshot.sketch).count == len(values), f"a snapshot of {name}"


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
