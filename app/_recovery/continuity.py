"""Whether a partition can go on from its checkpoint with every record counted once."""

from typing import NamedTuple

from msgspec.structs import replace

from sketchpipe.app._state.ports import Log
from sketchpipe.app._state.state import FORMAT, Head, PartitionId, Progress
from sketchpipe.schemas.config import StreamConfig
from sketchpipe.schemas.errors import ConflictError


class LogState(NamedTuple):
    topic_id: str | None
    start: int
    end: int


def read_log(log: Log, topic: str, partition: int) -> LogState:
    topic_id = log.topic_id(topic)
    return LogState(topic_id, *(log.offsets(topic, partition) if topic_id else (0, 0)))


class Resumption(NamedTuple):
    head: Head
    warnings: list[str]


def check_settings(stream: StreamConfig, head: Head) -> None:
    wanted = stream.state_settings()
    changes = [
        f"{name} was {head.settings.get(name, 'not set')} and is now {wanted.get(name, 'not set')}"
        for name in {**head.settings, **wanted}
        if head.settings.get(name) != wanted.get(name)
    ]
    if changes:
        raise ConflictError(
            f"stream {stream.name} has stored state under other settings: {'; '.join(changes)}. "
            f"Put them back, give the new settings a new stream name, or remove the state with "
            f"`sketchpipe reset {stream.name}`"
        )


def resume(
    stream: StreamConfig,
    partition: PartitionId,
    stored: Head | None,
    known: Progress | None,
    marker: Head | None,
    log: LogState,
) -> Resumption:
    """The head to read on from. Raises ConflictError, with the way out, if there is none."""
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
        head = Head(offset=log.start, topic_id=log.topic_id, settings=stream.state_settings())
        return Resumption(head, [])
    if stored.busy:
        raise ConflictError(
            f"`sketchpipe {stored.busy}` is rewriting {partition}. If it was interrupted, "
            "run it again"
        )
    check_settings(stream, stored)
    head, warnings = replace(stored, format=FORMAT), []
    if known and known.version > stored.version:
        if marker and marker.version > head.version and head.offset < min(log.start, marker.offset):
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
    if loss := _pass_loss(stream, head, log):
        if stream.on_data_loss == "stop":
            raise ConflictError(
                f'{partition} is stopped: {loss}. To go on without them, set on_data_loss = "skip" '
                f"under [streams.{stream.name}]; to start afresh, run `sketchpipe reset "
                f"{stream.name} --from-beginning`"
            )
        warnings.append(f"{partition} goes on, as on_data_loss allows: {loss}")
    return Resumption(head, warnings)


def _pass_loss(stream: StreamConfig, head: Head, log: LogState) -> str | None:
    """Move `head` past records that Kafka no longer has, and say which they are."""
    offset, reached = head.offset, max(head.offset, head.replay_until)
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
        head.offset = min(offset, log.end)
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
    head.replay_until, head.log_since = 0, head.version
    return loss
