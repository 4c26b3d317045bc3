"""Finding a field in a document by its path."""

from functools import lru_cache
from typing import Any

from sketchpipe.schemas._settings.paths import segments
from sketchpipe.schemas._text import quoted, suggestion
from sketchpipe.schemas.errors import RecordError

Scope = tuple[Any, ...]
"""A document, an element of one of its lists, an element of a list in that, and so on."""

UNREADABLE = object()
"""Stands for a value that cannot be decoded. No field accepts it."""

# A search for the nearest name costs more than reading fifty records.
_suggestion = lru_cache(maxsize=256)(suggestion)
_MAX_NAMES = 30


class _MissingError(LookupError):
    """Its arguments are the node that lacks a step of the path, and that step."""


class Path:
    """Dots step into objects, and into lists by position. A name may hold dots of its own."""

    def __init__(self, setting: str, path: str) -> None:
        self.text = path
        self._label = f"{setting} {quoted(path)}"
        *lists, self._last = segments(path)
        self.lists = tuple(lists)

    def __str__(self) -> str:
        return self._label

    def find(self, scope: Scope, required: bool = True, nullable: bool = False) -> Any:
        """If it is not required, a field that is missing is None."""
        try:
            found = _find(scope[len(self.lists)], self._last)
        except _MissingError as missing:
            if required:
                raise self._missing(*missing.args) from None
            return None
        if found is None and required and not nullable:
            raise RecordError(f"{self} is null")
        if found is UNREADABLE:
            raise RecordError(f"{self} cannot be decoded")
        return found

    def scopes(self, document: Any, required: bool = True) -> list[Scope]:
        """A scope for each element of the innermost list, in order."""
        found: list[Scope] = [(document,)]
        for segment in self.lists:
            found = [(*s, entry) for s in found for entry in self._list(s[-1], segment, required)]
        return found

    def _list(self, node: Any, segment: str, required: bool) -> list[Any]:
        try:
            found = _find(node, segment)
        except _MissingError as missing:
            try:  # Web forms have names that end in [] themselves.
                found = _find(node, f"{segment}[]")
            except _MissingError:
                if required:
                    raise self._missing(*missing.args) from None
                return []
            return found if type(found) is list else [found]
        if type(found) is list:
            return found
        if required or found is UNREADABLE:
            what = "null" if found is None else "not a list"
            raise RecordError(f"{self}: {quoted(segment) if segment else 'the value'} is {what}")
        return []

    def _missing(self, node: Any, step: str) -> RecordError:
        if type(node) is list and not step.isdecimal():
            hint = f": {quoted(step)} is asked of a list; [] steps into its elements, as in a[].b"
        elif type(node) is not dict:
            hint = f": there is no object to hold {quoted(step)}"
        elif holder := next((n for n, v in node.items() if type(v) is dict and step in v), None):
            hint = f": {quoted(step)} is inside {quoted(str(holder))}"
        else:
            names = tuple(name[:40] for name in list(node)[:_MAX_NAMES] if isinstance(name, str))
            hint = f": {_suggestion(step, names)}" if names else ""
        return RecordError(f"{self} is missing{hint}")


def _find(node: Any, path: str) -> Any:
    """Try the whole path as one name first, and then the shortest name at each step."""
    if not path:
        return node
    if type(node) is dict and path in node:
        return node[path]
    steps, at = path.split("."), 0
    while at < len(steps) and node is not None and node is not UNREADABLE:
        first = name = steps[at]
        at += 1
        if type(node) is list and name.isdecimal() and int(name) < len(node):
            node = node[int(name)]
            continue
        if type(node) is not dict:
            raise _MissingError(node, first)
        while name not in node:
            if at == len(steps):
                raise _MissingError(node, first)
            name, at = f"{name}.{steps[at]}", at + 1
        node = node[name]
    return node
