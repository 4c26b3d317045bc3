"""A row that scored above its stream's threshold, as the anomalies topic carries it in JSON."""

from typing import Any

from msgspec import Struct

from sketchpipe.schemas.config import StreamConfig
from sketchpipe.schemas.errors import QueryError

__all__ = ["Anomaly", "AnomalyColumn"]


class AnomalyColumn(Struct, frozen=True, kw_only=True):
    index: int
    name: str | None
    """None unless the stream's `row_field` lists its columns."""
    value: float
    expected: float
    share: float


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
    mahalanobis: float | None = None
    """None unless this is the distance that was compared with the threshold."""
    threshold: float | None = None
    """What the row's score had to pass. None in records of release 0.1."""
    rank: int | None = None
    columns: list[AnomalyColumn] = []
    """The likely causes, likeliest first."""


def check_scored(stream: StreamConfig) -> None:
    if not stream.scored:
        raise QueryError(
            f"stream {stream.name} does not score its rows: "
            "set its anomaly_quantile or anomaly_threshold"
        )
