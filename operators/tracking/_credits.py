"""P4's correction: what each site is expected to hold back of each item that it has sent."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from sketchpipe.operators._shared.codec import Fields, damaged, pack_floats
from sketchpipe.operators.tracking._report import MAX_WEIGHT, Report


class Credits:
    """The credits by site and item. Immutable: methods return a new object."""

    def __init__(self, limit: int, by_site: dict[int, dict[str, float]], dropped: float) -> None:
        if sum(map(len, by_site.values())) > limit:
            # Credits double as the stream grows, so the smallest are old and count for little.
            amounts = sorted(chain.from_iterable(held.values() for held in by_site.values()))
            cut = amounts[-limit - 1]
            by_site = {s: {i: c for i, c in held.items() if c > cut} for s, held in by_site.items()}
            dropped = max(dropped, cut)
        self.limit = limit
        self.dropped = dropped
        """The largest credit that was forgotten."""
        self._by_site = {site: held for site, held in by_site.items() if held}

    def __len__(self) -> int:
        return sum(map(len, self._by_site.values()))

    def after(self, reports: Sequence[Report]) -> "Credits":
        by_site = self._by_site.copy()
        for report in reports:
            new = dict.fromkeys(report._records.tolist(), report._credit)
            by_site[report.site] = {} if report.flushed else by_site.get(report.site, {}) | new
        return Credits(self.limit, by_site, self.dropped)

    def merged(self, others: Sequence["Credits"]) -> "Credits":
        by_site = self._by_site.copy()
        for other in others:
            for site, held in other._by_site.items():
                while site in by_site:  # Only if a site is merged with itself.
                    site += 1
                by_site[site] = held
        return Credits(self.limit, by_site, max(self.dropped, *(o.dropped for o in others)))

    def totals(self) -> dict[str, float]:
        totals: dict[str, float] = {}
        for held in self._by_site.values():
            for item, credit in held.items():
                totals[item] = totals.get(item, 0.0) + credit
        return totals

    def dump(self) -> dict[str, object]:
        tables = self._by_site.values()
        return {
            "credit_sites": [site for site, held in self._by_site.items() for _ in held],
            "credit_items": list(chain.from_iterable(tables)),
            "credits": pack_floats(np.array([c for held in tables for c in held.values()])),
            "credit_dropped": self.dropped,
        }

    def loaded(self, fields: Fields) -> "Credits":
        sites, items = fields.take("credit_sites", list), fields.take("credit_items", list)
        typed = set(map(type, sites)) <= {int} and set(map(type, items)) <= {str}
        if not (typed and len(sites) == len(items) <= self.limit):
            raise damaged("the credits are too many, or are malformed")
        amounts = fields.floats("credits", len(items), 0.0, MAX_WEIGHT).tolist()
        by_site: dict[int, dict[str, float]] = {}
        for site, item, credit in zip(sites, items, amounts, strict=True):
            by_site.setdefault(site, {})[item] = credit
        return Credits(self.limit, by_site, fields.amount("credit_dropped", MAX_WEIGHT))
