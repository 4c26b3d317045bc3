"""What a store holds, with each tail folded in."""

from sketchpipe.app._state.folding import fold, read_shards, snapshot_of
from sketchpipe.app._state.stored import open_shard, unseal


def stored_snapshots(store, partition):
    """Each shard as a snapshot, by name."""
    head, found = store.head(partition), {}
    for shard, stored in read_shards(store, partition, store.shard_ids(partition)):
        name = partition.name(shard)
        opened = open_shard(name, stored)
        if opened.tail:
            found[name] = snapshot_of(
                name, opened.stamp, head, fold(opened, head.new_sketch).to_bytes(), opened.window_ms
            )
        else:
            found[name] = unseal(name, stored.sketch)
    return found


def all_sent(store, partition):
    """Whether no snapshot or tombstone is due in a real Redis."""
    keys = store.keys(partition)
    with store.connection.use() as client:
        return not client.exists(keys.due, keys.unsent)
