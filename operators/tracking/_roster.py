"""What a coordinator remembers of its sites: their last report, and what they promised in it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sketchpipe.operators._shared.checks import MAX_COUNT
from sketchpipe.operators._shared.codec import Fields, damaged, pack_floats
from sketchpipe.operators._shared.numeric import EPSILON
from sketchpipe.operators.tracking._report import Report

# Sites that have flushed are remembered too, so that a repeat of their reports is recognised.
_SPARE_SITES = 1024
_MAX_AMOUNT = 1e300
ENTRY_BYTES = 17 + 6 * 8


class _Entry(NamedTuple):
    sequence: int
    open: bool
    worth: float
    """The most that all of the site's reports so far can move an answer."""
    held: float
    slack: float
    level: float
    heard_at: float
    """The coordinator's total weight after the site's last report."""


class Exposure(NamedTuple):
    """Sums over the sites that may hold something back."""

    sites: float = 0.0
    held: float = 0.0
    slack: float = 0.0
    level_norm: float = 0.0
    """The root of the sum of the squared levels."""
    top_level: float = 0.0
    most_active: float = 0.0
    """The number of active sites. If coordinators were merged, the largest of their numbers."""

    def plus(self, other: "Exposure") -> "Exposure":
        return Exposure(
            self.sites + other.sites,
            self.held + other.held,
            self.slack + other.slack,
            math.hypot(self.level_norm, other.level_norm),
            max(self.top_level, other.top_level),
            max(self.most_active, other.most_active),
        )


class Roster:
    """The state of each site. Sketches share a roster, so copy it before changing it."""

    def __init__(self, sites: int) -> None:
        self.limit = 2 * sites + _SPARE_SITES
        self.entries: dict[int, _Entry] = {}
        self.epoch = 0
        self.lost = 0.0
        """The most that reports which never came can move an answer."""
        self._others = Exposure()  # Of sites that were merged in or forgotten.
        self._forgetful = False

    def copy(self) -> "Roster":
        twin = object.__new__(Roster)
        twin.__dict__ = self.__dict__ | {"entries": self.entries.copy()}
        return twin

    def is_stale(self, report: Report) -> bool:
        """Whether its site follows a coordinator from before a reset."""
        return report._epoch not in (0, self.epoch)

    def admit(self, report: Report, total_weight: float) -> bool:
        """False for a repeat, and for a report that a later one has overtaken."""
        last = self.entries.get(report.site)
        if last and report.sequence <= last.sequence:
            return False
        # Made from the first report, so that a replay gives the same epoch and a reset another.
        self.epoch = self.epoch or (report.site + report.sequence) % MAX_COUNT + 1
        stale = self.is_stale(report)
        if last and report.sequence > last.sequence + 1:
            self.lost += max(0.0, report._before - last.worth) + 4 * EPSILON * report._before
        elif not (last or stale or self._forgetful):
            self.lost += report._before
        held, slack, level = (0.0, 0.0, 0.0) if report.flushed else report._promise
        if stale and report.protocol._sampling:
            held = slack  # Its sample may go unused.
        self.entries.pop(report.site, None)
        self.entries[report.site] = _Entry(
            report.sequence,
            not report.flushed,
            report._before + report._worth(),
            held,
            slack,
            level,
            total_weight + report.weight,
        )
        if len(self.entries) > self.limit:
            self._forget()
        return True

    def exposure(self, total_weight: float) -> Exposure:
        live = [entry for entry in self.entries.values() if entry.open]
        # A site that crashed stays in the bound for ever, but not among the active ones.
        active = sum(2 * entry.heard_at >= total_weight for entry in live)
        return _exposure(live, active).plus(self._others)

    def absorb(self, other: "Roster", total_weight: float) -> None:
        self.lost += other.lost
        self._others = self._others.plus(other.exposure(total_weight))

    def dump(self) -> dict[str, object]:
        return {
            "epoch": self.epoch,
            "lost": self.lost,
            "forgetful": self._forgetful,
            "others": pack_floats(np.array(self._others)),
            "site_ids": list(self.entries),
            "site_states": pack_floats(np.array(list(self.entries.values()), np.float64)),
        }

    def restore(self, fields: Fields) -> None:
        self.epoch = fields.integer("epoch", 0, MAX_COUNT)
        self.lost = fields.amount("lost", _MAX_AMOUNT)
        self._forgetful = fields.take("forgetful", bool)
        self._others = Exposure(*fields.floats("others", 6, 0.0, _MAX_AMOUNT).tolist())
        ids = fields.take("site_ids", list)
        if len(ids) > self.limit or not set(map(type, ids)) <= {int}:
            raise damaged("site_ids is too long, or holds something else")
        states = (
            fields.floats("site_states", 7 * len(ids), 0.0, _MAX_AMOUNT).reshape(-1, 7).tolist()
        )
        self.entries = {
            site: _Entry(int(sequence), bool(is_open), *amounts)
            for site, (sequence, is_open, *amounts) in zip(ids, states, strict=True)
        }

    def _forget(self) -> None:
        flushed = (site for site, entry in self.entries.items() if not entry.open)
        entry = self.entries.pop(next(flushed, next(iter(self.entries))))
        self._forgetful = True
        if entry.open:
            self._others = self._others.plus(_exposure([entry], 0))


def _exposure(entries: Sequence[_Entry], active: int) -> Exposure:
    return Exposure(
        len(entries),
        sum(entry.held for entry in entries),
        sum(entry.slack for entry in entries),
        math.hypot(*(entry.level for entry in entries)),
        max((entry.level for entry in entries), default=0.0),
        active,
    )
