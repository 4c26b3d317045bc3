"""What coordinators of rows and of items share.

A saved coordinator's `algorithm` is `tracked-rows` or `tracked-items`. Beside the fields of every
sketch, and of every sketch of rows, it has these:

- `epoch`; and `lost` and `site_error`, the bound's parts for missing reports and for what sites
  dropped.
- `site_ids` and `site_states`, with seven floats a site: its last sequence, 1 unless it has
  flushed, the cost of losing all its reports, its promise, and the total weight at its last report.
- `forgetful`, whether a site was forgotten; and `others`, for forgotten and merged sites: their
  number, the sums of held and of unreported weight, the norm and the largest of their levels, and
  the most that were active.
- For P1, P2 and P4, `sketch`: the bytes of a `lean-fd` or `misra-gries` sketch of what was sent.
- For P3, `sampled`. If it is true, the sample follows in `rows` and `matrix` or `items`, and in
  `weights`, `priorities`, `samplers` and `level`.
- For P4, `credit_sites`, `credit_items` and `credits`, which say what each site is expected to hold
  of each item; and `credit_dropped`, the largest credit forgotten.
"""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, Literal, Self

from sketchpipe.operators._base.sketch import Sketch
from sketchpipe.operators._shared.checks import SketchError
from sketchpipe.operators._shared.codec import Fields, damaged, unpack
from sketchpipe.operators._shared.numeric import EPSILON
from sketchpipe.operators.tracking._pool import Pool
from sketchpipe.operators.tracking._protocol import FAILURE_PROBABILITY, Protocol
from sketchpipe.operators.tracking._report import Report, Threshold
from sketchpipe.operators.tracking._roster import ENTRY_BYTES, Exposure, Roster

_OVERHEAD_BYTES = 1500
_ENTRY_MEMORY_BYTES = 350


class Coordinator(Sketch):
    """A sketch of all that its sites have seen, made from their reports.

    `count` and `total_weight` cover what sites have reported, and are exact once all have flushed.
    `error_bound` covers what they hold back too, provided that no report is still on its way.
    """

    options = frozenset({"protocol", "epsilon", "sites"})
    _max_size = 2**24

    def __init__(self, size: int | None = None, *, protocol: str, epsilon: float, sites: int):
        self._plan = plan = Protocol(self.kind, protocol, epsilon, sites)
        if size not in (None, plan.size):
            raise SketchError(f"epsilon decides the size of a coordinator, which is {plan.size}")
        super().__init__(plan.size)
        self._protocol, self._epsilon, self._sites = plan.name, plan.epsilon, plan.sites
        self._roster = Roster(plan.sites)
        self._site_error = 0.0
        self._pool: Pool | None = None
        self._inner: Any = None if plan._sampling else self._new_inner()

    @property
    def protocol(self) -> Protocol:
        return self._plan

    @property
    def guarantee(self) -> Literal["certain", "probable"]:  # type: ignore[override]
        return "certain" if self._plan.certain else "probable"

    @property
    def failure_probability(self) -> float:
        return 0.0 if self._plan.certain else FAILURE_PROBABILITY

    @property
    def active_sites(self) -> int:
        """The sites that reported lately and have not flushed; after a merge, the most of any."""
        return int(self._exposure().most_active)

    @property
    def unreported_weight(self) -> float:
        """The most by which the true total weight exceeds `total_weight`."""
        return self._exposure().slack + self._roster.lost

    @property
    def threshold(self) -> Threshold:
        """What to tell the sites. It changes each time the weight has grown by ε/2."""
        return Threshold(self._roster.epoch, self._plan._announced(self._total_weight))

    @property
    def nbytes(self) -> int:
        held = _OVERHEAD_BYTES + _ENTRY_MEMORY_BYTES * len(self._roster.entries)
        if self._pool is not None:
            held += self._pool.records.nbytes + 80 * len(self._pool.records)
        return held + (0 if self._inner is None else int(self._inner.nbytes))

    def update(self, *_: Any, **__: Any) -> None:
        """Always raises: a coordinator takes reports, through `receive`."""
        raise SketchError(f"a coordinator takes reports: give the {self.kind} to one of its sites")

    def receive(self, reports: Iterable[Report]) -> None:
        """Take reports in each site's order: all of them, or on an error none.

        Repeats are passed over. A report that is missing when a later one comes widens the bound.
        """
        draft = self.copy()
        roster = draft._roster = self._roster.copy()
        taken = []
        for report in reports:
            if report.protocol != self._plan:
                raise SketchError(f"the site runs {report.protocol}, not {self._plan}")
            # A first report that counts no records is left over from before a reset.
            if (draft._count or report.count) and roster.admit(report, draft._total_weight):
                draft._note(report)
                draft._count += report.count
                draft._total_weight += report.weight
                draft._site_error += report._error
                taken.append(report)
        if taken and self._plan._sampling:
            # A level from before a reset would thin out the whole sample for a long time.
            level = self._plan._promise(draft._total_weight).level
            unused = {r for r in taken if roster.is_stale(r) and r._promise.level > level}
            draft._site_error += sum(r.weight for r in taken if r in unused)
            draft._join_pools([Pool.of(r) for r in taken if r not in unused], 0.0)
        elif taken:
            draft._inner = self._inner.copy()
            draft._fold_reports(taken)
        self._adopt(draft)

    def _exposure(self) -> Exposure:
        return self._roster.exposure(self._total_weight)

    def _missing(self) -> float:
        """The most of an item or a direction that sites hold back or dropped, apart from chance."""
        return self._exposure().held + self._site_error + self._roster.lost

    def _rounding(self) -> float:
        """The round-off of the sums made at the sites and here."""
        return 4 * EPSILON * min(self._count + 8, 2**32) * self._total_weight

    def _sample_error(self, dim: int, top_share: float) -> float:
        """P3's error, if no item or direction has more than `top_share` of the sample."""
        total, slack = self._total_weight, self._exposure().slack
        most = total + slack + self._roster.lost
        error = 1.0 if self._pool is None else self._pool.share_error(self._count, dim, total, most)
        unreported = slack * (min(1.0, top_share + error) if error else 1.0)
        return total * error + unreported + self._missing() + self._rounding()

    def _join_pools(self, pools: list[Pool], more_weight: float) -> None:
        if pools:
            own = [] if self._pool is None else [self._pool]
            self._pool = Pool.join(own + pools, self._plan, self._total_weight + more_weight)

    def _absorb_coordinators(self, others: Sequence[Self]) -> None:
        self._roster = self._roster.copy()
        for other in others:
            self._roster.absorb(other._roster, other._total_weight)
            self._site_error += other._site_error
        pools = [other._pool for other in others if other._pool is not None]
        self._join_pools(pools, sum(other._total_weight for other in others))
        if self._inner is not None:
            self._inner = self._inner.copy()
            self._inner._merge([other._inner for other in others])

    def _roster_bytes(self) -> int:
        return 1024 + ENTRY_BYTES * self._roster.limit

    def _dump_coordinator(self) -> dict[str, object]:
        fields = self._roster.dump() | {"site_error": self._site_error}
        if self._inner is not None:
            return fields | {"sketch": self._inner.to_bytes()}
        return (
            fields | {"sampled": self._pool is not None} | (self._pool.dump() if self._pool else {})
        )

    def _restore_coordinator(self, fields: Fields, dim: int) -> None:
        self._roster.restore(fields)
        self._site_error = fields.amount("site_error", 1e300)
        if self._inner is None:
            if fields.take("sampled", bool):
                if not self._count:
                    raise damaged("there is a sample of nothing")
                self._pool = Pool.load(fields, self._plan, dim)
            return
        inner, inner_fields = self._inner.copy(), unpack(fields.take("sketch", bytes))
        if inner_fields.take("algorithm", str) != inner.algorithm:
            raise damaged("the inner sketch is of another algorithm")
        if inner_fields.take("settings", dict) != inner.settings:
            raise damaged("the inner sketch has other settings")
        inner._load(inner_fields)
        if getattr(inner, "dim", None) not in (None, dim):
            raise damaged("the inner sketch has another dimension")
        self._inner = inner

    def _note(self, report: Report) -> None:
        """Check a new report against a draft, and update the draft before its count is added."""

    @abstractmethod
    def _new_inner(self) -> Sketch:
        """The sketch of what sites send, under a protocol that does not sample."""

    @abstractmethod
    def _fold_reports(self, reports: Sequence[Report]) -> None:
        """Add what they carry to a draft's own copy of that sketch."""
