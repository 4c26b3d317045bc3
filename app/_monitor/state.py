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
    """The start and the end of the one under way."""
    after: str | None = None
    """Its keys up to this one are done."""
    resets: int = 0
    """Part of each alert's id, so that windows which are counted again alert again."""
    missed_ms: int = 0
    """The event time that expired or was coarsened before it could be judged."""

    def past(self, end_ms: int) -> "Position":
        return replace(self, judged_ms=end_ms, window=None, after=None)


class Stretch(Struct, kw_only=True, gc=False):
    """A key's records since it was last judged."""

    since_ms: int
    count: int = 0
    dim: int = 0
    tail: bytes = b""
    sketches: list[bytes] = []


class Finding(Struct, frozen=True, kw_only=True):
    """What was made of one stretch."""

    until_ms: int
    count: int
    p_value: float
    moved: list[str]
    score: float
    """From 1 on, the stretch is unusual for its key."""
    learning: bool = False


class Change(Struct, kw_only=True):
    """A run of doubtful or unusual stretches. They stay out of the baseline."""

    since_ms: int
    strongest: Finding
    sketch: bytes = b""
    history: bytes = b""
    unusual: int = 0
    calm: int = 0
    """How many usual stretches have come since the last unusual one."""


class Baseline(Struct, kw_only=True):
    """`sketch` reaches back one to two baselines, and `successor` will take its place."""

    first_ms: int
    """When the key's first baseline began."""
    sketch: bytes
    successor_ms: int
    successor: bytes = b""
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
    """All that `/changes` needs of a key."""

    latest: Finding
    since_ms: int | None = None
    """When the change under way began, whether it is confirmed or not."""
    incident: Incident | None = None
    """The last one."""

    @property
    def firing(self) -> Incident | None:
        return self.incident if self.incident and self.incident.resolved_ms is None else None

    @property
    def rank(self) -> float:
        """The highest place that any query can give it."""
        earlier = self.incident.strongest.score if self.incident else 0.0
        return max(self.latest.score, earlier) + FIRING * bool(self.firing)


def encode(state: Struct) -> bytes:
    return seal(msgspec.msgpack.encode(state))


def decode(sealed: bytes | None, shape: type[_S]) -> _S | None:
    """None if it is damaged: all of it is derived, and can be learned again."""
    if not sealed or seal(sealed[4:]) != sealed:
        return None
    try:
        return msgspec.msgpack.decode(sealed[4:], type=shape)
    except ValueError:
        return None
