"""How far a stream has come, and what an answer must say of it."""

from typing import Any

from sketchpipe.app._store.catalog import PartitionView
from sketchpipe.schemas._text import iso_time, quoted
from sketchpipe.schemas.config import StreamConfig

_COUNTERS = ("records", "count", "dead_letters", "tombstones", "filtered", "anomalies", "skipped")
_FIELDS = ("key_field", "time_field", "row_field", "item_field", "weight_field")


def freshness(views: list[PartitionView], now_s: float) -> dict[str, Any]:
    """As of `as_of`, every record was counted but the last `lag` and the `skipped`."""
    oldest_ms = min((view.status.checked_ms for view in views if view.status), default=None)
    heads = [view.head for view in views if view.head]
    rejected = sum(head.dead_letters for head in heads)
    return {
        "as_of": None if oldest_ms is None else iso_time(oldest_ms),
        "age_seconds": None if oldest_ms is None else round(max(0, now_s - oldest_ms / 1000), 3),
        "lag": sum(map(_lag, views)),
        "skipped": sum(head.skipped for head in heads),
        "dead_letter_share": rejected and rejected / (rejected + sum(h.records for h in heads)),
        "warnings": list(dict.fromkeys(warning for view in views for warning in _warnings(view))),
    }


def describe(stream: StreamConfig, views: list[PartitionView], now_s: float) -> dict[str, Any]:
    heads = [view.head for view in views if view.head]
    time_ms = max((at for head in heads for at in (head.stream_time_ms, *head.leaps_ms)), default=0)
    # Each worker judges the records that it reads. The one that saw some last knows best.
    verdicts = [(v.status.judged_ms, v.status.rejecting or "") for v in views if v.status]
    return {
        "name": stream.name,
        "kind": stream.kind,
        "topic": stream.topic,
        "algorithm": stream.algorithm,
        "settings": stream.new_sketch().settings,
        "format": stream.format,
        "dim": stream.dim,
        "columns": stream.columns,
        "fields": {name: field for name in _FIELDS if (field := getattr(stream, name))},
        "window": stream.window,
        "retention": stream.retention,
        "stream_time": iso_time(time_ms) if time_ms else None,
        **{name: sum(getattr(head, name) for head in heads) for name in _COUNTERS},
        **freshness(views, now_s),
        "dead_letter_warning": max(verdicts, default=(0, ""))[1] or None,
        "partitions": [
            {
                "partition": view.id.number,
                "offset": view.head.offset if view.head else None,
                "end": view.status.end if view.status else None,
                "lag": _lag(view),
                "problem": view.problems[0] if view.problems else None,
            }
            for view in views
        ],
    }


def _lag(view: PartitionView) -> int:
    end = (view.status.end if view.status else None) or 0
    return max(0, end - (view.head.offset if view.head else 0))


def _warnings(view: PartitionView) -> list[str]:
    warnings, head = list(view.problems), view.head
    warnings += head.doubts if head else ()
    if head and head.skipped:
        warnings.append(f"{view.id} skipped {head.skipped} records that Kafka had deleted")
    if head and head.crowded:
        warnings += [
            f"key {quoted(key)} of stream {view.id.stream} has {active} active sites and `sites` "
            f"is {head.settings.get('sites')}: its error bound covers all, and may exceed epsilon"
            for key, active in head.crowded.items()
        ]
    if head and head.recreations:
        warnings.append(f"the log of {view.id} was replaced or cut: records may be missing")
    if head and head.busy and not warnings:
        warnings.append(f"`sketchpipe {head.busy}` is rewriting {view.id}")
    if head and head.replaying:
        warnings.append(f"{view.id} is replaying up to offset {head.replay_until}")
    return warnings
