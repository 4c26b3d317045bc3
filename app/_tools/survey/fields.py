"""Which fields of some documents would make good streams."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple

from sketchpipe.schemas._text import epoch_ms

_USUAL = 0.9
_MAX_DEPTH = 6
_MAX_PATHS = 2000
_MAX_COLUMNS = 256
_YEAR_2000_MS, _YEAR_2100_MS = 946_684_800_000, 4_102_444_800_000
_KEY_WORDS = {"tenant", "customer", "account", "org", "model", "device", "sensor", "service"}
_ITEM_WORDS = {"item", "url", "path", "query", "page", "ip", "word", "term", "product", "sku"}
_WEIGHT_WORDS = {"weight", "bytes", "size", "amount", "count", "quantity"}
_TIME_WORDS = {"time", "timestamp", "ts", "at", "date", "created", "updated"}
_ID_WORDS = {"id", "uuid", "offset", "seq", "port", "status", "code", "version"}


class Proposal(NamedTuple):
    kind: str
    settings: dict[str, Any]
    options: dict[str, Any]
    """Settings that would work too, and that only the user can decide on."""


def propose(documents: list[dict[Any, Any]], keyed: bool) -> list[Proposal]:
    """A stream of rows, a stream of items, both or neither."""
    seen: dict[str, list[Any]] = defaultdict(list)
    for document in documents:
        for path, value in _leaves(document, "", _MAX_DEPTH):
            if path in seen or len(seen) < _MAX_PATHS:
                seen[path].append(value)
    usual = {
        path: values for path, values in seen.items() if len(values) >= _USUAL * len(documents)
    }
    paths: dict[str | None, list[str]] = defaultdict(list)
    for path, values in usual.items():
        paths[_role(path, values)].append(path)

    def variety(path: str) -> int:
        return len(set(map(str, usual[path])))

    labels = paths["text"] + paths["id"]
    key = min((p for p in labels if _words(p) & _KEY_WORDS), key=variety, default=None)
    # Where no value repeats, as with ids, there is no most frequent one.
    item = max(
        (p for p in labels + paths["texts"] if p != key),
        key=lambda p: (
            bool(_words(p) & _ITEM_WORDS),
            variety(p) < len(usual[p]),
            p not in paths["id"],
            variety(p),
        ),
        default=None,
    )
    if item is None:
        item, key = key, None
    settings: dict[str, Any] = {}
    options: dict[str, Any] = {}
    if key:
        (options if keyed else settings)["key_field"] = key
    if paths["time"]:
        options |= {"window": "1h", "time_field": paths["time"][0]}

    proposals = []
    if paths["vector"]:
        vector = max(paths["vector"], key=lambda path: len(usual[path][0]))
        proposals.append(Proposal("rows", settings | {"row_field": vector}, options))
    elif len(paths["number"]) > 1 or (paths["number"] and not item):
        columns = paths["number"][:_MAX_COLUMNS]
        proposals.append(Proposal("rows", settings | {"row_field": columns}, options))
    if item and (not proposals or variety(item) < len(usual[item]) or _words(item) & _ITEM_WORDS):
        weights = [p for p in paths["number"] if _words(p) & _WEIGHT_WORDS and min(usual[p]) >= 0]
        weight = {"weight_field": weights[0]} if weights else {}
        proposals.append(Proposal("items", settings | {"item_field": item}, weight | options))
    return proposals


def _leaves(node: dict[Any, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    for name, value in node.items():
        if type(name) is not str or not name or value is None or len(prefix + name) > 1000:
            continue
        if type(value) is not dict:
            yield prefix + name, value
        elif depth:
            yield from _leaves(value, f"{prefix}{name}.", depth - 1)


def _role(path: str, values: list[Any]) -> str | None:
    kinds, words = set(map(type, values)), _words(path)
    if kinds == {list}:
        inner = {type(entry) for value in values for entry in value}
        if inner == {str}:
            return "texts"
        lengths = [len(value) for value in values]
        regular = lengths.count(lengths[len(lengths) // 2]) >= _USUAL * len(lengths)
        return "vector" if inner and inner <= {int, float, Decimal} and regular else None
    if all(_is_time(value, bool(words & _TIME_WORDS)) for value in values):
        return "time"
    if kinds <= {int, str} and words & _ID_WORDS:
        return "id"
    if kinds <= {int, float, Decimal}:
        return "id" if kinds == {int} and _last_word(path) in _KEY_WORDS else "number"
    return "text" if kinds <= {int, str} else None


def _is_time(value: Any, named_so: bool) -> bool:
    if named_so or isinstance(value, date) or (isinstance(value, str) and "-" in value):
        with contextlib.suppress(ValueError):
            return _YEAR_2000_MS <= epoch_ms(value) < _YEAR_2100_MS
    return False


def _split(path: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", path)]


def _words(path: str) -> set[str]:
    return set(_split(path))


def _last_word(path: str) -> str:
    return "".join(_split(path)[-1:])
