"""Writing a monitor's state, and getting its alerts to Kafka.

Rules:
- An alert is stored in the same step as the verdict that raised it, and only if nobody else has
  written since that step's reading began.
- It is sent from the store, and leaves it only once Kafka has acknowledged it. So it may be sent
  twice, and is then the same to the byte.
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

AT_ONCE = 1000
_ATTEMPTS = 50


class Ledger:
    def __init__(
        self, stream: str, store: MonitorStore, send: Send, clock: Callable[[], float]
    ) -> None:
        self.store = store
        self._stream, self._send, self._clock = stream, send, clock

    def position(self, overview: Overview) -> Position | None:
        """None if it is damaged."""
        position = decode(overview.position, Position) if overview.version else Position()
        if position and position.format > FORMAT:
            raise DamagedError(
                f"the monitor of stream {self._stream} has format {position.format} and this "
                f"release reads up to {FORMAT}: run the release that wrote it"
            )
        return position

    def commit(self, overview: Overview, position: Position | None, update: Update) -> bool:
        """With no position, a damaged one stays damaged."""
        # As a partition's, versions follow the clock, so that none comes twice if Redis goes back.
        version = max(overview.version + 1, int(self._clock() * 1e6))
        stored = encode(position) if position else b""
        return self.store.commit(overview.version, version, stored, update)

    def deliver(self) -> int:
        """Send some of the unsent alerts. Returns how many."""
        if alerts := self.store.unsent(AT_ONCE):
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

    def forgetting(self, keys: Sequence[str], at_ms: int, reason: Reason) -> Update:
        """The update that removes these keys, and resolves their alerts."""
        update = Update()
        for key, stored in zip(keys, self.store.read("standings", keys), strict=True):
            update.forget(key)
            if (standing := decode(stored, Standing)) and standing.firing:
                until_ms = max(at_ms, standing.latest.until_ms)
                self.resolve(update, key, standing.firing, until_ms, reason)
        return update

    def clear_keys(self, keys: Sequence[str]) -> None:
        """It writes even if they have no state, since a step under way may have read them."""
        for first in range(0, len(keys), AT_ONCE):
            self._rewrite(keys[first : first + AT_ONCE])

    def clear(self) -> None:
        """Resolve every alert, and begin again at the stream's first window."""
        while self._rewrite(None):
            pass

    def _rewrite(self, keys: Sequence[str] | None) -> bool:
        """With no keys it takes some that are firing, or else wipes all and returns False."""
        for _ in range(_ATTEMPTS):
            overview = self.store.overview()
            position = self.position(overview)
            some = keys or [key for key, rank in self.store.ranked(0, AT_ONCE) if rank >= FIRING]
            if some:
                update = self.forgetting(some, position.judged_ms if position else 0, "reset")
            else:
                update, position = (
                    Update(wipe=True),
                    Position(resets=position.resets + 1 if position else 0),
                )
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
