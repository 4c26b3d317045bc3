"""The ledger beside sketches of the very bytes that a run would send."""

import io
import json
from collections import Counter

import msgpack
import numpy as np
import pytest

from sketchpipe.app._intake.reader import Reader
from sketchpipe.app._tools.load.ledger import Ledger
from sketchpipe.app._tools.load.plan import Plan, check_reads_bare_values
from sketchpipe.app._tools.load.workload import Workload
from sketchpipe.operators import create
from sketchpipe.schemas.config import parse_config
from sketchpipe.schemas.errors import ConfigError
from support.records import FakeRecord

READERS = {
    "json": json.loads,
    "msgpack": msgpack.unpackb,
    "npy": lambda value: np.load(io.BytesIO(value)),
    "float32": lambda value: np.frombuffer(value, "<f4"),
    "float64": lambda value: np.frombuffer(value, "<f8"),
    "text": lambda value: [float(cell) for cell in value.split(b",")],
}


def plan(dim=None, **given):
    fixed = {"stream": "s", "prefix": "p-", "rate": None, "duration_seconds": 1, "seed": 0}
    shape = {"format": "json", "keys": 5, "skew": 1, "batch": 1} | given
    return Plan(kind="rows" if dim else "items", dim=dim, **fixed, **shape)


def sent(plan, records=300):
    """The ledger, and each record's key and decoded value."""
    workload = Workload(plan)
    ledger = Ledger(workload)
    keys, values = workload.draw(records)
    for part in np.array_split(np.arange(records), 3):
        ledger.add(keys[part], values[part])
    decoded = [READERS[plan.format](workload.values[value]) for value in values]
    return ledger, [workload.keys[key].decode() for key in keys], decoded


@pytest.mark.parametrize(
    ("form", "batch", "dim", "center"),
    [(form, 1, 12, False) for form in READERS] + [("npy", 7, 12, True), ("npy", 1, 400, True)],
)
def test_the_true_error_of_rows_is_that_of_the_whole_matrix(form, batch, dim, center):
    ledger, keys, values = sent(plan(dim, format=form, batch=batch))
    for key in (None, ledger.sample[-1]):
        chosen = [v for k, v in zip(keys, values, strict=True) if key is None or k == f"p-{key}"]
        rows = np.vstack(chosen).astype(float)
        sketch = create("lean-fd", size=4, center=center)
        sketch.update(rows)
        rows -= center * rows.mean(axis=0)
        exact = np.linalg.norm(rows.T @ rows - sketch.matrix().T @ sketch.matrix(), 2)
        assert ledger.judge(sketch, key) == (pytest.approx(exact), sketch.error_bound, [])


def test_other_rows_of_the_same_count_and_weight_break_the_bound():
    ledger, _, values = sent(plan(12, format="float32"))
    sketch = create("lean-fd", size=8)
    sketch.update(np.vstack(values)[:, ::-1])
    (mismatch,) = ledger.judge(sketch).mismatches
    assert "above the bound" in mismatch


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda items: items, None),
        (lambda items: items[1:], "counted 2,999, sent 3,000"),
        (lambda items: [*items, items[0]], "counted 3,001, sent 3,000"),
        (lambda items: [item.replace("item-0", "other") for item in items], "bounds of 2 items"),
    ],
)
def test_a_lost_a_repeated_and_a_changed_item_are_each_noticed(change, said):
    ledger, _, values = sent(plan(format="msgpack", batch=10))
    sketch = create("space-saving", size=64)
    sketch.update(change([item for value in values for item in value]))
    mismatches = ledger.judge(sketch).mismatches
    assert said in "\n".join(mismatches) if said else not mismatches


@pytest.mark.parametrize(("keys", "groups"), [(1, 1), (11, 11), (1000, 1000), (12_345, 124)])
def test_the_groups_cover_every_key_once(keys, groups):
    ledger, names, _ = sent(plan(keys=keys, batch=100, skew=0.5))
    found, records = list(ledger.groups()), Counter(names)
    assert len(found) == groups
    assert sum(group.sent for group in found) == ledger.count() == 30_000
    for group in found:
        counts = [count for name, count in records.items() if name.startswith(group.prefix)]
        assert (group.keys, group.sent) == (len(counts), 100 * sum(counts))


@pytest.mark.parametrize(("skew", "shares"), [(0, [1, 1, 1]), (1, [6, 3, 2])])
def test_keys_get_the_shares_that_the_skew_gives(skew, shares):
    keys, _ = Workload(plan(keys=3, skew=skew, batch=100)).draw(100_000)
    assert np.bincount(keys) / 100_000 == pytest.approx(np.divide(shares, sum(shares)), abs=0.01)


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"format": "npy"}, "is for rows"),
        ({"dim": 4, "format": "avro"}, "cannot write: give --format json"),
        ({"format": "protobuf"}, "cannot write: give --format json"),
        ({"dim": 4, "format": "float32", "batch": 2}, "cannot hold a batch"),
        ({"dim": 5000}, "up to 4,096 columns"),
        ({"dim": 4096, "batch": 257}, "lower --batch to 256"),
    ],
)
def test_a_plan_that_cannot_be_sent_is_refused(given, said):
    with pytest.raises(ConfigError, match=said):
        plan(**given)


def test_an_avro_stream_counts_the_json_that_the_refusal_recommends():
    settings = {"format": "avro", "avro_schema": '{"type": "array", "items": "double"}'}
    config = parse_config({"streams": {"s": settings}})
    values, headers = Workload(plan(4)).values[:5], (("content-type", b"json"),)
    records = [FakeRecord(n, b"k", value, headers, 1) for n, value in enumerate(values)]
    (columns,) = Reader(config.streams["s"], config.limits, None).read(records).columns
    assert columns.values.tolist() == list(map(json.loads, values))


@pytest.mark.parametrize("form", READERS)
@pytest.mark.parametrize(
    "fields", [{}, {"row_field": "v"}, {"row_field": ["0", "1"]}, {"key_field": "tenant"}], ids=str
)
def test_a_stream_is_refused_exactly_if_it_would_dead_letter_the_records(fields, form):
    config = parse_config({"streams": {"s": fields}})
    value, headers = Workload(plan(2, format=form)).values[0], (("content-type", form.encode()),)
    reader = Reader(config.streams["s"], config.limits, None)
    if reader.read([FakeRecord(0, b"k", value, headers, 1)]).rejected:
        with pytest.raises(ConfigError, match=f"stream s has {next(iter(fields))}"):
            check_reads_bare_values("s", fields, form)
    else:
        check_reads_bare_values("s", fields, form)
