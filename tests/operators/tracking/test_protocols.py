"""Sites and coordinators against exact answers, over a network that misbehaves."""

from collections import Counter

import numpy as np
import pytest
from scipy.sparse import csr_array

from sketchpipe.operators import SketchError, algorithms, drift, loads, merge_all
from sketchpipe.operators.tracking import (
    PROTOCOLS,
    Protocol,
    Report,
    Threshold,
    coordinator_for,
    site_for,
)

CASES = [(k, n) for k in ("rows", "items") for n in PROTOCOLS if (k, n) != ("rows", "p4")]
every_protocol = pytest.mark.parametrize(("kind", "name"), CASES)


class World:
    """Sites, a coordinator, and the exact answer. Every message passes through its bytes."""

    def __init__(self, kind, name, seed=0, epsilon=0.2, sites=4, running=None, dim=6):
        self.protocol = Protocol(kind, name, epsilon, sites)
        self.sites = [site_for(self.protocol, 100 * seed + n) for n in range(running or sites)]
        self.random, self.dim = np.random.default_rng(seed), dim
        self.reset()

    def reset(self):
        self.centre = coordinator_for(self.protocol)
        self.square, self.totals, self.count = np.zeros((self.dim, self.dim)), Counter(), 0

    @property
    def weight(self):
        return self.square.trace() + self.totals.total()

    def feed(self, site=None):
        site = site or self.sites[self.random.integers(len(self.sites))]
        count = int(self.random.integers(1, 40))
        self.count += count
        if self.protocol.kind == "rows":
            rows = self.random.normal(size=(count, self.dim)) / np.arange(1, self.dim + 1) ** 0.5
            self.square += rows.T @ rows
            return site.update(rows)
        items = self.random.zipf(1.3, count).astype(str).tolist()
        weights = self.random.uniform(0, 9, count)
        for item, weight in zip(items, weights, strict=True):
            self.totals[item] += weight
        return site.update(items, weights)

    def deliver(self, reports):
        self.centre.receive(Report.from_bytes(report.to_bytes()) for report in reports)

    def broadcast(self):
        threshold = Threshold.from_bytes(self.centre.threshold.to_bytes())
        self.deliver([report for site in self.sites for report in site.observe(threshold)])

    def run(self, steps):
        for _ in range(steps):
            self.deliver(self.feed())
            self.broadcast()
        return self

    def flush(self):
        self.deliver([report for site in self.sites for report in site.flush()])

    def check(self):
        centre = self.centre
        if self.protocol.kind == "rows":
            rows = centre.matrix().reshape(-1, self.dim)
            error = np.linalg.norm(self.square - rows.T @ rows, 2)
        else:
            found = [centre.lookup(item) for item in [*map(str, range(1, 12)), "unseen"]]
            assert all(e.lower <= self.totals[e.item] <= e.upper for e in found)
            error = max(abs(e.estimate - self.totals[e.item]) for e in found)
        assert error <= centre.error_bound
        assert self.weight <= (centre.total_weight + centre.unreported_weight) * (1 + 1e-12)
        return error


@every_protocol
@pytest.mark.parametrize("seed", range(3))
def test_the_bound_holds_at_every_step_whatever_becomes_of_thresholds(kind, name, seed):
    world = World(kind, name, seed, dim=(6, 45, 3)[seed])
    sent, thresholds = [], []
    for step in range(80):
        sent += (reports := world.feed())
        world.deliver([*reports, sent[world.random.integers(len(sent))]])
        thresholds.append(world.centre.threshold)
        if seed:  # With seed 0, no threshold ever arrives.
            late = thresholds[world.random.integers(step // 2, step + 1)]
            world.deliver(world.sites[step % 4].observe(late))
        if step % 10 == 0:
            saved = world.centre.to_bytes()
            assert len(saved) <= world.centre.max_bytes(world.dim)
            world.centre = loads(saved)
        error = world.check()
        assert (world.centre.error_bound if world.protocol.certain else error) <= 0.2 * world.weight
    world.flush()
    world.check()
    assert world.centre.count == world.count
    assert world.centre.total_weight == pytest.approx(world.weight, rel=1e-12)
    assert (world.centre.active_sites, world.centre.unreported_weight) == (0, 0)


@every_protocol
def test_lost_and_overtaken_reports_widen_the_bound(kind, name):
    world = World(kind, name, epsilon=0.05)
    for _ in range(40):
        site = world.sites[world.random.integers(4)]
        delayed = world.feed(site) + world.feed(site) + site.flush()
        world.deliver(world.feed(site) + delayed[:1])
        world.check()
    assert world.centre.count < world.count / 2


@every_protocol
def test_extra_sites_are_counted_and_the_bound_covers_them(kind, name):
    world = World(kind, name, sites=2, running=12)
    for _ in range(5):
        world.deliver([report for site in world.sites for report in world.feed(site)])
        world.broadcast()
        world.check()
    assert 2 < world.centre.active_sites <= 12


@every_protocol
@pytest.mark.parametrize("tombstone", [True, False])
def test_sites_drop_their_thresholds_after_a_reset(kind, name, tombstone):
    world = World(kind, name).run(200)
    world.flush()
    world.reset()
    for site in world.sites:
        world.deliver(site.observe(None) if tombstone else world.feed(site))
    world.check()
    world.broadcast()
    world.run(60).check()
    assert world.centre.error_bound <= (0.2 if world.protocol.certain else 0.6) * world.weight


@every_protocol
def test_merged_coordinators_bound_the_union_and_drift_compares_them(kind, name):
    first, second = World(kind, name, 1).run(80), World(kind, name, 2).run(30)
    change = drift(first.centre, second.centre)
    assert change.change_lower == 0 < change.change <= change.change_upper
    before = first.centre.to_bytes()
    merged = loads(merge_all([first.centre, second.centre]).to_bytes())
    assert first.centre.to_bytes() == before
    first.centre = merged
    first.square += second.square
    first.totals += second.totals
    first.check()
    assert merged.active_sites == 4


@pytest.mark.parametrize(("kind", "name"), [case for case in CASES if case[1] != "p1"])
def test_traffic_falls_as_the_stream_grows(kind, name):
    world = World(kind, name, epsilon=0.5).run(300)
    early = sum(site.messages for site in world.sites)
    assert sum(site.messages for site in world.run(300).sites) - early < early / 3


def test_a_coordinator_remembers_a_bounded_number_of_sites_and_forgets_no_promise():
    world = World("items", "p2", sites=1, running=1500)
    world.deliver([report for site in world.sites for report in world.feed(site)])
    assert len(world.centre.to_bytes()) <= world.centre.max_bytes()
    assert world.centre.unreported_weight == pytest.approx(0.2 * 7 / 8 * world.weight)


@pytest.mark.parametrize("name", PROTOCOLS[:4])
def test_sparse_rows_zero_rows_and_one_huge_batch_are_taken(name):
    protocol = Protocol("rows", name, 0.2, 2)
    site, centre = site_for(protocol, 0), coordinator_for(protocol)
    rows = np.random.default_rng(0).normal(size=(900, 520)) * (np.arange(520) % 9 == 0)
    for batch in (np.zeros(520), csr_array(rows[:5]), rows[5:]):
        centre.receive(Report.from_bytes(report.to_bytes()) for report in site.update(batch))
        centre = loads(centre.to_bytes())
    sketch = centre.matrix()
    assert np.linalg.norm(rows.T @ rows - sketch.T @ sketch, 2) <= centre.error_bound
    assert centre.mean == pytest.approx(rows.sum(axis=0) / 901)


def test_bad_input_is_refused_and_changes_nothing():
    world = World("rows", "p2").run(5)
    for rows in ([1.0], [[1.0] * 6, [np.nan] * 6]):
        with pytest.raises(SketchError, match=r"dimension 1|nan"):
            world.sites[0].update(rows)
    with pytest.raises(SketchError, match="the site runs p1"):
        world.centre.receive(World("rows", "p1").feed())
    with pytest.raises(SketchError, match="takes reports"):
        world.centre.update([1.0] * 6)
    data = World("rows", "p2").feed()[0].to_bytes()
    for bad in (data[:-1], data[:40] + b"x" + data[41:], b"[1, 2]", world.centre.to_bytes()):
        with pytest.raises(SketchError, match="not a site report"):
            Report.from_bytes(bad)
    world.flush()
    assert world.centre.count == world.count
    assert world.centre.algorithm not in algorithms()


def test_p4_for_rows_is_refused_with_the_reason():
    with pytest.raises(SketchError, match="every direction"):
        Protocol("rows", "p4", 0.1, 5)
