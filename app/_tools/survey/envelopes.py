"""What Kafka Connect, Debezium and CloudEvents wrap around an event."""

from collections import Counter
from typing import Any, NamedTuple

from sketchpipe.schemas._records import Path

INSERTS = ["c", "r"]
"""Debezium's operations for an insert, and for a row that a snapshot read."""
CANNOT_SUBTRACT = (
    "A sketch cannot subtract, so only inserts and snapshot reads count: "
    "later updates and deletes of a row are left out."
)


class Envelope(NamedTuple):
    root: str = ""
    """What the paths of the event's own fields start with."""
    time_paths: tuple[str, ...] = ()
    """The paths of the envelope's own times, the best first."""
    where: dict[str, Any] | None = None
    note: str | None = None
    is_change_log: bool = False


def envelope_of(documents: list[Any]) -> Envelope:
    root = ""
    if _mostly_have(documents, {"schema", "payload"}):
        root, documents = "payload.", [value_at(document, "payload") for document in documents]
    if _mostly_have(documents, {"specversion", "type", "source", "data"}):
        inner = envelope_of([value_at(document, "data") for document in documents])
        types = Counter(str(value_at(document, "type")) for document in documents)
        where = {f"{root}data.{path}": test for path, test in (inner.where or {}).items()}
        note = inner.note
        if len(types) > 1 and not where:
            where = {f"{root}type": types.most_common(1)[0][0]}
            note = f"The topic has {len(types)} types of CloudEvents, and the commonest is counted."
        root, times = f"{root}data.{inner.root}", (f"{root}time",)
        return Envelope(root, times, where or None, note, inner.is_change_log)
    if _mostly_have(documents, {"op", "source"}) and any(value_at(d, "after") for d in documents):
        times_ms = (f"{root}source.ts_ms", f"{root}ts_ms")
        return Envelope(f"{root}after.", times_ms, {f"{root}op": INSERTS}, CANNOT_SUBTRACT, True)
    if _mostly_have(documents, {"__op"}):  # Flattened by Debezium's ExtractNewRecordState.
        return Envelope(root, (), {f"{root}__op": INSERTS}, CANNOT_SUBTRACT, True)
    return Envelope(root)


def value_at(document: Any, path: str) -> Any:
    return Path("", path).find((document,), required=False)


def _mostly_have(documents: list[Any], names: set[str]) -> bool:
    return 2 * sum(type(each) is dict and names <= each.keys() for each in documents) > len(
        documents
    )
