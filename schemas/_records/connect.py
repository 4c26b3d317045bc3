"""What Kafka Connect's schemas say of a field: the scale of a decimal, or the unit of a time."""

import contextlib
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from sketchpipe.schemas._avro import AvroType
from sketchpipe.schemas._settings.paths import segments

PAYLOAD = "payload"

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_UNITS = {
    "org.apache.kafka.connect.data.Date": "days",
    "org.apache.kafka.connect.data.Timestamp": "ms",
    "io.debezium.time.Date": "days",
    "io.debezium.time.Timestamp": "ms",
    "io.debezium.time.MicroTimestamp": "us",
    "io.debezium.time.NanoTimestamp": "ns",
}


class Hints(NamedTuple):
    scales: dict[str, int]
    """The scale of each path that leads to a decimal."""
    time_unit: str | None


NO_HINTS = Hints({}, None)


def in_payload(path: str) -> bool:
    return path.startswith((f"{PAYLOAD}.", f"{PAYLOAD}[]")) or path == PAYLOAD


def connect_hints(schema: Any, paths: Iterable[str], time_path: str | None) -> Hints:
    """Read the `schema` that Connect's JSON converter writes beside the `payload`."""
    if type(schema) is not dict:
        return NO_HINTS
    scales = {}
    for path in paths:
        if (found := _described(schema, path)).get("name") == _DECIMAL:
            with contextlib.suppress(LookupError, TypeError, ValueError, OverflowError):
                scales[path] = int(found["parameters"]["scale"])
    name = _described(schema, time_path).get("name") if time_path else None
    return Hints(scales, _UNITS.get(name) if type(name) is str else None)


def _described(schema: dict[str, Any], path: str) -> dict[str, Any]:
    node: Any = {"fields": [{**schema, "field": PAYLOAD}]}
    try:
        for number, segment in enumerate(segments(path)):
            node = node["items"] if number else node
            for step in segment.split(".") if segment else ():
                if "items" in node:
                    node = node["items"]
                elif "values" in node:
                    node = node["values"]
                else:
                    node = next(field for field in node["fields"] if field["field"] == step)
    except (LookupError, TypeError, StopIteration):
        return {}
    return node if type(node) is dict else {}


@lru_cache(maxsize=256)
def avro_time_unit(schema: AvroType, path: str) -> str | None:
    """The unit of a time field, from the `connect.name` that Connect's Avro converter sets."""
    nodes = _branches([schema])
    for step in path.split("."):
        inner = []
        for node in nodes:
            name = step if step in node.names else dict(node.aliases).get(step)
            if node.kind in ("array", "map"):
                inner += node.parts
            elif node.kind == "record" and name:
                inner.append(node.parts[node.names.index(name)])
        nodes = _branches(inner)
    return next((_UNITS[n.connect_name] for n in nodes if n.connect_name in _UNITS), None)


def _branches(nodes: list[AvroType]) -> list[AvroType]:
    found = (part for node in nodes for part in (node.parts if node.kind == "union" else [node]))
    return list(dict.fromkeys(found))
