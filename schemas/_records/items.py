"""Decoding the values of item records."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from msgspec import Struct

from sketchpipe.operators import as_text
from sketchpipe.schemas._records.documents import Documents, parser
from sketchpipe.schemas._records.rows import MAX_MAGNITUDE
from sketchpipe.schemas._records.scalars import label
from sketchpipe.schemas.config import Limits
from sketchpipe.schemas.errors import RecordError

_MSGPACK_BIN = (b"\xc4", b"\xc5", b"\xc6")
_SHAPES = 'an item, a list of items, {"item", "weight"} or {"items", "weights"}'


class Items(NamedTuple):
    items: Sequence[str]
    weights: list[float] | None
    """None if every weight is 1."""


class _ItemObject(Struct):
    item: Any = None
    weight: float | None = None
    items: list[Any] | None = None
    weights: list[float] | None = None


class ItemDecoder:
    def __init__(self, limits: Limits) -> None:
        self._max_length = limits.item_length
        self._plain = {name: parser(name, str) for name in ("json", "msgpack")}
        self._plain["text"] = bytes.decode
        shape = str | int | float | bool | list[Any] | _ItemObject
        self._documents = {
            name: Documents(name, shape, _SHAPES, limits.nesting) for name in ("json", "msgpack")
        }
        # A decoder takes text or bytes, never both.
        self._binary = Documents("msgpack", bytes, _SHAPES, limits.nesting)

    def decode(self, values: Sequence[bytes], format: str) -> Items:
        """The items of all the values. A RecordError's reason is exact if there is one value."""
        if format not in self._plain:
            raise RecordError(f"format {format} is for rows, and this stream counts items")
        try:
            found = Items(list(map(self._plain[format], values)), None)
        except (ValueError, RecursionError):
            if format == "text":
                found = Items(list(map(as_text, values)), None)
            else:
                found = _gather([self._document(value, format) for value in values])
        longest = max(map(len, found.items), default=0)
        if longest > self._max_length:
            raise RecordError(
                f"an item of {longest} characters is above limits.item_length ({self._max_length})"
            )
        return found

    def _document(self, value: bytes, format: str) -> Any:
        binary = format == "msgpack" and value.startswith(_MSGPACK_BIN)
        return (self._binary if binary else self._documents[format]).decode(value)


def _gather(documents: list[Any]) -> Items:
    items: list[Any] = []
    weights: list[float] = []
    for document in documents:
        given = None
        if type(document) is _ItemObject:
            document, given = _unwrap(document)
        if given is not None:
            weights += [1.0] * (len(items) - len(weights))
            weights += given
        if type(document) is list:
            items += document
        else:
            items.append(document)
    if weights:
        check_weights(weights)
        weights += [1.0] * (len(items) - len(weights))
    return Items(texts(items), weights or None)


def _unwrap(document: _ItemObject) -> tuple[list[Any], list[float] | None]:
    if document.item is not None and document.items is None and document.weights is None:
        return [document.item], None if document.weight is None else [document.weight]
    if document.items is None or document.item is not None or document.weight is not None:
        raise RecordError('an object needs "item" (and "weight"), or "items" (and "weights")')
    if document.weights is not None and len(document.weights) != len(document.items):
        raise RecordError(f"{len(document.items)} items but {len(document.weights)} weights")
    return document.items, document.weights


def texts(items: list[Any]) -> list[str]:
    try:
        return list(map(label, items))
    except ValueError as error:
        raise RecordError(f"an item is wrong: {error}") from None


def check_weights(weights: list[float]) -> None:
    for weight in weights:
        if not 0 <= weight <= MAX_MAGNITUDE:
            problem = "negative weight" if weight < 0 else "weight is NaN or above 1e100"
            raise RecordError(f"{problem}: {weight}")
