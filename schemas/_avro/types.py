"""An Avro schema as a graph of types, with names resolved."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from sketchpipe.schemas._avro.logical import converter
from sketchpipe.schemas._text import quoted

_MAX_SCHEMA_CHARACTERS = 2**20
_PRIMITIVES = ("null", "boolean", "int", "long", "float", "double", "bytes", "string")


@dataclass(eq=False, repr=False)
class AvroType:
    kind: str
    """A primitive's name, or record, enum, fixed, array, map or union."""
    parts: list["AvroType"] = field(default_factory=list)
    """A record's fields, a union's branches, or the one type that an array or a map holds."""
    names: list[str] = field(default_factory=list)
    """The names of a record's fields, or an enum's symbols."""
    aliases: list[tuple[str, str]] = field(default_factory=list)
    """Pairs of an alias and the name of its field."""
    size: int = 0
    """The length of a `fixed` type, in bytes."""
    logical: str | None = None
    convert: Callable[[Any], Any] | None = None
    """Converts the plain value to that of the logical type."""
    connect_name: str = ""
    """Kafka Connect's name for what the value means."""


def parse_schema(schema: str, references: Sequence[str]) -> AvroType:
    """Raises whatever a malformed schema causes."""
    if sum(map(len, (*references, schema))) > _MAX_SCHEMA_CHARACTERS:
        raise ValueError(f"it is longer than {_MAX_SCHEMA_CHARACTERS} characters")
    parser = _Parser()
    return [parser.parse(json.loads(text), "") for text in (*references, schema)][-1]


class _Parser:
    def __init__(self) -> None:
        self._named: dict[str, AvroType] = {}

    def parse(self, schema: Any, namespace: str) -> AvroType:
        if isinstance(schema, str):
            for name in (f"{namespace}.{schema}", schema):
                if found := AvroType(name) if name in _PRIMITIVES else self._named.get(name):
                    return found
            raise ValueError(f"unknown type {quoted(schema)}")
        if isinstance(schema, list):
            return AvroType("union", [self.parse(branch, namespace) for branch in schema])
        kind = schema["type"]
        if kind in ("array", "map"):
            held = schema["items" if kind == "array" else "values"]
            return AvroType(kind, [self.parse(held, namespace)])
        if kind not in ("record", "error", "enum", "fixed"):
            return _logical(self.parse(kind, namespace), schema)
        name = schema["name"]
        if "." not in name and (namespace := schema.get("namespace", namespace)):
            name = f"{namespace}.{name}"
        if kind == "enum":
            self._named[name] = AvroType(kind, names=list(map(str, schema["symbols"])))
        elif kind == "fixed":
            if type(size := schema["size"]) is not int or size < 0:
                raise ValueError("the size of a fixed must be a whole number")
            self._named[name] = _logical(AvroType(kind, size=size), schema)
        else:
            # Named before its fields are parsed, since they may refer to it.
            record = self._named[name] = AvroType("record")
            for entry in schema["fields"]:
                record.names.append(label := str(entry["name"]))
                record.parts.append(self.parse(entry["type"], name.rpartition(".")[0]))
                record.aliases += [(str(alias), label) for alias in entry.get("aliases") or ()]
        return self._named[name]


def _logical(plain: AvroType, schema: dict[str, Any]) -> AvroType:
    if plain.kind in ("int", "long") and "connect.name" in schema:
        plain = replace(plain, connect_name=str(schema["connect.name"]))
    if plain.kind != schema["type"] or (convert := converter(schema)) is None:
        return plain
    return replace(plain, logical=schema["logicalType"].removeprefix("local-"), convert=convert)
