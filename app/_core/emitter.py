"""Copying checkpointed shards from the store to the snapshot topic.

It keeps nothing in memory that matters, so any process may run it, even two at once.
"""

from collections.abc import Iterator, Sequence
from typing import TypeVar

from sketchpipe.app._core.ports import Outlet, Store
from sketchpipe.app._core.state import Emitted, Head, PartitionId, Unsent, unseal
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
        problems = [p for group in groups(unsent, head) for p in self._send(partition, group)]
        # 3. The marker tells `restore` that the topic is whole up to this head.
        if not problems and self._marked.get(partition) != head.version:
            self._outlet.publish_marker(partition, head)
            self._marked[partition] = head.version
        self._store.report_emission(partition, problems[0] if problems else None)
        return problems

    def _send(self, partition: PartitionId, group: Sequence[Unsent]) -> list[str]:
        messages: list[Emitted] = []
        failed: dict[ShardName, str] = {}
        stored = self._store.shards(partition, [entry.shard for entry in group])
        for entry, sealed in zip(group, stored, strict=True):
            name = partition.name(entry.shard)
            if sealed is None and entry.removed_at is not None:
                messages.append(Emitted(name, entry.removed_at, None))
            elif sealed is None:
                failed[name] = f"the shard of {name} was removed while its snapshot was due"
            else:
                try:
                    messages.append(Emitted(name, unseal(name, sealed).version, sealed[4:]))
                except DamagedError as error:
                    failed[name] = str(error)
        failed |= self._outlet.publish(messages)
        self._store.mark_sent(
            partition, [e for e in group if partition.name(e.shard) not in failed]
        )
        return list(failed.values())
