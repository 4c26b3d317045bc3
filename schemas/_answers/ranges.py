"""A query's range of time, and the windows that it chooses."""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

from sketchpipe.schemas._text import moment_ms
from sketchpipe.schemas.errors import QueryError


class TimeRange(NamedTuple):
    since_ms: int | None = None
    until_ms: int | None = None

    @classmethod
    def parse(cls, since: str | None, until: str | None, now_s: float) -> "TimeRange":
        bounds = []
        for name, text in (("since", since), ("until", until)):
            try:
                bounds.append(None if text is None else moment_ms(text, now_s))
            except ValueError as error:
                raise QueryError(f"{name}: {error}") from None
        first, end = bounds
        if first is not None and end is not None and first >= end:
            raise QueryError("since must be before until")
        return cls(first, end)

    @property
    def bounded(self) -> bool:
        return self != (None, None)

    def touches(self, start_ms: int, length_ms: int) -> bool:
        """Whether a window overlaps the range. `since` is in the range, and `until` is not."""
        return (self.since_ms is None or start_ms + length_ms > self.since_ms) and (
            self.until_ms is None or start_ms < self.until_ms
        )


def no_windows(stream: str) -> QueryError:
    return QueryError(f"stream {stream} has no `window`, so it cannot answer for a range of time")


_Name = TypeVar("_Name")


def superseded(windows: Mapping[_Name, tuple[int, int, int]]) -> set[_Name]:
    """The windows that overlap a newer one, among those of one key in one partition.

    Each window is given as (version, length, start). The newer one is a long window into which they
    were merged, so it has all their records.
    """
    lengths = {length for _, length, _ in windows.values()}
    found: set[_Name] = set()
    if len(lengths) < 2:
        return found
    kept: set[tuple[int, int]] = set()
    around_kept: set[tuple[int, int]] = set()
    for name in sorted(windows, key=windows.__getitem__, reverse=True):
        _, length, start = windows[name]
        around = {(each, start - start % each) for each in lengths if each >= length}
        if (length, start) in around_kept or not kept.isdisjoint(around):
            found.add(name)
        else:
            kept.add((length, start))
            around_kept |= around
    return found
