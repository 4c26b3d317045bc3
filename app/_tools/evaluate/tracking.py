"""The tracking protocols side by side: error against messages and bytes, with no servers.

Batches are dealt to the sites in turn. After each round the coordinator takes the round's reports,
and the sites get its threshold if that has changed.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from sketchpipe.app._tools.evaluate.data import Data, ItemData, RowData
from sketchpipe.app._tools.evaluate.report import Column, Report
from sketchpipe.operators._shared import tally
from sketchpipe.operators.tracking import PROTOCOLS, Protocol, coordinator_for, site_for
from sketchpipe.schemas.errors import ConfigError

MAX_DIM = 2048
MAX_EPSILONS = 10

_MOMENTS = 50
_EPSILON = {"rows": 0.1, "items": 0.01}
_BATCH = {"rows": 10, "items": 100}
_COLUMNS = (
    Column("messages", "messages", "log", ","),
    Column("saving", "times fewer", None, ",.1f"),
    Column("bytes", "bytes", "log", ","),
    Column("broadcasts", "broadcasts", None, ","),
    Column("epsilon", "epsilon"),
    Column("error", "error", "log"),
    Column("worst_error", "worst", "log"),
    Column("bound", "bound"),
)
_HEAVY_COLUMNS = (Column("recall", "recall", "linear"), Column("precision", "precision"))


@dataclass(frozen=True, kw_only=True)
class TrackingPlan:
    protocols: Sequence[str]
    epsilons: Sequence[float] = ()
    sites: int = 50
    share: float = 0.05
    batch: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if len(self.epsilons) > MAX_EPSILONS:
            raise ConfigError(f"give at most {MAX_EPSILONS} values of epsilon")
        self.trials("items")  # A bad setting is refused before any data is read.

    def trials(self, kind: Any) -> list[Protocol]:
        usual = [name for name in PROTOCOLS if (kind, name) != ("rows", "p4")]
        names = [
            name for given in self.protocols for name in (usual if given == "all" else [given])
        ]
        return [
            Protocol(kind, name, epsilon, self.sites)
            for name in dict.fromkeys(names)
            for epsilon in sorted(set(self.epsilons or [_EPSILON[kind]]))
        ]


class _RowTruth:
    def __init__(self, data: RowData) -> None:
        self._rows, self._seen = data.matrix, 0
        self._square = np.zeros((data.dim, data.dim))

    def error(self, coordinator: Any, seen: int) -> tuple[float, float]:
        """The error after `seen` records, and their weight."""
        new, self._seen = self._rows[self._seen : seen].astype(np.float64, copy=False), seen
        self._square += (new.T @ new).toarray() if sparse.issparse(new) else new.T @ new
        sketch = coordinator.matrix()
        values = np.linalg.eigvalsh(self._square - sketch.T @ sketch)
        return float(np.abs(values).max()), float(self._square.trace())


class _ItemTruth:
    def __init__(self, data: ItemData) -> None:
        self._data, self._seen = data, 0
        self._totals: Counter[str] = Counter()

    def error(self, coordinator: Any, seen: int) -> tuple[float, float]:
        part, weights, self._seen = slice(self._seen, seen), self._data.weights, seen
        new = tally(self._data.items[part], None if weights is None else weights[part])
        self._totals.update(dict(zip(new.items, new.weights.tolist(), strict=True)))
        found = {entry.item: entry.estimate for entry in coordinator.top()}
        errors = (abs(total - found.get(item, 0.0)) for item, total in self._totals.items())
        return max(errors, default=0.0), self._totals.total()

    def heavy(self, coordinator: Any, share: float) -> dict[str, float | None]:
        line = share * self._totals.total()
        heavy = {item for item, total in self._totals.items() if total > line}
        # The thesis's rule, which allows for half of the error.
        line = (share - coordinator.protocol.epsilon / 2) * coordinator.total_weight
        named = {entry.item for entry in coordinator.top() if entry.estimate > line}
        return {
            "recall": len(heavy & named) / len(heavy) if heavy else None,
            "precision": len(heavy & named) / len(named) if named else None,
        }


def evaluate_tracking(
    data: Data, plan: TrackingPlan, advance: Callable[[int], None] = lambda _: None
) -> Report:
    """`advance` is told how many records the sites have seen, over all runs."""
    if isinstance(data, RowData) and data.dim > MAX_DIM:
        raise ConfigError(f"--protocol takes rows of up to {MAX_DIM:,} values, not {data.dim:,}")
    batch, results = plan.batch or _BATCH[data.kind], []
    with threadpool_limits(1):
        for number, protocol in enumerate(plan.trials(data.kind)):
            results.append(_run(data, protocol, plan, batch, advance, number * len(data)))
    facts = {"data": data.name, "kind": data.kind, "count": len(data), "sites": plan.sites}
    notes = [
        "Errors and bounds are shares of the total weight, with nothing flushed: at the end, and",
        f"the worst of up to {_MOMENTS} moments. A message is a row, an item or a total.",
        f"A broadcast goes to every site. Sites take {batch:,} {data.kind} at a time.",
    ]
    if isinstance(data, RowData):
        facts["dim"], what = data.dim, f"rows of dimension {data.dim:,}"
    else:
        facts["share"], what = plan.share, "items"
        notes.append(f"Heavy hitters have more than {100 * plan.share:g}% of the total weight.")
    return Report(
        f"{data.name}: {len(data):,} {what} at {plan.sites:,} sites",
        facts | {"batch": batch, "seed": plan.seed},
        _COLUMNS + (_HEAVY_COLUMNS if data.kind == "items" else ()),
        results,
        notes,
    )


def _run(
    data: Data,
    protocol: Protocol,
    plan: TrackingPlan,
    batch: int,
    advance: Callable[[int], None],
    done: int,
) -> dict[str, Any]:
    seeds = np.random.SeedSequence(plan.seed).generate_state(plan.sites, np.uint64).tolist()
    sites = [site_for(protocol, seed) for seed in seeds]
    coordinator, batches = coordinator_for(protocol), data.batches(batch)
    truth = _RowTruth(data) if isinstance(data, RowData) else _ItemTruth(data)
    rounds = -(-len(data) // (batch * plan.sites))
    moments = {-(-rounds * n // _MOMENTS) for n in range(1, _MOMENTS + 1)}
    counts = Counter(reports=0, bytes=0, broadcasts=0)
    threshold, errors, bounds = coordinator.threshold, [], []
    for number in range(1, rounds + 1):
        dealt = zip(sites, islice(batches, plan.sites), strict=False)
        reports = [report for site, arguments in dealt for report in site.update(*arguments)]
        coordinator.receive(reports)
        counts.update(reports=len(reports), bytes=sum(len(r.to_bytes()) for r in reports))
        if coordinator.threshold != threshold:
            threshold = coordinator.threshold
            counts["broadcasts"] += 1
            coordinator.receive([report for site in sites for report in site.observe(threshold)])
        seen = min(len(data), number * batch * plan.sites)
        advance(done + seen)
        if number in moments:
            error, weight = truth.error(coordinator, seen)
            errors.append(error / (weight or 1))
            bounds.append(coordinator.error_bound / (weight or 1))
    messages = sum(site.messages for site in sites)
    return {
        "label": protocol.name,
        "epsilon": protocol.epsilon,
        "guarantee": coordinator.guarantee,
        "messages": messages,
        "saving": len(data) / messages,
        **counts,
        "error": errors[-1],
        "worst_error": max(errors),
        "bound": bounds[-1],
        "moments": len(errors),
        "moments_past_bound": sum(e > b for e, b in zip(errors, bounds, strict=True)),
        **(truth.heavy(coordinator, plan.share) if isinstance(truth, _ItemTruth) else {}),
    }
