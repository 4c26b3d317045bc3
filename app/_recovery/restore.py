"""Rebuilding partitions from the snapshot topic.

A partition's checkpoint record is a head up to which every snapshot was acknowledged. Reading
resumes at its offset. A later snapshot is ahead of that offset, so until the replay has passed it
the worker leaves out the records that it already covers.
"""

from collections import defaultdict
from typing import NamedTuple

from msgspec.structs import replace

from sketchpipe.app._recovery.maintenance import Maintenance, groups
from sketchpipe.app._state.folding import read_shards
from sketchpipe.app._state.state import Emitted, Head, PartitionId, ShardId
from sketchpipe.app._state.stored import (
    Changes,
    Folded,
    Stamp,
    open_shard,
    open_sketch,
    seal,
    unseal,
)
from sketchpipe.schemas._answers import superseded
from sketchpipe.schemas.errors import ConflictError, DamagedError

_WRITE_BYTES = 8 * 2**20


class Restored(NamedTuple):
    partition: PartitionId
    why: str
    shards: int
    offset: int


class _Found(NamedTuple):
    """A shard's newest record on the topic."""

    version: int
    exists: bool
    held: int = 0
    offset: int = 0
    dim: int | None = None
    nbytes: int = 0
    time_ms: int = 0
    window_ms: int = 0


def restore(job: Maintenance, partial: bool = False) -> list[Restored]:
    """Rebuild the partitions that need it. Nothing is changed unless all of them can be."""
    needs = {partition: why for partition in job.partitions if (why := _need(job, partition))}
    if not needs:
        return []
    # Checkpoint records are read first, so that the snapshots can only be newer.
    checkpoint_records = {partition: job.log.checkpoint_record(partition) for partition in needs}
    found: dict[PartitionId, dict[ShardId, _Found]] = {partition: {} for partition in needs}
    for record in job.history():
        _keep_newest(found, record)
    heads = {p: _plan(job, p, checkpoint_records[p], found[p], partial) for p in needs}
    for partition, plan in heads.items():
        heads[partition] = job.clear_and_mark_busy(partition, "restore", plan)
    _copy(job, heads, found)
    for partition, head in heads.items():
        shards = found[partition]
        dims = {shard[0]: entry.dim for shard, entry in shards.items() if entry.dim}
        for group in groups(list(dims)):
            # The restored shards decide the dimension.
            job.store.forget_dims(partition.stream, group)
            job.store.claim_dims(partition.stream, {key: dims[key] for key in group})
        for stale in groups(list(_merged(shards))):
            head = job.write(partition, head, Changes(removed=stale), above=_newest(shards))
        heads[partition] = job.write(partition, head, above=_newest(shards))
    for partition, head in heads.items():
        job.write(partition, replace(head, busy=None))
    return [Restored(p, why, len(_live(found[p])), heads[p].offset) for p, why in needs.items()]


def _need(job: Maintenance, partition: PartitionId) -> str | None:
    known, checkpoint_record = job.known(partition), job.log.checkpoint_record(partition)
    try:
        head = job.store.head(partition)
        if head is None:
            return "Redis had lost it" if known else None
        if head.busy == "restore":
            return "a restore was interrupted"
        if checkpoint_record and checkpoint_record.version > head.version:
            return "Redis was behind the snapshots"
        for shard, stored in read_shards(job.store, partition, job.store.shard_ids(partition)):
            if stored is not None:
                open_shard(partition.name(shard), stored)
    except DamagedError:
        return "it was damaged"
    return None


def _keep_newest(found: dict[PartitionId, dict[ShardId, _Found]], record: Emitted) -> bool:
    """Keep the record if it is its shard's newest so far, and say whether it is a snapshot."""
    name, version, body = record
    shards = found.get(PartitionId(name.stream, name.partition))
    if shards is None:
        return False
    held = shards.get((name.key, name.window))
    if held and (version < held.version or (version == held.version and not held.exists)):
        return False
    entry = _Found(version, exists=False)
    if body is not None:
        try:
            snapshot = unseal(name, seal(body))
            sketch = open_sketch(snapshot)
        except DamagedError:
            return False  # Its records are then reported as missing.
        dim = getattr(sketch, "dim", None)
        entry = _Found(version, True, sketch.count, snapshot.offset, dim, sketch.nbytes)
        entry = entry._replace(time_ms=snapshot.time_ms, window_ms=snapshot.window_ms or 0)
    shards[name.key, name.window] = entry
    return entry.exists


def _plan(
    job: Maintenance,
    partition: PartitionId,
    checkpoint_record: Head | None,
    shards: dict[ShardId, _Found],
    partial: bool,
) -> Head:
    log = job.log_state(partition)
    settings = job.stream.recorded_settings()
    # A tombstone is sent after its round's checkpoint record. So a newer tombstone means that there
    # is a newer checkpoint record too.
    overtaken = checkpoint_record and any(
        e.version > checkpoint_record.version and not e.exists for e in shards.values()
    )
    if overtaken:
        checkpoint_record = job.log.checkpoint_record(partition, True)
    known = job.known(partition)
    if checkpoint_record is None and known and (job.trimmed or log.start) and not partial:
        raise ConflictError(
            f"{partition} had reached offset {known.offset}, and Kafka has no snapshots that cover "
            f"it{_why_lost(job)}. Take what is left with --partial, or count again what Kafka "
            f"still has with `sketchpipe reset {partition.stream} --from-beginning`"
        )
    head = checkpoint_record or Head(offset=0, topic_id=log.topic_id, settings=settings)
    head = replace(head, unaudited=True)
    shortfall = head.count - head.removed - sum(entry.held for entry in _live(shards).values())
    if shortfall > 0 and not overtaken:
        if not partial:
            raise ConflictError(
                f"the snapshots of {partition} hold {shortfall} fewer {job.stream.kind} than were "
                f"counted{_why_lost(job)}. Take them as they are with --partial, or count again "
                f"what Kafka still has with `sketchpipe reset {partition.stream} --from-beginning`"
            )
        head.removed += shortfall
        head.skipped += shortfall
    elif job.stream.protocol:
        head.count -= shortfall  # A replay could not tell which of the reports were repeats.
    current = job.readable_head(partition)
    if current and not partial and head.offset < min(log.start, current.offset):
        raise ConflictError(
            f"the snapshots of {partition} reach offset {head.offset}, Kafka holds only "
            f"{log.start} on, and Redis is at {current.offset}: restoring would lose records. "
            "Drop a damaged key with `sketchpipe reset --key`, or insist with --partial"
        )
    return head


def _why_lost(job: Maintenance) -> str:
    if not job.trimmed:
        return ""
    return (
        f": the oldest records of {' and '.join(job.trimmed)} were deleted, which "
        "cleanup.policy=compact prevents"
    )


def _copy(
    job: Maintenance,
    heads: dict[PartitionId, Head],
    found: dict[PartitionId, dict[ShardId, _Found]],
) -> None:
    """Read the topic a second time, so that only a few megabytes of it are ever in memory."""
    writes: dict[PartitionId, dict[ShardId, Folded]] = defaultdict(dict)
    copied: dict[PartitionId, set[ShardId]] = defaultdict(set)
    merged = {partition: _merged(shards) for partition, shards in found.items()}
    size = 0

    def flush() -> None:
        for partition, folded in writes.items():
            heads[partition] = job.write(partition, heads[partition], Changes(folded))
            copied[partition].update(folded)
        writes.clear()

    for record in job.history():
        if _keep_newest(found, record) and record.body is not None:
            name = record.name
            partition = PartitionId(name.stream, name.partition)
            entry = found[partition][name.key, name.window]
            if (name.key, name.window) in merged[partition]:
                continue
            stamp = Stamp(entry.version, entry.offset, entry.time_ms)
            shard = Folded(stamp, entry.dim or 0, seal(record.body), entry.held, entry.window_ms)
            writes[partition][name.key, name.window] = shard
            size += len(record.body)
            if size >= _WRITE_BYTES:
                flush()
                size = 0
    flush()
    for partition, head in heads.items():
        shards = _live(found[partition])
        if copied[partition] != shards.keys():
            raise ConflictError("the snapshot topic changed while it was read: run restore again")
        reached = [entry.offset for entry in shards.values() if entry.version > head.log_since]
        head.replay_until = max([head.replay_until, *reached])
        head.largest_shard = max([head.largest_shard, *(e.nbytes for e in shards.values())])
        for (_, start), entry in shards.items():
            if start is not None and entry.window_ms > (job.stream.window_ms or 0):
                head.raise_level(entry.window_ms, reach_ms=start + entry.window_ms)


def _merged(shards: dict[ShardId, _Found]) -> set[ShardId]:
    """Short windows that a long one has replaced, and whose tombstones are yet to come."""
    by_key: dict[str, dict[ShardId, tuple[int, int, int]]] = defaultdict(dict)
    for shard, entry in shards.items():
        if entry.exists and shard[1] is not None:
            by_key[shard[0]][shard] = entry.version, entry.window_ms, shard[1]
    return set().union(*map(superseded, by_key.values()))


def _live(shards: dict[ShardId, _Found]) -> dict[ShardId, _Found]:
    merged = _merged(shards)
    return {shard: entry for shard, entry in shards.items() if entry.exists and shard not in merged}


def _newest(shards: dict[ShardId, _Found]) -> int:
    return max((entry.version for entry in shards.values()), default=0)
