"""Records as users have them: JSON objects with fields, and the stream that reads each kind."""

import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from sketchpipe.schemas.errors import ConfigError

SENSORS = (
    *("temperature", "humidity", "pressure", "voltage", "current", "power"),
    *("rpm", "torque", "flow", "vibration_x", "vibration_y", "vibration_z"),
)


class Shape(NamedTuple):
    settings: Mapping[str, Any]
    keys: int
    skew: float
    dim: int | None
    """`keys`, `skew` and `dim` are the defaults of the flags. `dim` is None for items."""
    document: Callable[[Any], dict[str, Any]]
    """From an item or a row to its record, less the key and the time."""

    @property
    def fields(self) -> dict[str, Any]:
        return {name: value for name, value in self.settings.items() if name.endswith("_field")}

    def check(self, name: str, state: Mapping[str, Any] | None, stream: str) -> None:
        """`state` is the stream's entry in the API, if it has one."""
        kind = "items" if self.dim is None else "rows"
        if state and (state["kind"], state["format"], state.get("fields")) == (
            kind,
            "json",
            self.fields,
        ):
            return
        wanted = ", ".join(f"{key} = {json.dumps(value)}" for key, value in self.settings.items())
        raise ConfigError(f"--shape {name} needs workers with [streams.{stream}] and {wanted}")


def _request(url: str) -> dict[str, Any]:
    return {
        "request_id": "3fa94c01b7e2",
        "client_ip": "203.0.113.77",
        "http": {"method": "GET", "url": url, "status": 200, "bytes": 5120},
        "duration_ms": 20.5,
        "region": "eu-west",
    }


_WINDOWS = {"time_field": "time", "window": "5m"}
SHAPES = {
    "web-log": Shape(
        {"algorithm": "space-saving", "size": 192, "key_field": "tenant", "item_field": "http.url"}
        | _WINDOWS,
        keys=2000,
        skew=1,
        dim=None,
        document=_request,
    ),
    "sensors": Shape(
        {"row_field": list(SENSORS), "size": 8, "center": True},
        keys=100_000,
        skew=0,
        dim=len(SENSORS),
        document=lambda row: dict(zip(SENSORS, row, strict=True)),
    ),
    "embeddings": Shape(
        {"row_field": "embedding", "center": True} | _WINDOWS,
        keys=10,
        skew=0,
        dim=768,
        document=lambda row: {"model": "text-embedder", "embedding": row},
    ),
}
