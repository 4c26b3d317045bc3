"""What a snapshot reader knows: each shard at its highest version. No Kafka, no clock.

- A snapshot counts only if its version is above the one held.
- A tombstone counts if its version is at least the one held. That version is remembered, so that a
  late repeat cannot bring the shard back.
- Of a key's windows that overlap, only the newest counts: `coarsen` has merged the others into it.
- A record that cannot be read changes nothing.
"""

from collections.abc import Mapping
from functools import cached_property
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from sketchpipe.operators import Sketch, SketchError, loads, merge_all
from sketchpipe.schemas._answers import TimeRange, no_windows, superseded
from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.errors import ConflictError, RecordError
from sketchpipe.schemas.snapshots import ShardName, Snapshot

_ALL_TIME = TimeRange()


class Held(NamedTuple):
    version: int
    window_ms: int
    """0 on a stream without windows."""
    sketch: bytes


class Update:
    """A shard has changed, or has been removed."""

    def __init__(self, shard: ShardName, version: int, held: Mapping[ShardName, Held]) -> None:
        self.stream = shard.stream
        self.key = shard.key
        self.shard = shard
        self.version = version
        self._held = dict(held)

    @cached_property
    def sketch(self) -> Sketch | None:
        """All the key's shards as of this update, merged on first use. None if none is left."""
        return _merge(visible(self._held))

    def __repr__(self) -> str:
        return f"Update({self.shard!r}, version={self.version})"


class Shards:
    """Stores each shard as bytes, which are smaller than a sketch and cannot be changed."""

    def __init__(self, stream: str | None = None) -> None:
        self._stream = stream
        self._versions: dict[ShardName, int] = {}
        self._held: dict[tuple[str, str], dict[ShardName, Held]] = {}

    def apply(self, key: bytes | None, value: bytes | None, version: bytes | None) -> Update | None:
        """Take a record's key, value and `version` header. None if it brings nothing new."""
        shard = ShardName.from_bytes(key or b"")
        if self._stream not in (None, shard.stream):
            return None
        try:
            return self._remove(shard, version) if value is None else self._replace(shard, value)
        except (RecordError, SketchError) as error:
            raise RecordError(f"{shard}: {error}") from None

    def keys(self, stream: str) -> list[str]:
        return sorted(key for name, key in self._held if name == stream)

    def sketch(self, stream: str, key: str, span: TimeRange = _ALL_TIME) -> Sketch | None:
        held = visible(self._held.get((stream, key), {}))
        if span.bounded:
            if any(shard.window is None for shard in held):
                raise no_windows(stream)
            held = {s: at for s, at in held.items() if span.touches(s.window or 0, at.window_ms)}
        return _merge(held)

    def _replace(self, shard: ShardName, value: bytes) -> Update | None:
        snapshot = Snapshot.from_bytes(value)
        if snapshot.shard != shard:
            raise RecordError(f"its record holds the snapshot of {snapshot.shard}")
        if snapshot.version <= self._versions.get(shard, -1):
            return None
        loads(snapshot.sketch)  # Damaged bytes must not displace good ones.
        self._versions[shard] = snapshot.version
        held = self._held.setdefault((shard.stream, shard.key), {})
        held[shard] = Held(snapshot.version, snapshot.window_ms or 0, snapshot.sketch)
        return Update(shard, snapshot.version, held)

    def _remove(self, shard: ShardName, header: bytes | None) -> Update | None:
        if not (header and header.isdigit() and len(header) <= 20):
            raise RecordError("its tombstone has no decimal `version` header")
        version = int(header)
        if version < self._versions.get(shard, -1):
            return None
        self._versions[shard] = version
        held = self._held.get((shard.stream, shard.key), {})
        if held.pop(shard, None) is None:
            return None
        if not held:
            del self._held[shard.stream, shard.key]
        return Update(shard, version, held)


def visible(held: Mapping[ShardName, Held]) -> Mapping[ShardName, Held]:
    """One key's shards, less the short windows whose tombstones are yet to be read."""
    hidden: set[ShardName] = set()
    number = attrgetter("partition")
    windowed = (shard for shard, each in held.items() if each.window_ms)
    for _, shards in groupby(sorted(windowed, key=number), number):
        hidden |= superseded(
            {s: (held[s].version, held[s].window_ms, s.window or 0) for s in shards}
        )
    return {shard: each for shard, each in held.items() if shard not in hidden}


def _merge(held: Mapping[ShardName, Held]) -> Sketch | None:
    if not held:
        return None
    # A fixed order gives every reader the same answer, whichever shard reached it first.
    shards = sorted(held, key=lambda shard: (shard.partition, shard.window or 0))
    try:
        return merge_all(loads(held[shard].sketch) for shard in shards)
    except SketchError as error:
        raise ConflictError(
            f"the shards of key {quoted(shards[0].key)} of stream {shards[0].stream} "
            f"disagree: {error}"
        ) from None
