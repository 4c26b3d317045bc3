"""Noticing that nearly all of a stream's records are dead-lettered, which a setting may cure."""

import logging
import re
from collections import Counter
from collections.abc import Sequence

from sketchpipe.app._intake.advice import likely_setting
from sketchpipe.app._intake.records import Record
from sketchpipe.schemas.config import StreamConfig

_log = logging.getLogger("sketchpipe")
_MIN_RECORDS = 20
# These are far apart, so that a share near one of them does not fill the log.
_RAISE_AT, _CLEAR_BELOW = 0.9, 0.5
_MAX_KINDS = 100
_MAX_SAMPLED = 50
_PARTICULARS = re.compile(r"(?<!_field )'[^' ][^']*'|\d+")


class Reasons:
    """Counts reasons, taking as one those that differ only in numbers and quoted values."""

    def __init__(self, stream: StreamConfig) -> None:
        self._stream = stream
        self._counts: Counter[str] = Counter()
        self._wordings: dict[str, str] = {}

    def add(self, rejected: Sequence[tuple[Record, str]]) -> None:
        stride = len(rejected) // _MAX_SAMPLED + 1
        for record, reason in rejected[::stride]:
            kind = _PARTICULARS.sub("", reason)
            if kind not in self._counts:
                if len(self._counts) >= _MAX_KINDS:
                    continue
                advice = likely_setting(self._stream, record, reason)
                self._wordings[kind] = f"{reason}. Likely setting: {advice}" if advice else reason
            self._counts[kind] += stride

    def commonest(self) -> str:
        return self._wordings[self._counts.most_common(1)[0][0]]


class Rejections:
    """One stream's share of dead letters, over all the partitions that a worker reads."""

    def __init__(self, stream: StreamConfig) -> None:
        self.warning: str | None = None
        self.judged_ms = 0
        self._stream = stream
        self._start()

    def add(self, counted: int, rejected: Sequence[tuple[Record, str]]) -> None:
        self._seen += counted + len(rejected)
        if rejected:
            self._rejected += len(rejected)
            self._reasons.add(rejected)

    def judge(self, now_ms: int) -> None:
        """Set or clear the warning, once enough records have come since the last time."""
        if self._seen < _MIN_RECORDS:
            return
        share, name = self._rejected / self._seen, self._stream.name
        if share >= _RAISE_AT:
            warning = (
                f"nearly all recent records of stream {name} are dead-lettered. "
                f"Commonest reason: {self._reasons.commonest()}"
            )
            if self.warning is None:
                _log.warning("%s", warning)
            self.warning = warning
        elif share < _CLEAR_BELOW and self.warning:
            _log.info("most records of stream %s are counted again", name)
            self.warning = None
        self.judged_ms = now_ms
        self._start()

    def _start(self) -> None:
        self._seen = self._rejected = 0
        self._reasons = Reasons(self._stream)
