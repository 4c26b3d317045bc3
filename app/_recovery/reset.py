"""Removing a stream's state, or some keys', and telling subscribers."""

import contextlib
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

from msgspec.structs import replace

from sketchpipe.app._monitor.writer import MonitorWriter
from sketchpipe.app._recovery.continuity import first_head
from sketchpipe.app._recovery.maintenance import ATTEMPTS, Maintenance, contended, groups
from sketchpipe.app._state.removal import discount
from sketchpipe.app._state.state import Head, PartitionId, ShardId
from sketchpipe.app._state.stored import Changes
from sketchpipe.schemas.errors import ConflictError


def reset_stream(
    job: Maintenance, from_beginning: bool, monitor: MonitorWriter | None = None
) -> int:
    """Leaves empty partitions under the stream's present settings. Returns the tombstones."""
    heads = {
        partition: job.clear_and_mark_busy(
            partition, "reset", partial(_fresh, job, partition, from_beginning)
        )
        for partition in job.partitions
    }
    job.store.forget_dims(job.stream.name)
    if monitor and _has_monitor(job, monitor):
        monitor.clear()  # While the partitions are busy, no window is judged.
    # Redis may not have known every shard that subscribers do, so the topic is asked.
    emitted: dict[int, set[ShardId]] = defaultdict(set)
    newest = 0
    for name, version, body in job.history():
        newest = max(newest, version)
        if body is not None:
            emitted[name.partition].add((name.key, name.window))
    for partition, head in heads.items():
        for group in groups(list(emitted[partition.number])):
            head = job.write(partition, head, Changes(removed=group), above=newest)
        job.write(partition, replace(head, busy=None), above=newest)
    _emit(job, monitor)
    return sum(len(emitted[partition.number]) for partition in heads)


def reset_keys(job: Maintenance, keys: Sequence[str], monitor: MonitorWriter | None = None) -> int:
    """Returns the shards removed."""
    for partition in job.partitions:
        _removable(job, partition)
    job.store.forget_dims(job.stream.name, keys)
    removed = sum(_remove(job, partition, keys) for partition in job.partitions)
    if monitor and _has_monitor(job, monitor):
        monitor.clear_keys(keys)  # After the shards, or the monitor could read them again.
    _emit(job, monitor)
    return removed


def _has_monitor(job: Maintenance, monitor: MonitorWriter) -> bool:
    """Whether the stream has a monitor, or has state left from one."""
    return bool(job.stream.monitor or monitor.store.overview().version)


def _fresh(
    job: Maintenance, partition: PartitionId, from_beginning: bool, old: Head | None
) -> Head:
    log = job.log_state(partition)
    if from_beginning or (old and old.topic_id != log.topic_id):
        offset = log.start
    elif old:
        offset = max(old.offset, old.replay_until)
    elif known := job.known(partition):
        offset = known.offset
    else:
        now_ms = int(job.clock() * 1e3)
        return first_head(job.stream, partition.number, log, job.log, job.store, now_ms)
    offset = min(max(offset, log.start), log.end)
    return Head(offset=offset, topic_id=log.topic_id, settings=job.stream.recorded_settings())


def _removable(job: Maintenance, partition: PartitionId) -> Head | None:
    head = job.store.head(partition)
    if head and (head.busy or head.replaying):
        raise ConflictError(f"{partition} is being rebuilt: remove keys when it has caught up")
    return head


def _remove(job: Maintenance, partition: PartitionId, keys: Sequence[str]) -> int:
    for _ in range(ATTEMPTS):
        if (head := _removable(job, partition)) is None:
            return 0
        shards = [shard for key in keys for shard in job.store.shard_ids(partition, key)]
        discount(job.store, partition, head, shards)
        # Written even with nothing to remove: the worker may hold the key, not yet checkpointed.
        with contextlib.suppress(ConflictError):
            job.write(partition, head, Changes(removed=shards))
            return len(shards)
    raise contended(partition)


def _emit(job: Maintenance, monitor: MonitorWriter | None) -> None:
    for partition in job.partitions:
        job.emit(partition)
    while monitor and monitor.deliver():
        pass
