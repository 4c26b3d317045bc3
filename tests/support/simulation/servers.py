"""Redis and Kafka in memory. tests/app/store checks that this store behaves as Redis does."""

from collections import defaultdict

from sketchpipe.app._state.state import Head, Unsent


class MemoryStore:
    def __init__(self, check_version=True):
        self.check_version = check_version
        self.data = {}
        self.statuses = {}
        self._resends = 0

    def _table(self, *name):
        return self.data.setdefault(name, {})

    def backup(self):
        return {name: dict(table) for name, table in self.data.items()}

    def head(self, partition):
        stored = self._table("heads").get(partition)
        return stored and Head.from_bytes(stored, partition)

    def version(self, partition):
        return head.version if (head := self.head(partition)) else 0

    def shards(self, partition, ids):
        return [self._table("shards", partition).get(shard) for shard in ids]

    def shard_ids(self, partition, key=None):
        return [s for s in self._table("shards", partition) if key in (None, s[0])]

    def expired(self, partition, first_window_ms, most):
        windowed = [shard for shard in self.shard_ids(partition) if shard[1] is not None]
        return sorted((s for s in windowed if s[1] < first_window_ms), key=lambda s: s[::-1])[:most]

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

    def checkpoint(self, partition, expected, head, writes, removals=()):
        if self.check_version and self.version(partition) != expected:
            return False
        self._table("heads")[partition] = head.to_bytes()
        for shard, sealed in [*writes.items(), *((shard, None) for shard in removals)]:
            if sealed is None:
                self._table("shards", partition).pop(shard, None)
            else:
                self._table("shards", partition)[shard] = sealed
            self._list(partition, shard, head.version, b"%d" % head.version)
        return True

    def wipe(self, partition, expected, head):
        if self.version(partition) != expected:
            return False
        self._table("heads")[partition] = head.to_bytes()
        self._table("shards", partition).clear()
        self._table("unsent", partition).clear()
        return True

    def report(self, partition, status):
        self.statuses[partition] = status
        return self.version(partition)

    def report_emission(self, partition, problem):
        pass

    def unsent(self, partition):
        return list(self._table("unsent", partition).values())

    def mark_sent(self, partition, sent):
        if not (version := self.version(partition)):
            return
        listed = self._table("unsent", partition)
        for entry in sent:
            if listed.get(entry.shard) == entry:
                del listed[entry.shard]
            else:
                self._resends += 1
                self._list(partition, entry.shard, version, b"again %d" % self._resends)

    def _list(self, partition, shard, version, token):
        removed_at = None if shard in self._table("shards", partition) else version
        self._table("unsent", partition)[shard] = Unsent(shard, removed_at, token)


class MemoryKafka:
    """The core's Log and Outlet."""

    def __init__(self):
        self.records = defaultdict(list)
        self.starts = defaultdict(int)
        self.ends = defaultdict(int)
        self.ids = defaultdict(lambda: "first")
        self.commits = {}
        self.snapshots = []
        self.markers = {}
        self.dead_letters = []
        self.anomalies = []

    def topic_id(self, topic):
        return self.ids[topic]

    def offsets(self, topic, partition):
        return self.starts[topic, partition], self.ends[topic, partition]

    def committed(self, source):
        return self.commits.get(source, {})

    def marker(self, partition, fresh=False):
        stored = self.markers.get(partition)
        return stored and Head.from_bytes(stored, partition)

    def publish(self, shards):
        self.snapshots += shards
        return {}

    def publish_marker(self, partition, head):
        held = self.marker(partition)
        if not held or head.version > held.version:
            self.markers[partition] = head.to_bytes()

    def history(self):
        return list(self.snapshots)

    def newest(self):
        """Each shard's record of the highest version, as a subscriber keeps it."""
        ordered = sorted(self.snapshots, key=lambda record: (record.version, record.body is None))
        return {record.name: record for record in ordered}

    def compact(self):
        self.snapshots = list(self.newest().values())
