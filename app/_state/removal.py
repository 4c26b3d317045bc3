"""Keeping a head's totals true when shards are removed."""

from sketchpipe.app._engine.emitter import groups
from sketchpipe.app._state.ports import Store
from sketchpipe.app._state.state import Head, PartitionId, ShardId, open_sketch, unseal
from sketchpipe.schemas.errors import DamagedError


def discount(store: Store, partition: PartitionId, head: Head, shards: list[ShardId]) -> None:
    """Add what these shards hold in the store to `head.removed`."""
    if head.crowded:
        gone = {key for key, _ in shards}
        head.crowded = {key: sites for key, sites in head.crowded.items() if key not in gone}
    try:
        head.removed += sum(
            open_sketch(unseal(partition.name(shard), stored)).count
            for group in groups(shards, head)
            for shard, stored in zip(group, store.shards(partition, group), strict=True)
            if stored is not None
        )
    except DamagedError:
        head.removed = head.count  # Nothing is known any more of how much the others hold.
