"""A row that scored above its stream's threshold, as the anomalies topic carries it in JSON."""

from typing import Any

from msgspec import Struct

__all__ = ["Anomaly"]


class Anomaly(Struct, frozen=True, kw_only=True):
    stream: str
    key: str
    partition: int
    offset: int
    index: int
    """The row's place in its record, from 0."""
    time_ms: int | None
    distance: float
    leverage: float
    ratio: float
    row: list[float] | dict[str, Any] | None
    """In the shape of a row record. None if that was too large for the topic."""
