"""Writing a monitor's state, and getting its alerts to Kafka.

Rules:
- An alert is stored in the same commit as the verdict that raised it. A commit fails if somebody
  else has committed since its step began to read.
- An alert is sent from the store, and is removed from it only once Kafka has acknowledged it. So
  it may be sent twice, and is then the same to the byte.
"""

import hashlib
from collections.abc import Callable, Sequence

import msgspec
from msgspec.structs import replace

from sketchpipe.app._monitor.ports import MonitorStore, Overview, Send, Update
from sketchpipe.app._monitor.state import (
    FIRING,
    FORMAT,
    Change,
    Incident,
    Position,
    Standing,
    decode,
    encode,
)
from sketchpipe.schemas._text import iso_time
from sketchpipe.schemas.alerts import Alert, Reason
from sketchpipe.schemas.errors import ConflictError, DamagedError

BATCH_SIZE = 1000
"""How many keys are removed, or alerts sent, in one step."""
_ATTEMPTS = 50


class MonitorWriter:
    def __init__(
        self, stream: str, store: MonitorStore, send: Send, clock: Callable[[], float]
    ) -> None:
        self.store = store
        self._stream, self._send, self._clock = stream, send, clock

    def position(self, overview: Overview) -> Position | None:
        """The stored position, or None if it is damaged."""
        position = decode(overview.position, Position) if overview.version else Position()
        if position and position.format > FORMAT:
            raise DamagedError(
                f"the monitor of stream {self._stream} has format {position.format} and this "
                f"release reads up to {FORMAT}: run the release that wrote it"
            )
        return position

    def commit(self, overview: Overview, position: Position | None, update: Update) -> bool:
        """Returns False if somebody else has committed since `overview` was read.

        Pass None for a position that is damaged: it then stays so, until the monitor clears it.
        """
        # Versions follow the clock, so that none is used twice if Redis loses its latest writes.
        version = max(overview.version + 1, int(self._clock() * 1e6))
        stored = encode(position) if position else b""
        return self.store.commit(overview.version, version, stored, update)

    def deliver(self) -> int:
        """Send some of the unsent alerts. Returns how many."""
        if alerts := self.store.unsent(BATCH_SIZE):
            self._send(alerts)
            self.store.mark_sent(alerts)
        return len(alerts)

    def fire(self, update: Update, key: str, change: Change, at_ms: int, resets: int) -> Incident:
        name = msgspec.json.encode([self._stream, key, change.since_ms, resets])
        incident = Incident(
            id=hashlib.sha256(name).hexdigest()[:32],
            since_ms=change.since_ms,
            strongest=change.strongest,
        )
        update.alerts.append(self._alert(key, incident, at_ms, None))
        return incident

    def resolve(
        self, update: Update, key: str, incident: Incident, at_ms: int, reason: Reason
    ) -> Incident:
        update.alerts.append(self._alert(key, incident, at_ms, reason))
        return replace(incident, resolved_ms=at_ms)

    def removal(self, keys: Sequence[str], at_ms: int, reason: Reason) -> Update:
        """The update that removes these keys, and resolves their alerts."""
        update = Update()
        for key, stored in zip(keys, self.store.read("standings", keys), strict=True):
            update.forget(key)
            if (standing := decode(stored, Standing)) and standing.firing:
                until_ms = max(at_ms, standing.latest.until_ms)
                self.resolve(update, key, standing.firing, until_ms, reason)
        return update

    def clear_keys(self, keys: Sequence[str]) -> None:
        """Remove these keys' state, and resolve their alerts.

        It commits even if they have none, so that a step which has already read their shards fails.
        """
        for first in range(0, len(keys), BATCH_SIZE):
            self._clear_batch(keys[first : first + BATCH_SIZE])

    def clear(self) -> None:
        """Resolve every alert, and begin again at the stream's first window."""
        while self._clear_batch(None):
            pass

    def _clear_batch(self, keys: Sequence[str] | None) -> bool:
        """Remove these keys, or with None a batch of those that are firing.

        If none is firing, it removes all that is left and returns False.
        """
        for _ in range(_ATTEMPTS):
            overview = self.store.overview()
            position = self.position(overview)
            some = keys or [key for key, rank in self.store.ranked(0, BATCH_SIZE) if rank >= FIRING]
            if some:
                update = self.removal(some, position.judged_ms if position else 0, "reset")
            else:
                update = Update(wipe=True)
                position = Position(resets=position.resets + 1 if position else 0)
            if self.commit(overview, position, update):
                return bool(some)
        raise ConflictError(
            f"something else keeps writing the monitor of stream {self._stream}: try again"
        )

    def _alert(self, key: str, incident: Incident, at_ms: int, reason: Reason | None) -> bytes:
        strongest = incident.strongest
        alert = Alert(
            id=incident.id,
            stream=self._stream,
            key=key,
            state="resolved" if reason else "firing",
            since=iso_time(incident.since_ms),
            until=iso_time(at_ms),
            p_value=strongest.p_value,
            moved=strongest.moved,
            count=strongest.count,
            score=round(strongest.score, 3),
            reason=reason,
        )
        return msgspec.json.encode(alert)
