"""Judging some keys in one closed window, and collecting the changes to their stored state."""

import logging
from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from sketchpipe.app._monitor import stretches
from sketchpipe.app._monitor.baseline import (
    ALERT_SCORE,
    Outcome,
    advance,
    first_baseline,
    is_confirmed,
)
from sketchpipe.app._monitor.ports import Update
from sketchpipe.app._monitor.state import Baseline, Standing, Stretch, decode, encode
from sketchpipe.app._monitor.writer import MonitorWriter
from sketchpipe.app._state.stored import Stored
from sketchpipe.operators import SketchError
from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.alerts import Reason, monitor_of
from sketchpipe.schemas.config import StreamConfig
from sketchpipe.schemas.errors import DamagedError
from sketchpipe.schemas.snapshots import ShardName

_log = logging.getLogger("sketchpipe")
# The most that one step reads in baselines.
_BASELINES_BYTES = 16 * 2**20
_SKETCHES_PER_BASELINE = 3  # Its own, its successor and that of a change.


class Judging:
    """One step of a monitor. It writes nothing: the caller commits `update`."""

    def __init__(
        self, stream: StreamConfig, writer: MonitorWriter, window: tuple[int, int], resets: int
    ) -> None:
        self.update = Update()
        self.nbytes = 0
        """The size of all that was read, from which the caller sizes its next step."""
        self._name, self._settings = stream.name, monitor_of(stream)
        self._empty = stream.new_sketch()
        self._writer, self._resets = writer, resets
        self._start_ms, self._end_ms = window

    def run(self, keys: Sequence[str], shards: Iterable[tuple[ShardName, Stored]]) -> str | None:
        """Returns None if all keys were handled, and otherwise the last key that was.

        It stops early if the keys' baselines could be too large for one step.
        """
        store, room, last = self._writer.store, _BASELINES_BYTES, None
        ready: list[str] = []
        gathered = self._gather(keys, shards)
        for key, stretch in gathered.items():
            if room <= 0:
                last = ready[-1]
                break
            self.update.seen[key] = self._end_ms
            if stretches.is_ready(stretch, self._end_ms, self._settings):
                ready.append(key)
                room -= _SKETCHES_PER_BASELINE * self._empty.max_bytes(stretch.dim or 1)
                continue
            try:
                stretches.shrink(stretch, self._empty, key)
                self.update.stretches[key] = encode(stretch)
            except (SketchError, ValueError) as error:
                self._restart_key(key, error)
        stored = zip(store.read("baselines", ready), store.read("standings", ready), strict=True)
        for key, (baseline, standing) in zip(ready, stored, strict=True):
            self.nbytes += len(baseline or b"")
            self.update.stretches[key] = None
            try:
                self._judge(
                    key, gathered[key], decode(baseline, Baseline), decode(standing, Standing)
                )
            except (SketchError, ValueError) as error:
                self._restart_key(key, error)
        return last

    def _gather(
        self, keys: Sequence[str], shards: Iterable[tuple[ShardName, Stored]]
    ) -> dict[str, Stretch]:
        gathered = {}
        for key, stored in zip(keys, self._writer.store.read("stretches", keys), strict=True):
            self.nbytes += len(stored or b"")
            gathered[key] = decode(stored, Stretch) or Stretch(since_ms=self._start_ms)
        for name, shard in shards:
            self.nbytes += len(shard.tail) + len(shard.sketch or b"")
            try:
                stretches.add(gathered[name.key], name, shard)
            except DamagedError as error:
                _log.warning("the monitor leaves a shard out: %s", error)
        return gathered

    def _judge(
        self, key: str, stretch: Stretch, baseline: Baseline | None, standing: Standing | None
    ) -> None:
        sketch = stretches.fold(stretch, self._empty, key)
        if baseline is not None:
            outcome = advance(baseline, sketch, stretch.since_ms, self._end_ms, self._settings)
            standing = self._update_alert(key, baseline, outcome, standing)
            self.update.standings[key], self.update.ranks[key] = encode(standing), standing.rank
        elif standing:
            raise ValueError("its baseline is damaged")
        else:
            baseline = first_baseline(sketch, stretch.since_ms, self._settings)
        self.update.baselines[key] = encode(baseline)

    def _update_alert(
        self, key: str, baseline: Baseline, outcome: Outcome, before: Standing | None
    ) -> Standing:
        """Fire or resolve the key's alert if that is due. Returns the key's new standing."""
        writer, change = self._writer, baseline.change
        incident, firing = (before.incident, before.firing) if before else (None, None)
        if firing and change:
            incident = replace(firing, strongest=change.strongest)
        elif firing:
            reason: Reason = "accepted" if outcome.accepted else "recovered"
            incident = writer.resolve(self.update, key, firing, self._end_ms, reason)
        elif change and is_confirmed(change, self._settings):
            incident = writer.fire(self.update, key, change, self._end_ms, self._resets)
        since_ms = change.since_ms if change and change.strongest.score >= ALERT_SCORE else None
        return Standing(latest=outcome.finding, since_ms=since_ms, incident=incident)

    def _restart_key(self, key: str, error: Exception) -> None:
        """Drop a key's state that cannot be used, as when its rows have a new dimension."""
        _log.warning("the monitor of %s learns key %s anew: %s", self._name, quoted(key), error)
        self.update.alerts += self._writer.removal([key], self._end_ms, "reset").alerts
        self.update.forget(key)
