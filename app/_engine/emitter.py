"""Copying checkpointed shards from the store to the snapshot topic.

It keeps nothing in memory that matters, so any process may run it, even two at once.
"""

from collections.abc import Iterator, Sequence
from typing import TypeVar

from sketchpipe.app._state.ports import Outlet, Store
from sketchpipe.app._state.state import Emitted, Head, PartitionId, Unsent, unseal
from sketchpipe.schemas.errors import DamagedError
from sketchpipe.schemas.snapshots import ShardName

_T = TypeVar("_T")
_GROUP_BYTES = 8 * 2**20
_GROUP_SHARDS = 2000


def groups(shards: Sequence[_T], head: Head) -> Iterator[Sequence[_T]]:
    """Runs of a partition's shards that are small enough to hold at once."""
    stride = max(1, min(_GROUP_SHARDS, _GROUP_BYTES // max(head.largest_shard, 1)))
    return (shards[start : start + stride] for start in range(0, len(shards), stride))


class Emitter:
    def __init__(self, store: Store, outlet: Outlet) -> None:
        self._store = store
        self._outlet = outlet
        self._marked: dict[PartitionId, int] = {}

    def emit(self, partition: PartitionId, at_least: int = 0) -> list[str]:
        """Send what is unsent, if the store is at version `at_least`. Returns what failed."""
        # 1. Every change up to this head is on the topic already, or on the list read next.
        head = self._store.head(partition)
        if head is None or head.version < at_least or head.busy or head.replaying:
            return []
        unsent = self._store.unsent(partition)
        # 2. Entries leave the list only after Kafka has acknowledged them.
        changed = [entry for entry in unsent if entry.removed_at is None]
        failed = self._send(partition, head, changed)
        # 3. The marker tells `restore` that the topic is whole up to this head. A shard that was
        #    removed since then may have changed before it, so the marker waits a round.
        removed = [entry for entry in unsent if entry.removed_at is not None]
        overtaken = any((entry.removed_at or 0) > head.version for entry in removed)
        if overtaken or None in failed.values():
            return []
        if not failed and self._marked.get(partition) != head.version:
            self._outlet.publish_marker(partition, head)
            self._marked[partition] = head.version
        # 4. Tombstones follow their marker, so that no replay starts before a removal it lacks.
        failed |= self._send(partition, head, removed)
        problems = [problem for problem in failed.values() if problem]
        self._store.report_emission(partition, problems[0] if problems else None)
        return problems

    def _send(
        self, partition: PartitionId, head: Head, entries: list[Unsent]
    ) -> dict[ShardName, str | None]:
        """Those that were not sent, and why: None if they have changed since they were listed."""
        failed: dict[ShardName, str | None] = {}
        for group in groups(entries, head):
            messages = []
            stored = self._store.shards(partition, [entry.shard for entry in group])
            for entry, sealed in zip(group, stored, strict=True):
                name = partition.name(entry.shard)
                if (sealed is None) != (entry.removed_at is not None):
                    failed[name] = None
                elif sealed is None:
                    messages.append(Emitted(name, entry.removed_at or 0, None))
                else:
                    try:
                        messages.append(Emitted(name, unseal(name, sealed).version, sealed[4:]))
                    except DamagedError as error:
                        failed[name] = str(error)
            failed |= self._outlet.publish(messages)
            sent = [entry for entry in group if partition.name(entry.shard) not in failed]
            self._store.mark_sent(partition, sent)
        return failed
