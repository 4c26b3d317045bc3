"""A query's range of time, and the windows that it chooses."""

from typing import NamedTuple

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
