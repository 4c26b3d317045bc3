"""Keeping all of a worker's shards within `limits.memory`, less a quarter for the next step."""

from collections.abc import Sequence

from sketchpipe.app._engine.shards import Shards

# Redis refuses a command above 1 GB, and serves no one else while a script runs.
_MAX_CHECKPOINT_BYTES = 192 * 2**20
_MAX_CHECKPOINT_SHARDS = 50_000


def must_checkpoint(partitions: Sequence[Shards], limit_bytes: int) -> bool:
    # Partitions are written one by one, and what is written is held twice.
    writing = max((shards.checkpoint_bytes for shards in partitions), default=0)
    return (
        sum(shards.changed_bytes for shards in partitions) + 2 * writing > limit_bytes * 3 // 4
        or writing > _MAX_CHECKPOINT_BYTES
        or any(len(shards.pending) > _MAX_CHECKPOINT_SHARDS for shards in partitions)
    )


def evict(partitions: Sequence[Shards], limit_bytes: int) -> None:
    """Drop unchanged shards, the same share of each partition's."""
    room = max(0, limit_bytes * 3 // 4 - sum(shards.changed_bytes for shards in partitions))
    clean = sum(shards.clean_bytes for shards in partitions)
    if clean > room:
        for shards in partitions:
            shards.evict(shards.clean_bytes * room // clean)
