"""Which fields of some documents would make good streams."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from sketchpipe.app._tools.survey.envelopes import Envelope, envelope_of, value_at
from sketchpipe.app._tools.survey.roles import (
    KEY_WORDS,
    USUAL,
    dim_of,
    role_of,
    time_format_of,
    words,
)
from sketchpipe.schemas._records import as_number, connect_hints
from sketchpipe.schemas._settings.paths import lists_of

_MAX_DEPTH = 6
_MAX_PATHS = 2000
_MAX_ELEMENTS = 100
_MAX_COLUMNS = 256
# A column with gaps is kept, and filled, if this share of the records has it.
_MIN_FILLED = 0.5
_ITEM_WORDS = {"item", "url", "uri", "path", "query", "page", "word", "term", "product", "sku"}
_QUANTITY_WORDS = {"quantity", "qty", "units"}
_WEIGHT_WORDS = {"weight", "bytes", "size", "amount", "count"} | _QUANTITY_WORDS
_WINDOWS = {"window": "1h", "coarsen": {"7d": "1d"}}


class Proposal(NamedTuple):
    kind: str
    settings: dict[str, Any]
    options: dict[str, Any]
    """Settings that would work too, and that only the user can decide on."""
    note: str | None = None
    """What the user must know."""


def propose(
    documents: list[Any], keyed: bool, time_unit: Callable[[str], str | None]
) -> list[Proposal]:
    """A stream of rows, a stream of items, both or neither.

    `time_unit` is what the documents' Avro schema says of a path.
    """
    envelope = envelope_of(documents)
    for path, wanted in (envelope.where or {}).items():
        choices = wanted if isinstance(wanted, list) else [wanted]
        documents = [each for each in documents if value_at(each, path) in choices] or documents
    survey = _Survey(documents, envelope, time_unit)
    key, item = survey.key_and_item()
    settings: dict[str, Any] = {"where": envelope.where} if envelope.where else {}
    options: dict[str, Any] = {}
    if key:
        # A change log's Kafka key is the row's own, which would give each row a sketch.
        (options if keyed and not envelope.is_change_log else settings)["key_field"] = key
    options |= survey.window_settings()

    proposals = []
    if rows := survey.row_settings(alone=not item):
        proposals.append(Proposal("rows", settings | rows, options, envelope.note))
    if item and (not proposals or survey.is_worth_counting(item)):
        items, weight = {"item_field": item}, survey.weight_for(item)
        if weight and words(weight) & _QUANTITY_WORDS:
            items["weight_field"] = weight
        elif weight:
            options = {"weight_field": weight} | options
        proposals.append(Proposal("items", settings | items, options, envelope.note))
    return proposals


class _Survey:
    def __init__(
        self, documents: list[Any], envelope: Envelope, time_unit: Callable[[str], str | None]
    ) -> None:
        self._values: dict[str, list[Any]] = defaultdict(list)
        self._object_counts: Counter[str] = Counter()
        """For the documents and for each list, how many objects could have had a field."""
        for document in documents:
            self._object_counts[""] += 1
            for path, value in self._leaves(document, "", _MAX_DEPTH + envelope.root.count(".")):
                is_own = path.startswith(envelope.root) and not path.split(".")[-1].startswith("__")
                is_wanted = is_own or path in envelope.time_paths
                if is_wanted and (path in self._values or len(self._values) < _MAX_PATHS):
                    self._values[path].append(value)
        self._paths: dict[str | None, list[str]] = defaultdict(list)
        self._times_with_unit: set[str] = set()
        """The times whose unit a schema gives."""
        schema = value_at(documents[0], "schema")
        for path, values in self._values.items():
            hints = connect_hints(schema, [path], path)
            if path in hints.scales:
                with contextlib.suppress(ValueError):
                    values[:] = [as_number(value, hints.scales[path]) for value in values]
            if hints.time_unit or time_unit(path):
                self._times_with_unit.add(path)
            name = path.removeprefix(envelope.root)
            role = "time" if path in self._times_with_unit else role_of(name, values)
            is_common = self._share(path) >= (_MIN_FILLED if role == "number" else USUAL)
            if is_common and (role == "time" or path not in envelope.time_paths):
                self._paths[role].append(path)
        self._envelope = envelope

    def _leaves(self, node: Any, path: str, depth: int) -> Iterator[tuple[str, Any]]:
        is_object = type(node) is dict and node.keys() != {"scale", "value"}  # That is a decimal.
        if is_object and depth >= 0:
            for name, value in node.items():
                if type(name) is str and name and len(path + name) < 1000 and "[]" not in name:
                    yield from self._leaves(value, f"{path}.{name}" if path else name, depth - 1)
        elif type(node) is list and node and type(node[0]) is dict and depth >= 0:
            for element in node[:_MAX_ELEMENTS]:
                self._object_counts[f"{path}[]"] += 1
                yield from self._leaves(element, f"{path}[]", depth - 1)
        elif path and not is_object and node not in (None, "") and node == node:
            yield path, node

    def _share(self, path: str) -> float:
        return len(self._values[path]) / self._object_counts["".join(path.rpartition("[]")[:2])]

    def _variety(self, path: str) -> int:
        return len(set(map(str, self._values[path])))

    def _words(self, path: str) -> set[str]:
        return words(path.removeprefix(self._envelope.root))

    def key_and_item(self) -> tuple[str | None, str | None]:
        labels = self._paths["text"] + self._paths["id"]
        keys = (path for path in labels if self._words(path) & KEY_WORDS and not lists_of(path))
        key = min(keys, key=self._variety, default=None)
        # Where no value repeats, as with ids, there is no most frequent one.
        item = max(
            (path for path in labels + self._paths["texts"] if path != key),
            key=lambda path: (
                bool(self._words(path) & _ITEM_WORDS),
                1 < self._variety(path) < len(self._values[path]),
                "ip" in self._words(path),
                path not in self._paths["id"],
                self._variety(path),
            ),
            default=None,
        )
        has_rows = self._paths["vector"] or len(self._paths["number"]) > 1
        return (key, item) if item or has_rows else (None, key)

    def is_worth_counting(self, item: str) -> bool:
        repeats = 1 < self._variety(item) < len(self._values[item])
        return bool(self._words(item) & _ITEM_WORDS) or (repeats and item not in self._paths["id"])

    def weight_for(self, item: str) -> str | None:
        fit = (
            path
            for path in self._paths["number"]
            if self._words(path) & _WEIGHT_WORDS
            and lists_of(path) == lists_of(item)
            and self._share(path) >= USUAL
            and min(map(as_number, self._values[path])) >= 0
        )
        return max(fit, key=lambda path: bool(words(path) & _QUANTITY_WORDS), default=None)

    def window_settings(self) -> dict[str, Any]:
        times = [path for path in self._paths["time"] if not lists_of(path)]
        if not times:
            return {}
        # A table's own dates, such as a birthday, need not say when its row came.
        path = next((path for path in self._envelope.time_paths if path in times), times[0])
        time_format = path not in self._times_with_unit and time_format_of(self._values[path])
        return (
            _WINDOWS | {"time_field": path} | ({"time_format": time_format} if time_format else {})
        )

    def row_settings(self, alone: bool) -> dict[str, Any] | None:
        """With `alone`, one number is enough."""
        if vectors := self._paths["vector"]:
            longest = max(vectors, key=lambda path: dim_of(self._values[path][0]))
            return {"row_field": longest, "center": True}
        by_list = defaultdict(list)
        for path in self._paths["number"]:
            by_list[lists_of(path)].append(path)
        columns = max(by_list.values(), key=len, default=[])[:_MAX_COLUMNS]
        if len(columns) < (1 if alone else 2):
            return None
        # Named fields come in different units, and the largest would swamp the others.
        settings = {"row_field": columns, "standardize": True}
        gaps = [path for path in columns if self._share(path) < 1]
        return settings | ({"fill": dict.fromkeys(gaps, "mean")} if gaps else {})
