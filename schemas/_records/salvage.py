"""Reading a document whose only fault is in a field that the stream does not read.

A decoder that skips a field does not notice invalid UTF-8 or a number out of range in it. Such a
record must count whichever way it is decoded, or the counts would depend on batching.
"""

import contextlib
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import msgspec

from sketchpipe.schemas._records.documents import Documents, parser
from sketchpipe.schemas._records.fields import OWN_FIELDS, FieldPicker
from sketchpipe.schemas.config import StreamConfig
from sketchpipe.schemas.errors import RecordError

_UNREADABLE = object()  # No field accepts it.
_Steps = list[str]


class Salvager:
    def __init__(self, stream: StreamConfig, format: str, max_nesting: int) -> None:
        self._format = format
        self._documents = Documents(format, Any, "a document", max_nesting)
        self._whole, self._elements = parser(format, Any), parser(format, list[msgspec.Raw])
        self._pick = FieldPicker(stream).pick
        value = stream.item_field or (None if stream.columns else stream.row_field)
        paths = [stream.key_field, stream.time_field, stream.weight_field, *(stream.columns or ())]
        paths += [f"{value}.{name}" if value else name for name in OWN_FIELDS[stream.kind]]
        self._paths = [path.split(".") for path in paths if path]

    def decode(self, value: bytes) -> Any:
        """The document, or if that has a fault, as much of it as the stream's fields need."""
        try:
            return self._documents.decode_any(value)
        except RecordError:
            if self._documents.is_shallow(value):
                with contextlib.suppress(RecordError):
                    if (document := self._parts(value, self._paths)) is not _UNREADABLE:
                        self._pick(document)
                        return document
            raise

    def _node(self, value: bytes, paths: list[_Steps]) -> Any:
        with contextlib.suppress(ValueError, TypeError):
            return self._whole(value)
        return self._parts(value, paths) if any(paths) else _UNREADABLE

    def _parts(self, value: bytes, paths: list[_Steps]) -> Any:
        below: dict[str, list[_Steps]] = {}
        for steps in paths:
            for taken in range(1, len(steps) + 1):  # A name may hold dots.
                below.setdefault(".".join(steps[:taken]), []).append(steps[taken:])
        with contextlib.suppress(ValueError, RecursionError):
            found = msgspec.structs.astuple(_members(self._format, tuple(below))(value))
            named = zip(below, map(bytes, found), strict=True)
            return {name: self._node(raw, below[name]) for name, raw in named if raw}
        with contextlib.suppress(ValueError, RecursionError):
            elements = self._elements(value)
            parts = [_UNREADABLE] * len(elements)
            inner = [steps[1:] for steps in paths if steps and steps[0].isdecimal()]
            for place in {int(name) for name in below if name.isdecimal()}:
                if place < len(elements):
                    parts[place] = self._node(bytes(elements[place]), inner)
            return parts
        return _UNREADABLE


@lru_cache(maxsize=256)
def _members(format: str, names: tuple[str, ...]) -> Callable[[bytes], Any]:
    renamed = {f"f{number}": name for number, name in enumerate(names)}
    fields = [(field, msgspec.Raw, msgspec.Raw()) for field in renamed]
    return parser(format, msgspec.defstruct("Members", fields, rename=renamed))
