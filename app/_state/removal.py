"""Keeping a head's totals true when shards are removed."""

from sketchpipe.app._state.folding import read_shards
from sketchpipe.app._state.ports import Store
from sketchpipe.app._state.state import Head, PartitionId, ShardId
from sketchpipe.app._state.stored import open_shard
from sketchpipe.schemas.errors import DamagedError


def discount(store: Store, partition: PartitionId, head: Head, shards: list[ShardId]) -> None:
    """Add what these shards hold in the store to `head.removed`."""
    if head.crowded:
        gone = {key for key, _ in shards}
        head.crowded = {key: sites for key, sites in head.crowded.items() if key not in gone}
    try:
        head.removed += sum(
            open_shard(partition.name(shard), stored).count
            for shard, stored in read_shards(store, partition, shards)
            if stored is not None
        )
    except DamagedError:
        head.removed = head.count  # Nothing is known any more of how much the others hold.
