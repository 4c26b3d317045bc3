"""A monitor's word that a key has changed, as the alerts topic carries it in JSON."""

from typing import Literal

from msgspec import Struct

from sketchpipe.schemas.config import MonitorConfig, StreamConfig
from sketchpipe.schemas.errors import QueryError

__all__ = ["Alert"]

Reason = Literal["recovered", "accepted", "silent", "reset"]


class Alert(Struct, frozen=True, kw_only=True):
    id: str
    """The same when it fires, when it resolves, and whenever either is sent again."""
    stream: str
    key: str
    state: Literal["firing", "resolved"]
    since: str
    """When the change began, in event time."""
    until: str
    """The event time at which it fired or resolved."""
    p_value: float
    """This and the next three are of the stretch that has differed most."""
    moved: list[str]
    count: int
    score: float
    reason: Reason | None = None
    """Why it resolved."""


def monitor_of(stream: StreamConfig) -> MonitorConfig:
    if stream.monitor is None:
        needs = "" if stream.window else ", and give the stream a `window`"
        raise QueryError(
            f"stream {stream.name} has no monitor: "
            f"set `baseline` in [streams.{stream.name}.monitor]{needs}"
        )
    return stream.monitor
