"""Whether a partition can go on from its checkpoint with every record counted once."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

from msgspec.structs import replace
from zlib_ng import zlib_ng

from sketchpipe.app._intake.records import Record
from sketchpipe.app._state.ports import Log, Source, Store
from sketchpipe.app._state.state import FORMAT, Head, LastRecord, PartitionId, Progress
from sketchpipe.schemas.config import StreamConfig
from sketchpipe.schemas.errors import ConflictError


class LogState(NamedTuple):
    topic_id: str | None
    start: int
    end: int
    rewritten_from: int | None = None
    """From here on, the log no longer has the records that the checkpoint counted."""


class RewrittenError(Exception):
    """The log now has a different record at the offset of the last one read."""

    def __init__(self, expected: LastRecord) -> None:
        self.expected = expected


def fingerprint(record: Record) -> LastRecord:
    """A checksum of the record itself, since compaction and some services rebuild batches."""
    checksum = zlib_ng.crc32(b"%d:%b:" % (record.timestamp or 0, record.key or b""))
    return LastRecord(record.offset, zlib_ng.crc32(record.value or b"", checksum))


def read_log(log: Log, topic: str, partition: int) -> LogState:
    topic_id = log.topic_id(topic)
    return LogState(topic_id, *(log.offsets(topic, partition) if topic_id else (0, 0)))


def compare_log(
    log: Log, source: Source, head: Head | None, differing: LastRecord | None
) -> LogState:
    """The log's state, including whether it was truncated and then filled with new records.

    `differing` is a record that was read earlier, and whose offset now has a different one.
    """
    state = read_log(log, *source)
    if head is None or head.topic_id != state.topic_id:
        return state
    if head.leader_epoch:
        end = log.epoch_end(source, head.leader_epoch.number)
        if end is not None and end < head.leader_epoch.end:
            return state._replace(rewritten_from=end)
    if differing and differing == head.last_record:
        return state._replace(rewritten_from=differing.offset)
    return state


def first_head(
    stream: StreamConfig, number: int, state: LogState, log: Log, store: Store, now_ms: int
) -> Head:
    """The head of a partition that was never read."""
    head = Head(offset=state.start, topic_id=state.topic_id, settings=stream.recorded_settings())
    start = stream.start_ms(now_ms)
    if start == "earliest" or state.topic_id is None:
        return head
    oldest = store.head(PartitionId(stream.name, 0)) if number else None
    head.first_partitions = oldest.first_partitions if oldest else log.partition_count(stream.topic)
    # A partition that was added later has only records from after the start, so all of it is read.
    if number < head.first_partitions:
        source = Source(stream.topic, number)
        head.offset = state.end if start == "latest" else log.offset_at(source, start)
    return head


class Resumption(NamedTuple):
    head: Head
    warnings: list[str]


def check_settings(stream: StreamConfig, head: Head) -> None:
    _check_levels(stream, head)
    if changes := stream.changed_settings(head.settings):
        raise ConflictError(
            f"stream {stream.name} has stored state under other settings: {'; '.join(changes)}. "
            f"Put them back, give the new settings a new stream name, or remove the state with "
            f"`sketchpipe reset {stream.name}`"
        )


def _check_levels(stream: StreamConfig, head: Head) -> None:
    for (_, wanted), (stored, _, _) in product(stream.coarsen_ms, head.levels):
        if max(wanted, stored) % min(wanted, stored):
            raise ConflictError(
                f"stream {stream.name} has stored windows of {stored / 1000:g} s, so `coarsen` "
                f"cannot make them {wanted / 1000:g} s long: choose a multiple or a divisor"
            )


def resume(
    stream: StreamConfig,
    partition: PartitionId,
    stored: Head | None,
    known: Progress | None,
    checkpoint_record: Head | None,
    log: LogState,
    first: Callable[[], Head],
) -> Resumption:
    """The head to resume from. If there is none, raises ConflictError with the remedy."""
    if log.topic_id is None:
        raise ConflictError(
            f"topic {stream.topic} of stream {stream.name} does not exist: create it, "
            "or restart a worker, which does"
        )
    if stored is None:
        if known:
            raise ConflictError(
                f"Redis has no checkpoint of {partition}, which had reached offset {known.offset}. "
                f"Rebuild it with `sketchpipe restore`, or start afresh with `sketchpipe reset "
                f"{stream.name} --from-beginning`"
            )
        return Resumption(first(), [])
    if stored.busy:
        raise ConflictError(
            f"`sketchpipe {stored.busy}` is rewriting {partition}. If it was interrupted, "
            "run it again"
        )
    check_settings(stream, stored)
    head, warnings = replace(stored, format=FORMAT, settings=stream.recorded_settings()), []
    if renamed := stream.changed_fields(stored.settings):
        warnings.append(renamed)
    if known and known.version > stored.version:
        if (
            checkpoint_record
            and checkpoint_record.version > head.version
            and head.offset < min(log.start, checkpoint_record.offset)
        ):
            raise ConflictError(
                f"Redis has gone back to offset {head.offset} of {partition}, which had reached "
                f"{known.offset}, and Kafka holds only {log.start} on. Rebuild it with "
                "`sketchpipe restore`"
            )
        head.version = known.version
        head.replay_until = max(head.replay_until, known.offset)
        warnings.append(
            f"Redis has gone back to offset {head.offset} of {partition}, which had reached "
            f"{known.offset}: replaying the difference from Kafka"
        )
    if loss := _skip_lost_records(stream, head, log):
        if stream.on_data_loss == "stop":
            raise ConflictError(
                f'{partition} is stopped: {loss}. To go on without them, set on_data_loss = "skip" '
                f"under [streams.{stream.name}]; to start afresh, run `sketchpipe reset "
                f"{stream.name} --from-beginning`"
            )
        warnings.append(f"{partition} goes on, as on_data_loss allows: {loss}")
    if head.last_record and head.last_record.offset < log.start:
        head.last_record = None
    return Resumption(head, warnings)


def _skip_lost_records(stream: StreamConfig, head: Head, log: LogState) -> str | None:
    """Move `head` past records that Kafka no longer has, and say which they are."""
    offset, reached = head.offset, max(head.offset, head.replay_until)
    cut = log.rewritten_from
    if head.topic_id != log.topic_id:
        loss = (
            f"topic {stream.topic} was re-created, so any records that the old one held from "
            f"offset {offset} on are missing"
        )
        head.topic_id, head.offset = log.topic_id, log.start
    elif reached > log.end:
        loss = (
            f"the log of topic {stream.topic} ends at offset {log.end}, before the checkpoint at "
            f"{reached}, so records were cut from it"
        )
        head.offset = min(offset, log.end, offset if cut is None else cut)
    elif cut is not None:
        loss = (
            f"the log of topic {stream.topic} was cut at offset {cut} or before and written "
            f"again, as after an unclean leader election. The checkpoint at {offset} has counted "
            "records that are gone, and not those that took their place"
        )
        head.offset = cut
    elif offset < log.start:
        head.skipped += log.start - offset
        head.offset = log.start
        return (
            f"Kafka has deleted the {log.start - offset} records at offsets {offset} to "
            f"{log.start - 1} of topic {stream.topic}, which were not yet counted"
        )
    else:
        return None
    head.recreations += 1
    head.last_record = head.leader_epoch = None
    head.replay_until, head.log_since = 0, head.version
    return loss
