"""What `check` reports."""

from typing import Literal, NamedTuple

Level = Literal["ok", "warning", "problem"]
Verdict = tuple[Level, str]


class Finding(NamedTuple):
    subject: str
    level: Level
    message: str
