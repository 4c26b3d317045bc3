"""What a monitor stores. This is a stored format: add fields with defaults, and rename none."""

from typing import TypeVar

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from sketchpipe.app._state.stored import seal

FORMAT = 1
# A key's rank is its score, plus this while it is firing. No score is as high.
FIRING = 1e6

_S = TypeVar("_S", bound=Struct)


class Position(Struct, kw_only=True):
    """How far the monitor of a stream has come."""

    format: int = FORMAT
    judged_ms: int = 0
    """Every window before this is done."""
    window: tuple[int, int] | None = None
    """The start and the end of the window that is partly judged."""
    after: str | None = None
    """That window's keys are done up to and including this one."""
    resets: int = 0
    """Part of each alert's id, so that windows which are counted again alert again."""
    missed_ms: int = 0
    """The event time that expired or was coarsened before it could be judged."""

    def done_until(self, end_ms: int) -> "Position":
        return replace(self, judged_ms=end_ms, window=None, after=None)


class Stretch(Struct, kw_only=True, gc=False):
    """A key's records since it was last judged."""

    since_ms: int
    count: int = 0
    dim: int = 0
    tail: bytes = b""
    sketches: list[bytes] = []


class Finding(Struct, frozen=True, kw_only=True):
    """The result of judging one stretch."""

    until_ms: int
    count: int
    p_value: float
    moved: list[str]
    score: float
    """From 1 on, the stretch is unusual for its key."""
    learning: bool = False


class Change(Struct, kw_only=True):
    """A run of stretches with high scores. They are kept out of the baseline."""

    since_ms: int
    strongest: Finding
    sketch: bytes = b""
    history: bytes = b""
    unusual: int = 0
    """How many stretches are in it."""
    calm: int = 0
    """How many stretches with low scores have come since its last one."""


class Baseline(Struct, kw_only=True):
    """A key's usual records. `sketch` covers one to two times the `baseline` setting."""

    first_ms: int
    """When the key's first baseline began."""
    sketch: bytes
    successor_ms: int
    """When the successor begins."""
    successor: bytes = b""
    """A sketch of the records since then. It replaces `sketch` once it covers a baseline."""
    history: bytes = b""
    """How far earlier stretches were from the baseline: see history.py."""
    change: Change | None = None


class Incident(Struct, frozen=True, kw_only=True):
    """A change that an alert was raised for."""

    id: str
    since_ms: int
    strongest: Finding
    resolved_ms: int | None = None


class Standing(Struct, frozen=True, kw_only=True):
    """A key's latest result and its alert: all that `/changes` needs, without the sketches."""

    latest: Finding
    since_ms: int | None = None
    """When the change under way began, whether it is confirmed or not."""
    incident: Incident | None = None
    """The key's last alert, firing or resolved."""

    @property
    def firing(self) -> Incident | None:
        return self.incident if self.incident and self.incident.resolved_ms is None else None

    @property
    def rank(self) -> float:
        """An upper bound on the key's rank in `/changes`, whatever `since` a query gives."""
        earlier = self.incident.strongest.score if self.incident else 0.0
        return max(self.latest.score, earlier) + FIRING * bool(self.firing)


def encode(state: Struct) -> bytes:
    return seal(msgspec.msgpack.encode(state))


def decode(sealed: bytes | None, shape: type[_S]) -> _S | None:
    """None if it is missing or damaged. Damage is no error, since the monitor can learn again."""
    if not sealed or seal(sealed[4:]) != sealed:
        return None
    try:
        return msgspec.msgpack.decode(sealed[4:], type=shape)
    except ValueError:
        return None
