"""The settings of a stream that are times: where it starts, and how its windows grow."""

import contextlib
from collections.abc import Mapping
from datetime import date
from typing import Literal

from sketchpipe.schemas._text import END_MS, epoch_ms, parse_seconds, quoted

MAX_COARSEN_STEPS = 8


def start_ms(start: str, now_ms: int) -> int | Literal["earliest", "latest"]:
    if start == "earliest":
        return "earliest"
    if start == "latest":
        return "latest"
    with contextlib.suppress(ValueError):
        return max(0, now_ms - round(parse_seconds(start) * 1000))
    try:
        return epoch_ms(start)
    except ValueError:
        raise ValueError(
            f'{quoted(start)} is not "earliest", "latest", an ISO 8601 time from 1970 on, '
            'or a duration back such as "24h"'
        ) from None


def start_text(start: object) -> object:
    """TOML has its own type for a time without quotes."""
    return start.isoformat() if isinstance(start, date) else start


def coarsen_ms(coarsen: Mapping[str, str | float], window_ms: int) -> tuple[tuple[int, int], ...]:
    """Each step's age and length, by rising age."""
    if len(coarsen) > MAX_COARSEN_STEPS:
        raise ValueError(f"{len(coarsen)} steps are more than the {MAX_COARSEN_STEPS} allowed")
    steps = sorted((_ms(age), _ms(length), age) for age, length in coarsen.items())
    age_before, length_before, before = 0, window_ms, "window"
    for age_ms, length_ms, age in steps:
        if age_ms == age_before:
            raise ValueError(f"the age {quoted(age)} is given twice")
        if length_ms <= length_before or length_ms % length_before:
            raise ValueError(
                f"the length at {quoted(age)} must be a multiple of {before}, and longer than it"
            )
        age_before, length_before, before = age_ms, length_ms, f"the length at {quoted(age)}"
    return tuple((age_ms, length_ms) for age_ms, length_ms, _ in steps)


def _ms(duration: str | float) -> int:
    seconds = parse_seconds(duration) if isinstance(duration, str) else duration
    if not 1 <= seconds * 1000 < END_MS:
        raise ValueError(f"{quoted(str(duration))} is not between 1ms and 8,000 years")
    return round(seconds * 1000)
