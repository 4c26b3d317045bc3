"""Which keys and times a query asks for, and the shards that match."""

from collections.abc import Collection
from typing import NamedTuple

from sketchpipe.app._state.grid import Grid
from sketchpipe.app._state.state import PartitionId, Window
from sketchpipe.app._store import layout
from sketchpipe.app._store.catalog import PartitionView
from sketchpipe.schemas._answers import TimeRange, no_windows
from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.config import StreamConfig
from sketchpipe.schemas.errors import NotFoundError, UnavailableError
from sketchpipe.schemas.queries import Query

_MAX_NAMED = 5

Part = tuple[PartitionId, int | None]
"""One window of one partition."""


class Selection(NamedTuple):
    """With neither `keys` nor `prefix`, all keys; with both, the keys of either."""

    keys: tuple[str, ...]
    prefix: str | None
    span: TimeRange

    @classmethod
    def of(cls, stream: StreamConfig, query: Query, now_s: float) -> "Selection":
        span = TimeRange.parse(query.since, query.until, now_s)
        if span.bounded and not stream.window:
            raise no_windows(stream.name)
        return cls(query.keys, query.prefix, span)

    @property
    def is_all(self) -> bool:
        return not self.keys and not self.prefix


class Views(NamedTuple):
    """A stream's partitions, as they were before any shard was read."""

    stream: StreamConfig
    partitions: list[PartitionView]
    grid: Grid

    @classmethod
    def of(cls, stream: StreamConfig, partitions: list[PartitionView]) -> "Views":
        heads = [view.head for view in partitions if view.head]
        return cls(stream, partitions, Grid(stream.window_ms or 1, heads))

    @property
    def coarsened(self) -> bool:
        levels = (view.head.levels for view in self.partitions if view.head)
        return bool(self.stream.coarsen) or any(levels)

    def starts(self, span: TimeRange) -> tuple[int, int | None]:
        """The windows that overlap `span` start at or after the first, and before the second."""
        # A window that one partition has dropped would be partial, so it is gone from all.
        first = max((view.head.whole_from_ms for view in self.partitions if view.head), default=0)
        since = max(first and self.grid.end(first - 1), self.grid.start(span.since_ms or 0))
        return since, span.until_ms and self.grid.end(span.until_ms - 1)


class Choice(NamedTuple):
    """The shards that a selection matches, not yet read."""

    views: Views
    selection: Selection
    named: dict[Part, set[bytes]]
    """The shards of each part, unless all are wanted. Decoding their names would be slow."""
    whole: dict[Part, Window]
    keys: set[bytes]
    """Those that the selection named and found, in any window, as `layout.key_part` gives them."""

    @property
    def shards(self) -> int:
        return sum(map(len, self.named.values())) + sum(w.shards for w in self.whole.values())

    @property
    def unknown_keys(self) -> list[str]:
        listed = dict(zip(layout.key_fields(self.selection.keys), self.selection.keys, strict=True))
        return [key for name, key in listed.items() if name not in self.keys]

    @property
    def windows(self) -> list[int]:
        """Their starts on the grid, in order. Empty on a stream without windows."""
        starts = {start for _, start in (*self.named, *self.whole) if start is not None}
        return sorted(set(map(self.views.grid.start, starts)))

    def by_window(self) -> dict[int, "Choice"]:
        """A choice for each of `windows`."""
        found = {start: self._replace(named={}, whole={}) for start in self.windows}
        for part, names in self.named.items():
            found[self.views.grid.start(part[1] or 0)].named[part] = names
        for part, window in self.whole.items():
            found[self.views.grid.start(part[1] or 0)].whole[part] = window
        return found

    def joined(self, choices: Collection["Choice"]) -> "Choice":
        """The union of some of the choices that `by_window` gave."""
        return self._replace(
            named={part: names for each in choices for part, names in each.named.items()},
            whole={part: window for each in choices for part, window in each.whole.items()},
        )

    def shared_shards(self, other: "Choice") -> int:
        shared = sum(window.shards for part, window in self.whole.items() if part in other.whole)
        for one, two in ((self, other), (other, self)):
            shared += sum(len(names) for part, names in one.named.items() if part in two.whole)
        both = self.named.keys() & other.named.keys()
        return shared + sum(len(self.named[part] & other.named[part]) for part in both)

    def nothing(self) -> Exception:
        """The error to raise when no shard matches."""
        stream, views, (keys, prefix, span) = (
            self.views.stream,
            self.views.partitions,
            self.selection,
        )
        for view in views:
            if view.head is None and view.problems:
                return unreadable(view)  # The key may well have been there.
        wanted = [name_keys(keys)] if keys else []
        if prefix:
            wanted.append(f"the prefix {quoted(prefix)}")
        if wanted:
            message = f"no key of stream {stream.name} matches {' or '.join(wanted)}"
        else:
            message = f"stream {stream.name} has no keys yet"
        if span.bounded:
            message = message.removesuffix(" yet") + " in that range of time"
        problems = [problem for view in views for problem in view.problems]
        return NotFoundError(f"{message}; {problems[0]}" if problems else message)


def name_keys(keys: list[str] | tuple[str, ...]) -> str:
    more = f" and {len(keys) - _MAX_NAMED} more" if len(keys) > _MAX_NAMED else ""
    return ", ".join(map(quoted, keys[:_MAX_NAMED])) + more


def unreadable(view: PartitionView) -> Exception:
    problem = view.problems[0] if view.problems else f"Redis has no checkpoint of {view.id}"
    return UnavailableError(problem)
