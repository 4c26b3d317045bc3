"""Redis and Kafka in memory. tests/app/store checks that this store behaves as Redis does."""

import math
import zlib
from collections import Counter, defaultdict

from msgspec.structs import replace

from sketchpipe.app._kafka.connection import missing_leader
from sketchpipe.app._state.state import FORMAT, Head, Round, Tombstone, Window
from sketchpipe.app._state.stored import LongTail, Stamp, Stored, seal
from sketchpipe.app._store.layout import field
from support.shards import stored_snapshots


class MemoryStore:
    def __init__(self, check_version=True):
        self.check_version = check_version
        self.data = {}
        self.statuses = {}
        self.read_at_once = 1000
        self.folds = 0
        """How many stored tails were folded into their sketches."""

    def _table(self, *name):
        return self.data.setdefault(name, {})

    def backup(self):
        return {name: dict(table) for name, table in self.data.items()}

    def head(self, partition):
        stored = self._table("heads").get(partition)
        return stored and Head.from_bytes(stored, partition)

    def version(self, partition):
        return head.version if (head := self.head(partition)) else 0

    def peek(self, partition, ids):
        found = [self._table("shards", partition).get(shard) for shard in ids]
        return [
            Stored(s.stamp, None, s.dim, window_ms=s.window_ms) if s and s.stamp else s
            for s in found
        ]

    def read(self, partition, ids):
        return [self._table("shards", partition).get(shard) for shard in ids[: self.read_at_once]]

    def shard_ids(self, partition, key=None):
        return [s for s in self._table("shards", partition) if key in (None, s[0])]

    def expired(self, partition, first_window_ms, most):
        windowed = [shard for shard in self.shard_ids(partition) if shard[1] is not None]
        return sorted((s for s in windowed if s[1] < first_window_ms), key=lambda s: s[::-1])[:most]

    def windows(self, partition, since_ms=0, until_ms=None, most=-1):
        sizes, totals = (
            Counter(w for _, w in self.shard_ids(partition)),
            self._table("totals", partition),
        )
        found = [
            Window(start, sizes[start], bool(totals.get(start)))
            for start in sorted(sizes)
            if start is None or since_ms <= start < (math.inf if until_ms is None else until_ms)
        ]
        return found if most < 0 else found[:most]

    def total(self, partition, window):
        return self._table("totals", partition).get(window)

    def scan(self, partition, span, after, most):
        shards = sorted(self.shard_ids(partition), key=field)
        keys = sorted({key for key, _ in shards if after is None or key > after})
        some = keys[: min(most, self.read_at_once)]
        found = [s for s in shards if s[0] in some and (not span or span[0] <= s[1] < span[1])]
        return found, some[-1] if some != keys else None

    def stream_time_ms(self, stream):
        heads = [self.head(p) for p in self._table("heads") if p.stream == stream]
        return max((head.stream_time_ms for head in heads), default=0)

    def forget_unused_dims(self, stream, keys):
        partitions = [p for p in self._table("heads") if p.stream == stream]
        self.forget_dims(
            stream, [k for k in keys if not any(self.shard_ids(p, k) for p in partitions)]
        )

    def claim_dims(self, stream, dims):
        return {key: self._table("dims", stream).setdefault(key, dim) for key, dim in dims.items()}

    def forget_dims(self, stream, keys=None):
        dims = self._table("dims", stream)
        for key in list(dims) if keys is None else keys:
            dims.pop(key, None)

    def checkpoint(self, partition, expected, head, changes):
        if self.check_version and self.version(partition) != expected:
            return None
        self._table("heads")[partition] = head.to_bytes()
        if changes.ends_round or (changes.merging and self._awaited(partition, changes)):
            self._table("rounds").pop(partition, None)
        shards, due, unsent = (self._table(role, partition) for role in ("shards", "due", "unsent"))
        stamp, long = Stamp(head.version, head.offset, head.time_ms).to_bytes(), {}
        for shard, added in changes.added.items():
            old = shards.get(shard) or Stored(b"", None)
            tail, count = old.tail + added.data, old.tail_count + added.count
            dim = old.dim if old.stamp else added.dim
            window_ms = old.window_ms if old.stamp else added.window_ms
            checksum = zlib.adler32(tail)
            shards[shard] = Stored(stamp, old.sketch, dim, tail, count, checksum, window_ms)
            size, old_size = (
                max(len(s.tail), 4 * s.tail_count * dim) for s in (shards[shard], old)
            )
            step = changes.long_tail
            if size >= step and (not step or 4 * size // step > 4 * old_size // step):
                long[shard] = LongTail(size, dim)
        for shard, folded in changes.folded.items():
            self.folds += bool(shard in shards and shards[shard].tail)
            shards[shard] = Stored(
                folded.stamp.to_bytes(), folded.sketch, folded.dim, window_ms=folded.window_ms
            )
        for shard in [*changes.added, *changes.folded]:
            due.setdefault(shard, head.version)
            if tombstone := unsent.pop(shard, None):
                due[shard] = tombstone.version
        for shard in changes.removed:
            shards.pop(shard, None)
            due.pop(shard, None)
            unsent[shard] = Tombstone(shard, head.version, b"%d" % head.version)
        totals = self._table("totals", partition)
        totals |= changes.totals | {window: None for _, window in changes.removed}
        self._table("long", partition).update(long)
        for shard in [*changes.folded, *changes.removed]:
            self._table("long", partition).pop(shard, None)
        return long

    def _awaited(self, partition, changes):
        state, due = self._table("rounds").get(partition), self._table("due", partition)
        start = Head.from_bytes(state, partition).version if state else 0
        return any(due.get(s, math.inf) <= start for s in [*changes.folded, *changes.removed])

    def coarsening_paused(self, stream):
        return False

    def status(self, partition):
        return self.statuses.get(partition)

    def has_format_1(self, partition):
        return not all(stored.stamp for stored in self._table("shards", partition).values())

    def long_tails(self, partition):
        return dict(self._table("long", partition))

    def wipe(self, partition, expected, head):
        if self.version(partition) != expected:
            return False
        self._table("heads")[partition] = head.to_bytes()
        for role in ("rounds", "resends"):
            self._table(role).pop(partition, None)
        for role in ("shards", "due", "unsent", "long", "totals"):
            self._table(role, partition).clear()
        return True

    def as_format_1(self):
        """Become what the first release would hold after the same checkpoints."""
        for partition in list(self._table("heads")):
            self.data["shards", partition] = {
                (name.key, name.window): Stored(b"", seal(snapshot.to_bytes()))
                for name, snapshot in stored_snapshots(self, partition).items()
            }
            self._table("long", partition).clear()
            self._table("totals", partition).clear()
            sizes = [len(stored.sketch) for stored in self._table("shards", partition).values()]
            head = replace(self.head(partition), format=1, largest_shard=max(sizes, default=0))
            self._table("heads")[partition] = head.to_bytes()
        self._table("rounds").clear()

    def report(self, partition, status):
        self.statuses[partition] = status
        return self.version(partition)

    def report_emission(self, partition, problem):
        pass

    def round(self, partition, most):
        if not (latest := self.head(partition)) or latest.format != FORMAT:
            return None
        state = self._table("rounds").setdefault(partition, latest.to_bytes())
        start, due = Head.from_bytes(state, partition), self._table("due", partition)
        listed = sorted(
            (s for s in due if due[s] <= start.version), key=lambda s: (due[s], field(s))
        )
        oldest, resends = min(due.values(), default=None), self._table("resends").get(partition, 0)
        return Round(start, latest, listed[:most], len(due), oldest, resends)

    def end_round(self, partition, start):
        if self._table("rounds").get(partition) == start.to_bytes():
            del self._table("rounds")[partition]

    def mark_sent(self, partition, stamps, listed):
        if not (version := self.version(partition)):
            return
        alone, stale = self._table("resends").get(partition, 0) == listed.resends, False
        for shard, sent in stamps.items():
            held = self._table("shards", partition).get(shard)
            stamp = held and held.stamp
            if stamp == sent and (alone or not held):
                self._table("due", partition).pop(shard, None)
            elif not held:
                self._list_tombstone_again(partition, shard)
            elif sent is not None:
                self._table("due", partition)[shard] = min(listed.latest.version + 1, version)
                stale |= stamp != sent
        if stale:
            self._count_resend(partition)

    def tombstones(self, partition):
        return list(self._table("unsent", partition).values())

    def mark_removed(self, partition, sent):
        for entry in sent if (version := self.version(partition)) else ():
            if entry.shard in self._table("shards", partition):
                self._table("due", partition).setdefault(entry.shard, version)
                self._count_resend(partition)
            elif self._table("unsent", partition).get(entry.shard) == entry:
                del self._table("unsent", partition)[entry.shard]
            else:
                self._list_tombstone_again(partition, entry.shard)

    def _list_tombstone_again(self, partition, shard):
        token = b"again %d" % self._count_resend(partition)
        self._table("unsent", partition)[shard] = Tombstone(shard, self.version(partition), token)

    def _count_resend(self, partition):
        resends = self._table("resends")
        resends[partition] = resends.get(partition, 0) + 1
        return resends[partition]


class MemoryKafka:
    """The core's Log and Publisher."""

    def __init__(self):
        self.records = defaultdict(list)
        self.starts = defaultdict(int)
        self.ends = defaultdict(int)
        self.ids = defaultdict(lambda: "first")
        self.commits = {}
        self.snapshots = []
        self.checkpoint_records = {}
        self.dead_letters = []
        self.anomalies = []
        self.epochs = defaultdict(lambda: [0])
        """The offset at which each leader epoch began."""
        self.leaderless = set()
        self.unreadable = set()
        self.silent = set()
        """Fetches of these get no answer, and nothing says why."""
        self.transactions = {}
        self.refuses_dead_letters = False

    def cut(self, source, offset, new_epoch=True):
        self.records[source] = [each for each in self.records[source] if each.offset < offset]
        self.ends[source] = offset
        self.epochs[source] = [min(start, offset) for start in self.epochs[source]]
        self.epochs[source] += [offset] * new_epoch

    def epoch_end(self, source, leader_epoch):
        return [*self.epochs[source][leader_epoch + 1 :], self.ends[source]][0]

    def partition_count(self, topic):
        return 1 + max((number for name, number in self.ends if name == topic), default=0)

    def offset_at(self, source, time_ms):
        later = (each.offset for each in self.records[source] if each.timestamp >= time_ms)
        return next(later, self.ends[source])

    def topic_id(self, topic):
        return self.ids[topic]

    def offsets(self, topic, partition):
        if (topic, partition) in self.leaderless:
            raise missing_leader(topic, partition)
        return self.starts[topic, partition], self.ends[topic, partition]

    def committed(self, source):
        return self.commits.get(source, {})

    def checkpoint_record(self, partition, fresh=False):
        stored = self.checkpoint_records.get(partition)
        return stored and Head.from_bytes(stored, partition)

    def publish(self, shards):
        self.snapshots += shards
        return {}

    def publish_checkpoint_record(self, partition, head):
        held = self.checkpoint_record(partition)
        if not held or head.version > held.version:
            self.checkpoint_records[partition] = head.to_bytes()

    def history(self):
        return list(self.snapshots)

    def newest(self):
        """Each shard's record of the highest version, as a subscriber keeps it."""
        ordered = sorted(self.snapshots, key=lambda record: (record.version, record.body is None))
        return {record.name: record for record in ordered}

    def compact(self):
        self.snapshots = list(self.newest().values())
