"""What a monitor needs from the world. Any call may raise UnavailableError."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

Table = Literal["stretches", "baselines", "standings"]

Send = Callable[[Sequence[bytes]], None]
"""Writes alerts to their topic, in order. Returns only once all are acknowledged."""


class Overview(NamedTuple):
    """What a step reads first. `firing` and `unsent` count alerts."""

    version: int
    """0 if nothing is stored."""
    position: bytes | None
    firing: int
    unsent: int
    problem: str | None


@dataclass
class Update:
    """What one step changes, beside the position. None removes an entry."""

    stretches: dict[str, bytes | None] = field(default_factory=dict)
    baselines: dict[str, bytes | None] = field(default_factory=dict)
    standings: dict[str, bytes | None] = field(default_factory=dict)
    ranks: dict[str, float | None] = field(default_factory=dict)
    seen: dict[str, int | None] = field(default_factory=dict)
    """The end of each key's last window with records."""
    alerts: list[bytes] = field(default_factory=list)
    wipe: bool = False
    """First remove every key's entries. Unsent alerts stay."""

    def forget(self, key: str) -> None:
        for table in (self.stretches, self.baselines, self.standings, self.ranks, self.seen):
            table[key] = None


class MonitorStore(Protocol):
    """The state of one stream's monitor."""

    def overview(self) -> Overview: ...

    def read(self, table: Table, keys: Sequence[str]) -> list[bytes | None]: ...

    def commit(self, expected: int, version: int, position: bytes, update: Update) -> bool:
        """Write it all in one step. Returns False, and writes nothing, unless at `expected`."""

    def ranked(self, first: int, most: int) -> list[tuple[str, float]]:
        """Keys with their ranks, highest first."""

    def silent(self, before_ms: int, most: int) -> list[str]:
        """Keys that were last seen at or before that time."""

    def unsent(self, most: int) -> list[bytes]:
        """The oldest alerts that Kafka has not acknowledged."""

    def mark_sent(self, alerts: Sequence[bytes]) -> None: ...

    def report(self, problem: str | None) -> None:
        """Store why the monitor fails, for `Overview.problem`. None says that it works again."""
