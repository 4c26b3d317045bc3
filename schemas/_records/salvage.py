"""Reading a document whose only fault is in a field that the stream does not read.

A decoder that skips a field does not notice invalid UTF-8 or a number out of range in it. Such a
record must count whichever way it is decoded, or the counts would depend on batching.
"""

import contextlib
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import msgspec

from sketchpipe.schemas._records import not_finite
from sketchpipe.schemas._records.connect import in_payload
from sketchpipe.schemas._records.documents import Documents, parser
from sketchpipe.schemas._records.fields import OWN_FIELDS, FieldPicker
from sketchpipe.schemas._records.paths import UNREADABLE
from sketchpipe.schemas._settings.paths import segments
from sketchpipe.schemas.config import StreamConfig
from sketchpipe.schemas.errors import RecordError

_EACH = "[]"
_Steps = list[str]


class Salvager:
    def __init__(self, stream: StreamConfig, format: str, max_nesting: int) -> None:
        self._format = format
        self._documents = Documents(format, Any, "a document", max_nesting)
        self._whole, self._elements = parser(format, Any), parser(format, list[msgspec.Raw])
        self._pick = FieldPicker(stream).pick
        holders = [f"{path}." for path in stream.value_paths] or [""]
        paths = [holder + name for holder in holders for name in OWN_FIELDS[stream.kind]]
        paths += [*stream.paths, *(["schema"] if any(map(in_payload, stream.paths)) else [])]
        self._paths = list(map(_steps, paths))

    def decode(self, value: bytes) -> Any:
        """The document, or if that has a fault, as much of it as the stream's fields need."""
        may_hold = self._format == "json" and not_finite.may_hold(value)
        if may_hold and (marked := not_finite.marked(value)) != value:
            return self._decode(marked, not_finite.restored)
        return self._decode(value, lambda document: document)

    def _decode(self, value: bytes, finished: Callable[[Any], Any]) -> Any:
        try:
            return finished(self._documents.decode_any(value))
        except RecordError:
            if self._documents.is_shallow(value):
                with contextlib.suppress(RecordError):
                    if (document := finished(self._parts(value, self._paths))) is not UNREADABLE:
                        self._pick(document)
                        return document
            raise

    def _node(self, value: bytes, paths: list[_Steps]) -> Any:
        with contextlib.suppress(ValueError, TypeError):
            return self._whole(value)
        return self._parts(value, paths) if any(paths) else UNREADABLE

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
            parts = [UNREADABLE] * len(elements)
            inner = [s[1:] for s in paths if s and (s[0] == _EACH or s[0].isdecimal())]
            places = {int(name) for name in below if name.isdecimal()}
            for place in range(len(elements)) if _EACH in below else places:
                if place < len(elements):
                    parts[place] = self._node(bytes(elements[place]), inner)
            return parts
        return UNREADABLE


def _steps(path: str) -> _Steps:
    found = [
        step for part in segments(path) for step in [*(part.split(".") if part else []), _EACH]
    ]
    return found[:-1]


@lru_cache(maxsize=256)
def _members(format: str, names: tuple[str, ...]) -> Callable[[bytes], Any]:
    renamed = {f"f{number}": name for number, name in enumerate(names)}
    fields = [(field, msgspec.Raw, msgspec.Raw()) for field in renamed]
    return parser(format, msgspec.defstruct("Members", fields, rename=renamed))
