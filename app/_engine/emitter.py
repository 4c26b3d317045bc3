"""Sending checkpointed shards from the store to the snapshot topic, in rounds.

A round begins at a checkpoint. It sends each shard that was due then, as it stands when its turn
comes. It ends with a checkpoint record, which tells `restore` that the topic has all snapshots up
to that checkpoint. Shards that change meanwhile wait for the next round, so every round ends.

The store keeps the round, so any process may go on with it, even two at once.
"""

from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

from msgspec.structs import replace

from sketchpipe.app._state.folding import fold, read_shards, snapshot_of
from sketchpipe.app._state.obstacles import BlockedError
from sketchpipe.app._state.ports import Publisher, Store
from sketchpipe.app._state.state import Emitted, Head, PartitionId, Round, ShardId, Tombstone
from sketchpipe.app._state.stored import Opened, Stored, open_shard
from sketchpipe.operators._items.exact import ExactCounters
from sketchpipe.schemas._records import Items
from sketchpipe.schemas._settings.stored import without_fields
from sketchpipe.schemas.errors import DamagedError

_STEP_SHARDS = 1000
_STEP_BYTES = 2 * 2**20
# Checkpoint records stay readable by every release, as snapshots do.
_CHECKPOINT_RECORD_FORMAT = 1


class Progress(NamedTuple):
    finished: bool
    """Whether the round has ended, or none can begin."""
    round_version: int = 0
    """The version of the checkpoint at which the round began."""
    problems: tuple[str, ...] = ()
    damaged: tuple[ShardId, ...] = ()
    """`problems` and `damaged` tell what the round could not send, once it has ended."""


class Backlog(NamedTuple):
    shards: int
    """How many have changed since their last snapshot."""
    oldest_version: int | None
    """The version of the change that has waited longest."""


class _Failures:
    """Shards that could not be sent. They stay due, and their round passes them over."""

    def __init__(self, round_version: int) -> None:
        self.round_version = round_version
        self.reasons: dict[ShardId, str] = {}
        self.damaged: list[ShardId] = []


class Emitter:
    def __init__(self, store: Store, publisher: Publisher, step_shards: int = _STEP_SHARDS) -> None:
        self.backlogs: dict[PartitionId, Backlog] = {}
        """As each partition's last step found it. Other threads may read it."""
        self._store = store
        self._publisher = publisher
        self._step_shards = step_shards
        self._published: dict[PartitionId, int] = {}
        self._failures: dict[PartitionId, _Failures] = {}

    def emit(
        self, partition: PartitionId, at_least: int = 0, stop: Callable[[], bool] = lambda: False
    ) -> Progress:
        """Send all that is due now. That takes two rounds if one was under way."""
        step, rounds = Progress(finished=False), 0
        while rounds < 2 and not stop():
            step = self.step(partition, at_least)
            rounds += step.finished
        return step

    def step(self, partition: PartitionId, at_least: int = 0) -> Progress:
        """Send about 2 MiB, if the store has reached version `at_least`."""
        head = self._store.head(partition)
        if head is None or not _settled(head, at_least):
            return Progress(finished=True)
        failures = self._failures.get(partition) or _Failures(0)
        listed = self._store.round(partition, len(failures.reasons) + self._step_shards)
        if listed is None or not _settled(listed.latest, at_least):
            return Progress(finished=True)
        self.backlogs[partition] = Backlog(listed.due, listed.oldest_version)
        version = listed.start.version
        if failures.round_version != version:
            failures = self._failures[partition] = _Failures(version)
        try:
            if shards := [shard for shard in listed.shards if shard not in failures.reasons]:
                self._send(partition, shards[: self._step_shards], listed, failures)
                return Progress(False, version)
            self._finish(partition, listed, failures)
        except BlockedError as error:
            self._store.report_emission(partition, f"snapshots are held back: {error}")
            raise
        return Progress(True, version, tuple(failures.reasons.values()), tuple(failures.damaged))

    def _send(
        self, partition: PartitionId, shards: list[ShardId], listed: Round, failures: _Failures
    ) -> None:
        """Shards stop being due only after Kafka has acknowledged them."""
        stamps: dict[ShardId, bytes | None] = {}
        messages, size, snapshots = [], 0, _Snapshots(partition, listed.latest)
        for shard, stored in read_shards(self._store, partition, shards):
            try:
                if stored is not None:
                    messages.append(snapshots.of(shard, stored))
                    size += max(len(messages[-1].body or b""), len(stored.tail))
                stamps[shard] = None if stored is None else stored.stamp
            except DamagedError as error:
                failures.reasons[shard] = str(error)
                failures.damaged.append(shard)
            if size >= _STEP_BYTES:
                break
        for name, reason in self._publisher.publish(messages).items():
            failures.reasons[name.key, name.window] = reason
            del stamps[name.key, name.window]
        self._store.mark_sent(partition, stamps, listed)

    def _finish(self, partition: PartitionId, listed: Round, failures: _Failures) -> None:
        start, latest = listed.start, listed.latest
        if not failures.reasons and self._published.get(partition) != start.version:
            self._publisher.publish_checkpoint_record(partition, _checkpoint_record(start, latest))
            self._published[partition] = start.version
        # Tombstones are sent after the checkpoint record. Otherwise a restore could replay from an
        # earlier checkpoint, whose shards are already deleted. A key's short windows are not
        # deleted until the long window that has their records is sent.
        unsent = {key for key, _ in failures.reasons}
        tombstones = (
            each for each in self._store.tombstones(partition) if each.shard[0] not in unsent
        )
        due = [each for each in tombstones if each.version <= start.version]
        for first in range(0, len(due), _STEP_SHARDS):
            self._remove(partition, due[first : first + _STEP_SHARDS], failures)
        self._store.end_round(partition, start)
        self._store.report_emission(partition, next(iter(failures.reasons.values()), None))
        del self._failures[partition]

    def _remove(self, partition: PartitionId, due: list[Tombstone], failures: _Failures) -> None:
        messages = [Emitted(partition.name(each.shard), each.version, None) for each in due]
        refused = {(n.key, n.window): why for n, why in self._publisher.publish(messages).items()}
        self._store.mark_removed(partition, [each for each in due if each.shard not in refused])
        failures.reasons |= refused


def _checkpoint_record(start: Head, latest: Head) -> Head:
    # Format 1 does not name the fields, and its readers would take them for a changed setting.
    settings = without_fields(start.settings)
    checkpoint_record = replace(start, format=_CHECKPOINT_RECORD_FORMAT, settings=settings)
    if (latest.first_window_ms, latest.removed) != (start.first_window_ms, start.removed):
        # Windows expired during the round, perhaps with changes unsent. So a restore must not take
        # them as complete, and must replay up to the offset at which they had expired.
        checkpoint_record.removed, checkpoint_record.replay_until = latest.removed, latest.offset
        checkpoint_record.expired_before_ms = latest.first_window_ms
    return checkpoint_record


def _settled(head: Head, at_least: int) -> bool:
    return head.version >= at_least and not (head.busy or head.replaying or head.expired_before_ms)


class _Snapshots:
    """Makes the snapshots of a partition's shards."""

    def __init__(self, partition: PartitionId, head: Head) -> None:
        self._partition, self._head = partition, head
        self._empty = cache(head.new_sketch)

    def of(self, shard: ShardId, stored: Stored) -> Emitted:
        opened = open_shard(self._partition.name(shard), stored)
        name, stamp = opened.name, opened.stamp
        if stored.sketch is not None and not opened.tail:
            return Emitted(name, stamp.version, stored.sketch[4:])
        snapshot = snapshot_of(name, stamp, self._head, self._folded(opened), opened.window_ms)
        return Emitted(name, stamp.version, snapshot.to_bytes())

    def _folded(self, shard: Opened) -> bytes:
        exact = None
        if shard.sketch is None and isinstance(tail := shard.tail[0], Items) and not tail.weights:
            exact = self._exact.to_bytes(tail.items)
        return exact or fold(shard, self._empty).to_bytes()

    @cached_property
    def _exact(self) -> ExactCounters:
        return ExactCounters(self._empty())
