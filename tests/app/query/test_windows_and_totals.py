"""Queries on a real Redis, as totals come and go and windows grow, beside the exact answers."""

import random
from collections import Counter

import numpy as np
import pytest

from sketchpipe.app._engine import coarsening
from sketchpipe.app._engine.totals import Totals
from sketchpipe.app._query import selection
from sketchpipe.app._query.service import QueryService
from sketchpipe.app._recovery.reset import reset_keys
from sketchpipe.app._recovery.restore import restore
from sketchpipe.app._state.ports import Source
from sketchpipe.app._state.state import PartitionId
from sketchpipe.app._store import bulk
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.app._store.layout import field
from sketchpipe.app.client._shards import Shards
from sketchpipe.operators import loads
from sketchpipe.schemas._text import iso_time
from sketchpipe.schemas.errors import ConflictError, DamagedError, QueryError
from sketchpipe.schemas.queries import Query
from support.shards import stored_snapshots
from support.simulation.bench import Bench

START, MINUTE, HOUR = 1_700_002_800_000, 60_000, 3_600_000
COARSEN = {"10m": "10m", "1h": "1h"}


class Served(Bench):
    def __init__(self, redis_url, name, stream="items", **settings):
        super().__init__(stream, **settings)
        self.store = RedisStore(self.config.__class__(name=name, redis_url=redis_url))
        self.sent = []
        self.restart()

    def fill(self, minutes, keys=90, first=0):
        rng = random.Random(first)
        for minute in range(first, first + minutes):
            for key in rng.sample(range(keys), min(keys, 3 if minute % 7 else 70)):
                self.note(f"k{key}", rng.choice("abcdefgh"), START + minute * MINUTE + key)
        return self

    def note(self, key, item, at):
        self.sent.append((key, item, at))
        return self.send(key, item, timestamp=at)

    def rest(self):
        for _ in range(4):
            self.work()
        return self

    def ask(self, op="summary", pause=lambda: None, **fields):
        query = Query(op=op, stream=self.partition.stream, **fields)
        return QueryService(self.config, self.store).answer(query, None, pause)

    def shards_read(self, monkeypatch, **fields):
        """By a summary and a sketch."""
        read, real = [], selection.read_many
        with monkeypatch.context() as patch:
            patch.setattr(selection, "read_many", lambda *a: read.extend(a[2]) or real(*a))
            self.check(**fields)
        return len(read)

    def check(self, since=0, until=2 * START, **fields):
        sent = [each for each in self.sent if since <= each[2] < until]
        answer = self.ask(items=tuple("abcdefgh"), **fields)
        assert (answer["count"], answer["keys"]) == (len(sent), len({key for key, *_ in sent}))
        sketch, exact = loads(self.ask("sketch", **fields).data), Counter(s[1] for s in sent)
        assert all(sketch.bounds(i)[0] <= n <= sketch.bounds(i)[1] for i, n in exact.items())
        ranked = self.ask("keys", order="count", **fields)
        counts = sorted(Counter(s[0] for s in sent).items(), key=lambda pair: (-pair[1], pair[0]))
        assert list(zip(ranked["keys"], ranked["counts"], strict=True)) == counts
        return answer


@pytest.fixture
def served(pipeline):
    made = pipeline(brokers="unused")
    return lambda *args, **settings: Served(made.redis_url, made.name, *args, **settings)


@pytest.mark.parametrize("settings", [{}, {"window": "1m"}], ids=["all time", "windows"])
def test_all_keys_are_answered_from_totals_also_after_a_reset_and_a_restore(
    served, settings, monkeypatch
):
    bench = served(size=4, **settings).fill(15).rest().fill(7, first=15).rest()
    assert bench.shards_read(monkeypatch) == 0

    reset_keys(bench.job(), ["k1"])
    bench.sent = [each for each in bench.sent if each[0] != "k1"]
    assert bench.shards_read(monkeypatch) > 0
    assert bench.note("k1", "a", START).rest().shards_read(monkeypatch) == 0

    with bench.store.connection.use() as client:
        client.delete(*bench.store.keys(bench.partition))
    restore(bench.job())
    assert bench.shards_read(monkeypatch) > 0
    assert bench.rest().shards_read(monkeypatch) == 0
    assert {name.key for name in bench.kafka.newest()} == {key for key, *_ in bench.sent}


def test_a_step_of_building_totals_looks_at_a_bounded_number_of_windows(served, monkeypatch):
    bench = served(window="1m").fill(1)
    for minute in range(1, 251):  # A window of one key needs no total.
        bench.note("k0", "a", START + minute * MINUTE)
    store = bench.rest().store
    with store.connection.use() as client:
        client.delete(store.keys(bench.partition).totals)
    totals = Totals(
        bench.partition, bench.config.streams["items"].new_sketch(), store, lambda: None
    )
    looks, real, per_step = [], store.windows, []
    monkeypatch.setattr(store, "windows", lambda *args: looks.append(args) or real(*args))
    while totals.build(START + 250 * MINUTE):
        per_step.append(len(looks) - sum(per_step))
    assert (per_step, totals.changed) == ([100, 100, 51], {START})


def test_keys_are_counted_from_the_list_of_members_without_their_names(served, monkeypatch):
    bench = served(window="1m").fill(8).rest().fill(7, first=8).rest()
    monkeypatch.delattr("sketchpipe.app._store.catalog.Catalog._hash_names")
    assert bench.ask()["keys"] == len({key for key, *_ in bench.sent})


def test_a_damaged_total_or_a_lost_list_of_members_changes_no_answer(served):
    bench = served(window="1m").fill(8).rest()
    keys = bench.store.keys(bench.partition)
    with bench.store.connection.use() as client:
        client.hset(keys.totals, mapping=dict.fromkeys(client.hkeys(keys.totals), b"damaged"))
        client.delete(keys.members)
    bench.check()


@pytest.mark.parametrize("place", [0, 45, -1], ids=["stamp", "count", "tail"])
def test_many_short_tails_are_merged_exactly_and_a_damaged_one_is_named(served, place):
    bench = served(window="1m").fill(29).rest()
    with bench.store.connection.use() as client:
        client.delete(bench.store.keys(bench.partition).totals)
    assert bench.check(prefix="k")["shards"] > 300
    for key in ("k200", "k201", "k202"):
        bench.note(key, "a", START)
    bench.note("other", "a", START)  # So that the window's total cannot answer.
    shards, name = bench.work().store.keys(bench.partition).shards, field(("k201", START))
    with bench.store.connection.use() as client:
        entry = bytearray(client.hget(shards, name))
        entry[place] ^= 2
        client.hset(shards, name, bytes(entry))
    with pytest.raises(DamagedError, match=r"k201.* is damaged"):
        bench.ask(prefix="k")


@pytest.mark.parametrize("settings", [{}, {"window": "1m"}], ids=["all time", "windows"])
def test_a_prefix_uses_the_totals_that_hold_no_other_key(served, settings, monkeypatch):
    bench = served(size=4, **settings).fill(15).rest()
    assert bench.shards_read(monkeypatch, prefix="k") == 0
    bench.send("other", "a", timestamp=START).rest()
    beside_it = {key for key, _, at in bench.sent if not settings or at < START + MINUTE}
    assert bench.shards_read(monkeypatch, prefix="k") == 2 * len(beside_it)


def after_first(monkeypatch, target, name, act, when=lambda *args: True):
    """Returns a list that is emptied once `act` has run."""
    real, due = getattr(target, name), [act]

    def call(*args):
        result = real(*args)
        if due and when(*args):
            due.pop()()
        return result

    monkeypatch.setattr(target, name, call)
    return due


@pytest.mark.parametrize("settings", [{}, {"window": "1m"}], ids=["all time", "windows"])
@pytest.mark.parametrize("moment", ["keys listed", "names compared"])
@pytest.mark.parametrize("replaced", [False, True], ids=["one more", "in place of another"])
def test_a_key_that_appears_during_a_query_is_not_counted_unasked(
    served, monkeypatch, settings, moment, replaced
):
    bench = served(**settings).fill(8).rest()
    gone = bench.sent[0][0] if replaced else None

    def add_a_key():
        if gone:
            reset_keys(bench.job(), [gone])
        bench.send("other", "z", timestamp=START).rest()
        assert bench.store.windows(bench.partition)[0].has_total

    if moment == "keys listed":
        due = after_first(monkeypatch, selection.Selector, "choose", add_a_key)
    else:
        due = after_first(monkeypatch, bench.store, "run", add_a_key, lambda *a: a[0] == "covered")
    sketch = loads(bench.ask("sketch", prefix="k").data)
    assert not due
    assert (sketch.count, sketch.bounds("z")) == (sum(s[0] != gone for s in bench.sent), (0, 0))


def paged(served, folded=0):
    """Twenty keys, each with a tail of two pages and an end, and a sketch of `folded` items."""
    bench = served(size=64)
    for repeats in (folded - 30, 30, 30, 30, 1) if folded else (30, 30, 1):
        for key in range(20):
            bench.send(f"k{key}", [f"{key:020d}"] * repeats)
        bench.work()
    stored = bench.store.read(bench.partition, [(f"k{key}", None) for key in range(20)])
    assert {(bool(each.sketch), each.tail_count) for each in stored} == {(bool(folded), 61)}
    return bench


@pytest.mark.parametrize("folded", [0, 5000], ids=["tails", "sketches and tails"])
@pytest.mark.parametrize("read_bytes", [3000, 2**20])
def test_a_tail_that_is_folded_while_its_pages_are_read_is_counted_once(
    served, monkeypatch, read_bytes, folded
):
    monkeypatch.setattr("sketchpipe.app._store.bulk._READ_BYTES", read_bytes)
    bench = paged(served, folded)

    def fold_and_add():
        for repeats in (5000, 30, 30, 30):
            bench.send("k9", ["x" * 20] * repeats).work()
        stored = bench.store.read(bench.partition, [("k9", None)])[0]
        assert stored.sketch
        assert len(stored.tail) > 1200  # It has two pages again, of other items.

    # Between reading the entries and reading their pages.
    due, real = [fold_and_add], bulk._read_pages
    monkeypatch.setattr(bulk, "_read_pages", lambda *args: (due and due.pop()()) or real(*args))
    sketch, each = loads(bench.ask("sketch", prefix="k").data), folded + 61
    assert (due, sketch.count) == ([], 20 * each + 5090)
    assert {sketch.bounds(f"{key:020d}") for key in range(20)} == {(each, each)}


@pytest.mark.parametrize(("folded", "page"), [(0, b"2"), (5000, b"2"), (5000, b"0")])
def test_a_lost_page_among_many_shards_is_named(served, folded, page):
    bench = paged(served, folded)
    pages = bench.store.keys(bench.partition).pages
    with bench.store.connection.use() as client:
        assert client.hdel(pages, field(("k7", None)) + b"\xff" + page)
    with pytest.raises(DamagedError, match=r"k7.* is damaged"):
        bench.ask(prefix="k")


def test_a_batch_of_shards_ends_with_the_one_that_fills_it(served, monkeypatch):
    bench, names = paged(served, 5000), [field((f"k{key}", None)) for key in range(10, 20)] * 2
    (one,) = bench.store.read(bench.partition, [("k10", None)])
    monkeypatch.setattr(bulk, "_READ_BYTES", 9 * (len(one.sketch) + len(one.tail)) - 1)
    batches = filter(None, bulk.read_many(bench.store, bench.partition, names))
    assert list(map(len, batches)) == [9, 9, 2]


@pytest.mark.parametrize("settings", [{}, {"window": "1m"}], ids=["all time", "windows"])
def test_reading_in_small_pieces_changes_no_count(served, monkeypatch, settings):
    bench = served(size=4, **settings).fill(30).rest()
    monkeypatch.setattr(bulk, "_READ_BYTES", 500)
    monkeypatch.setattr(bulk, "_AT_ONCE", 3)
    bench.check()
    bench.send("other", "a", timestamp=START).rest().check(prefix="k")


@pytest.mark.parametrize("settings", [{}, {"window": "1m"}], ids=["all time", "windows"])
def test_listed_keys_that_look_like_names_of_shards_are_told_apart(served, settings):
    bench, keys = served(**settings), ("k", "k\0", "k\0\0", f"k\0\0{START:015d}", "k\0\1", "é" * 9)
    for number, key in enumerate(keys):
        for minute in range(3):
            bench.send(key, ["a"] * 2**number, timestamp=START + minute * MINUTE)
    bench.rest()
    assert [bench.ask(keys=(key,))["count"] for key in keys] == [3, 6, 12, 24, 48, 96]
    answer = bench.ask(keys=(*keys, "k", "none"), prefix="k\0\0")
    assert (answer["keys"], answer["count"]) == (6, 189)
    assert "no records for 'none'" in answer["warnings"]


def test_a_listed_key_is_found_if_either_the_settings_or_the_state_has_windows(served):
    bench = served(window="1m")
    for minute in range(3):
        bench.send("k", "a", timestamp=START + minute * MINUTE)
    bench.rest()
    query = Query(op="summary", stream=bench.partition.stream, keys=("k",))
    without = Bench("items").config
    assert QueryService(without, bench.store).answer(query, None, lambda: None)["count"] == 3
    with bench.store.connection.use() as client:
        assert client.delete(bench.store.keys(bench.partition).windows)
    assert bench.ask(keys=("k",))["count"] == 3


def test_many_wide_tails_sketches_and_totals_merge_in_one_step(served):
    bench = served("rows", size=4, center=True, window="1m")
    rows = np.random.default_rng(0).normal(3, 0.9 ** np.arange(128), (1300, 128))
    for number, part in enumerate(np.split(rows[:1200], 400)):  # Three rows stay a tail.
        bench.send(f"k{number % 4}", *part.tolist(), timestamp=START + number // 4 * MINUTE)
    bench.send("k0", *rows[1200:].tolist(), timestamp=START)
    for minute in range(50):
        bench.send("other", [9] * 128, timestamp=START + minute * MINUTE)
    sketch, centred = loads(bench.rest().ask("sketch", prefix="k").data), rows - rows.mean(axis=0)
    gaps = np.linalg.eigvalsh(centred.T @ centred - sketch.matrix().T @ sketch.matrix())
    assert (sketch.count, sketch.mean) == (1300, pytest.approx(rows.mean(axis=0)))
    assert -1e-9 <= gaps[0] <= gaps[-1] <= sketch.error_bound < 2 * gaps[-1]


def send_sparse(bench, key, row):
    (indices,) = row.nonzero()
    bench.send(key, {"dim": len(row), "indices": indices.tolist(), "values": row[indices].tolist()})


@pytest.mark.parametrize("keys", [12, 200, 900])
def test_tails_of_sparse_rows_merge_with_a_tight_bound(served, keys):
    bench, rng = served("rows", size=4), np.random.default_rng(0)
    rows = rng.random((keys, 200)) * (rng.random((keys, 200)) < 0.06)
    for number, row in enumerate(rows):
        send_sparse(bench, f"k{number}", row)
    send_sparse(bench, "other", rows[0])  # So that no total can answer.
    sketch = loads(bench.work(emit=False).ask("sketch", prefix="k").data)
    error = np.linalg.norm(rows.T @ rows - sketch.matrix().T @ sketch.matrix(), 2)
    assert sketch.count == keys
    assert error <= sketch.error_bound < 1.1 * error


def test_a_sparse_tail_of_another_dimension_among_many_is_named(served):
    bench = served("rows", size=4)
    for number in range(20):
        send_sparse(bench, f"k{number}", np.eye(5 if number == 7 else 8)[1])
    with pytest.raises(ConflictError, match="has 8 and 'k7' has 5"):
        bench.work(emit=False).ask(prefix="k")


def test_totals_are_read_only_a_batch_ahead(served, monkeypatch):
    bench = served(window="1m").fill(15).rest()
    starts = [START, START + 7 * MINUTE, START + 14 * MINUTE]
    held = [bench.store.total(bench.partition, start) for start in starts]
    monkeypatch.setattr(bulk, "_READ_BYTES", len(held[0]) + 1)
    totals = bulk.read_totals(bench.store, bench.partition, starts)
    assert next(totals) == held[0]
    with bench.store.connection.use() as client:
        assert client.delete(bench.store.keys(bench.partition).totals)
    assert (all(held), list(totals)) == (True, [held[1], None])


def test_a_total_of_rows_has_a_true_bound_and_gives_way_to_another_dimension(served):
    bench, rows = served("rows", size=3), np.random.default_rng(0).normal(size=(800, 6))
    for number, row in enumerate(rows.tolist()):
        bench.send(f"k{number % 100}", row)
        if number % 200 == 199:
            bench.work()
    assert bench.store.windows(bench.partition)[0].has_total
    sketch = loads(bench.ask("sketch").data)
    error = np.linalg.norm(rows.T @ rows - sketch.matrix().T @ sketch.matrix(), 2)
    assert (sketch.count, error <= sketch.error_bound) == (800, True)
    with pytest.raises(ConflictError, match="'k0' has 6 and 'narrow' has 2"):
        bench.send("narrow", [1, 2]).rest().ask()


def test_a_key_on_two_partitions_counts_as_one(served):
    bench = served().fill(8).rest()
    bench.source, bench.partition = Source("bench.items", 1), PartitionId("items", 1)
    bench.restart().fill(8, keys=120).rest().check()


def test_old_windows_grow_and_answers_state_what_they_cover(served):
    bench = served(window="1m", size=4).fill(150).rest()
    bench.restart(coarsen=COARSEN).rest()
    stored = stored_snapshots(bench.store, bench.partition).values()
    lengths = {(each.window - START) // MINUTE: each.window_ms // MINUTE for each in stored}
    assert lengths == {0: 60} | dict.fromkeys(range(60, 130, 10), 10) | dict.fromkeys(
        range(130, 150), 1
    )
    bench.note("late", "a", START + 31 * MINUTE).note("k1", "a", START + 75 * MINUTE).rest()
    assert bench.counts() == bench.subscriber_counts()
    assert bench.counts()["late", START] == 1

    span = {"since": iso_time(START + 30 * MINUTE), "until": iso_time(START + 72 * MINUTE)}
    covered = iso_time(START), iso_time(START + 80 * MINUTE)
    sent, bench.sent = bench.sent, [each for each in bench.sent if each[2] < START + 80 * MINUTE]
    for op, fields in (("summary", {}), ("keys", {"order": "count"})):
        answer = bench.ask(op, **span, **fields)
        assert (answer["since"], answer["until"]) == covered
        assert answer.get("count", sum(answer.get("counts", ()))) == len(bench.sent)
    points = bench.ask("timeline", points=30)["points"]
    assert sum(point["count"] for point in points) == len(sent)
    assert [point["until"] for point in points[:-1]] == [point["since"] for point in points[1:]]
    assert points[0]["until"] == iso_time(START + HOUR)


@pytest.mark.parametrize(
    "fields",
    [{}, {"prefix": "k"}, {"op": "keys", "order": "count"}],
    ids=["all", "prefix", "busiest"],
)
def test_a_query_is_exact_and_ends_while_windows_are_merged_under_it(served, monkeypatch, fields):
    monkeypatch.setattr(coarsening, "_STEP_SHARDS", 20)
    monkeypatch.setattr("sketchpipe.app._store.catalog._PAGE", 25)
    monkeypatch.setattr("sketchpipe.app._query.selection._COARSENING_PAUSE_S", 600)
    monkeypatch.setattr("sketchpipe.app._engine.partition.Partition.build_totals", lambda _: False)
    bench = served(window="1m", size=4).fill(30).work().restart(coarsen=COARSEN)
    bench.worker.engine.tick()
    partition, rng = bench.worker.engine.owned[bench.partition], random.Random(0)

    def merge_some():
        if rng.random() < 0.5:
            bench.now += 1
            partition.coarsen(bench.now)

    for _ in range(3):
        merges = partition.saved.merges
        answer = bench.ask(pause=merge_some, **fields)
        assert answer.get("count", sum(answer.get("counts", ()))) == len(bench.sent)
        assert partition.saved.merges > merges
        with bench.store.connection.use() as client:
            assert client.delete(bench.store.stream_key("items", "reading"))
        if partition.saved.levels[0].done_ms == START + 10 * MINUTE:
            break


def test_short_windows_keep_their_snapshots_while_the_long_one_is_refused(served):
    bench = served(window="1m").fill(25, keys=3).rest()
    before, publish = bench.subscriber_counts(), bench.kafka.publish

    def refusing(shards):
        publish([each for each in shards if each.body is None])
        return {each.name: "too large" for each in shards if each.body}

    bench.kafka.publish = refusing
    assert len(bench.restart(coarsen=COARSEN).rest().counts()) < len(before)
    assert bench.subscriber_counts() == before


def test_a_damaged_shard_that_stops_coarsening_is_announced(served):
    bench = served(window="1m").fill(25, keys=3).rest()
    with bench.store.connection.use() as client:
        client.hset(bench.store.keys(bench.partition).shards, field(("k1", START)), b"damaged")
    bench.restart(coarsen=COARSEN).rest()
    assert "is damaged" in str(bench.ask(keys=("k0",))["warnings"])


def test_a_subscriber_counts_no_record_twice_before_the_tombstones_come(served):
    bench = served(window="1m").fill(40, keys=3).rest().restart(coarsen=COARSEN).rest()
    shards, most = Shards(), sum(key == "k0" for key, *_ in bench.sent)
    for name, version, body in bench.kafka.snapshots:
        shards.apply(name.to_bytes(), body, b"%d" % version)
        assert not (sketch := shards.sketch("items", "k0")) or sketch.count <= most
    assert shards.sketch("items", "k0").count == most


def test_lengths_that_do_not_nest_with_stored_ones_are_refused(served):
    bench = served(window="1m", coarsen=COARSEN).fill(40, keys=3).rest()
    bench.restart(coarsen={"10m": "15m"}).work()
    assert "`coarsen` cannot make them 900 s long" in str(bench.ask()["warnings"])


def test_a_list_of_keys_by_name_has_no_range(served):
    with pytest.raises(QueryError, match="need order=count"):
        served(window="1m").ask("keys", since="1h")


def test_answers_tell_of_filtered_and_dead_records_and_of_doubtful_times(served):
    bench = served(window="1d", item_field="url", time_field="day", where={"ok": True})
    bench.send("k", *({"url": "/", "day": 20261219, "ok": ok} for ok in (True, True, True, False)))
    answer = bench.send("k", {"ok": True}).work().ask()
    assert (answer["count"], answer["dead_letter_share"]) == (3, 0.25)
    assert "time_format" in str(answer["warnings"])
    assert bench.ask("streams")["streams"][0]["filtered"] == 1
