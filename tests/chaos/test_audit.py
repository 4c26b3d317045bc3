"""The audit must be able to fail."""

from random import Random
from types import SimpleNamespace

import numpy as np
import pytest

from sketchpipe.operators import create
from sketchpipe.schemas.snapshots import ShardName
from support.chaos.audit import check_sketches
from support.chaos.honesty import unannounced
from support.chaos.load import Ledger
from support.chaos.schedule import KINDS, shuffled
from support.chaos.streams import POOL, STREAMS, Rows

each_stream = pytest.mark.parametrize("stream", STREAMS, ids=lambda stream: stream.name)


def audit(stream, counted, sent):
    sketch = create(stream.settings["algorithm"], size=stream.settings["size"])
    if isinstance(stream, Rows):
        sketch.update(stream.rows[counted])
    else:
        sketch.update([stream.items[entry] for entry in counted], stream.weights[counted])
    window = stream.window(60_000)
    ledgers = {each.name: Ledger(each) for each in STREAMS}
    ledgers[stream.name].times[window][0] = np.bincount(sent, minlength=POOL)
    name = ShardName(stream.name, stream.keys[0], 0, window)
    shards = {name: SimpleNamespace(sketch=sketch.to_bytes())}
    return list(check_sketches(shards, ledgers))


@each_stream
def test_one_record_too_many_or_too_few_is_found(stream):
    sent = list(range(500))
    assert audit(stream, sent, sent) == []
    for counted in (sent[1:], [0, *sent]):
        (problem,) = audit(stream, counted, sent)
        assert "count and weight" in problem


@each_stream
def test_other_records_of_the_same_weight_break_the_bound(stream):
    weights = stream.weights.tolist()
    other = next(entry for entry in range(POOL) if weights.count(weights[entry]) > 1)
    twins = [entry for entry in range(POOL) if weights[entry] == weights[other]]
    twin = next(entry for entry in twins if stream.values[entry] != stream.values[other])
    (problem,) = audit(stream, [twin] * 50, [other] * 50)
    assert "bound" in problem or "outside" in problem


@pytest.mark.parametrize("seed", range(20))
def test_a_long_schedule_has_every_kind_of_fault_and_keeps_two_or_three_workers(seed):
    rounds = shuffled(Random(seed), 50)
    faults = [kind for each in rounds for kind in each.faults]
    assert len(faults) >= 50
    assert set(faults) == set(KINDS)
    changes = [{"join": 1, "kill": -1, "leave": -1}.get(each.worker, 0) for each in rounds]
    assert set(3 + np.cumsum(changes)) == {2, 3}


def test_records_that_neither_lag_nor_a_warning_shows_are_found():
    state = {"records": 90, "dead_letters": 1, "lag": 0, "warnings": []}
    assert unannounced(state, 100) == 9
    assert (
        unannounced(state | {"lag": 9}, 100) == unannounced(state | {"warnings": ["?"]}, 100) == 0
    )
