"""Picking the key, time and value out of a record that was not made for us."""

from collections.abc import Callable
from decimal import Decimal
from functools import lru_cache
from typing import Any
from uuid import UUID

import msgspec

from sketchpipe.operators import SketchError, as_text
from sketchpipe.schemas._text import epoch_ms, quoted, suggestion
from sketchpipe.schemas.config import StreamConfig
from sketchpipe.schemas.errors import RecordError

_encode = msgspec.msgpack.Encoder(decimal_format="number").encode
_NUMBERS = frozenset((float, int, Decimal))
# A search for the nearest name costs more than reading fifty records.
_suggestion = lru_cache(maxsize=256)(suggestion)

OWN_FIELDS = {
    "rows": ("row", "indices", "values", "dim"),
    "items": ("item", "weight", "items", "weights"),
}


class FieldPicker:
    def __init__(self, stream: StreamConfig) -> None:
        def path(setting: str) -> Callable[[Any], Any] | None:
            given = getattr(stream, setting)
            return _Path(setting, given).find if isinstance(given, str) else None

        self._key, self._time, self._row = map(path, ("key_field", "time_field", "row_field"))
        self._item = path("item_field")
        self._weight = stream.weight_field and _Path("weight_field", stream.weight_field).number
        if self._weight and not self._item:
            self._item = _Path("item_field", "item").find
        self._columns = [_Path("row_field", name).number for name in stream.columns or ()]
        self._own_fields = OWN_FIELDS[stream.kind]

    def pick(self, document: Any) -> tuple[bytes | None, int | None, bytes]:
        """The key and the time, if the stream has fields for them, and msgpack of our shapes."""
        key = time_ms = None
        if self._key:
            found = self._key(document)
            key = (found if type(found) is str else key_text("key_field", found)).encode()
        if self._time:
            found = self._time(document)
            try:
                time_ms = epoch_ms(found)
            except ValueError as error:
                raise RecordError(f"time_field: {error}") from None
        try:
            return key, time_ms, _encode(self._value(document))
        except RecordError:
            raise
        except (OverflowError, TypeError, ValueError) as error:
            raise RecordError(f"a field holds a value that cannot be counted: {error}") from None

    def _value(self, document: Any) -> Any:
        if self._columns:
            return [column(document) for column in self._columns]
        if self._row:
            return self._own(self._row(document))
        if self._item:
            item = self._item(document)
            if not self._weight:
                return self._own(item)
            weight = self._weight(document)
            if type(item) is list:
                return {"items": item, "weights": [weight] * len(item)}
            return {"item": item, "weight": weight}
        return self._own(document)

    def _own(self, value: Any) -> Any:
        """Without the fields that our shapes do not have."""
        if type(value) is dict:
            return {name: value[name] for name in self._own_fields if name in value}
        return value


class _Path:
    """Dots step into objects, and into lists by position. A name may hold dots of its own."""

    def __init__(self, setting: str, path: str) -> None:
        self._label = f"{setting} {quoted(path)}"
        self._path = path
        self._steps = path.split(".")

    def __str__(self) -> str:
        return self._label

    def number(self, document: Any) -> Any:
        if type(found := self.find(document)) not in _NUMBERS:
            raise RecordError(f"{self} is not a number: {quoted(str(found))}")
        return found

    def find(self, document: Any) -> Any:
        if type(document) is dict and self._path in document:
            found = document[self._path]
        else:
            found = document
            try:
                for step in self._steps:  # Objects all the way, as is usual.
                    found = found[step]
            except (KeyError, TypeError):
                found = self._walk(document, self._steps)
        if found is None:
            raise RecordError(f"{self} is null")
        return found

    def _walk(self, node: Any, steps: list[str]) -> Any:
        if not steps or node is None:
            return node
        if type(node) is list and steps[0].isdecimal() and int(steps[0]) < len(node):
            return self._walk(node[int(steps[0])], steps[1:])
        if type(node) is not dict:
            raise RecordError(f"{self} is missing: there is no object to hold {quoted(steps[0])}")
        for taken in range(1, len(steps) + 1):
            if (name := ".".join(steps[:taken])) in node:
                return self._walk(node[name], steps[taken:])
        names = tuple(name[:40] for name in list(node)[:30] if isinstance(name, str))
        raise RecordError(
            f"{self} is missing" + (f": {_suggestion(steps[0], names)}" if names else "")
        )


def key_text(setting: str, value: Any) -> str:
    try:
        return as_text(str(value) if isinstance(value, UUID) else value)
    except SketchError as error:
        raise RecordError(f"{setting}: {error}") from None
