"""The settings that stored state depends on, and that cannot change over it."""

import json
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sketchpipe.schemas._settings.stream import StreamConfig

# Older checkpoints have no such entry, though their streams may have had these settings.
_FIELDS = "fields"
_FIELD_SETTINGS = ("key_field", "time_field", "row_field", "item_field", "weight_field")


def state_settings(stream: "StreamConfig") -> dict[str, Any]:
    settings = {"topic": stream.topic, "algorithm": stream.algorithm}
    found: dict[str, Any] = settings | stream.new_sketch().settings
    # Other columns, or the same in another order, would be summed into the old ones.
    found |= {"window": stream.window, "row_field": stream.columns and list(stream.columns)}
    # The settings below were recorded from the release that added them, so they can be compared.
    for name, paths in (("key_field", stream.key_paths), ("item_field", stream.item_paths)):
        found[name] = list(paths) if len(paths) > 1 else None
    if stream.key_format not in ("text", "registry"):
        found["key_format"] = stream.key_format
    found |= {"time_format": stream.time_format, "protobuf_message": stream.protobuf_message}
    # Stored as JSON text, since in Python False equals 0.
    found["where"] = _text({path: _ordered(test) for path, test in (stream.where or {}).items()})
    found["fill"] = _text(stream.fill) if isinstance(stream.fill, dict) else stream.fill
    return {name: value for name, value in found.items() if value is not None}


def recorded_settings(stream: "StreamConfig") -> dict[str, Any]:
    settings = state_settings(stream)
    fields = {name: getattr(stream, name) for name in _FIELD_SETTINGS if name not in settings}
    if stream.key_format == "registry":
        fields["key_format"] = stream.key_format
    named = {name: f if isinstance(f, str) else f[0] for name, f in fields.items() if f}
    return settings | {_FIELDS: named}


def without_fields(recorded: Mapping[str, Any]) -> dict[str, Any]:
    """The `state_settings` among a checkpoint's settings."""
    return {name: value for name, value in recorded.items() if name != _FIELDS}


def changed_settings(stream: "StreamConfig", stored: Mapping[str, Any]) -> list[str]:
    was, now = without_fields(stored), state_settings(stream)
    fields = stored.get(_FIELDS, {}), recorded_settings(stream)[_FIELDS]
    # For a field that became several or the reverse, the message gives the single one too.
    return _changes(fields[0] | was, fields[1] | now, was | now)


def changed_fields(stream: "StreamConfig", stored: Mapping[str, Any]) -> list[str]:
    """Single fields may change over stored state, as when a producer renames one."""
    now = recorded_settings(stream)[_FIELDS]
    was = stored.get(_FIELDS, now)
    return _changes(was, now, was | now)


def _changes(was: Mapping[str, Any], now: Mapping[str, Any], names: Iterable[str]) -> list[str]:
    return [
        f"{name} was {was.get(name, 'not set')} and is now {now.get(name, 'not set')}"
        for name in names
        if was.get(name) != now.get(name)
    ]


def _ordered(test: Any) -> Any:
    if isinstance(test, Mapping):
        return {name: _ordered(value) for name, value in test.items()}
    if isinstance(test, list | tuple):
        return sorted(test, key=repr) if len(test) > 1 else test[0]
    return test


def _text(table: Mapping[str, Any]) -> str | None:
    return json.dumps(table, sort_keys=True, ensure_ascii=False) if table else None
