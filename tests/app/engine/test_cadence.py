from itertools import chain, pairwise, repeat

import pytest

from sketchpipe.app._engine.cadence import Cadence, Took
from sketchpipe.app._engine.pace import Pace, PaceMeter
from sketchpipe.app._state.state import PartitionId
from sketchpipe.schemas.config import parse_config

PARTITIONS = [PartitionId("s", number) for number in range(10)]


@pytest.mark.parametrize(
    ("pace", "had_backlog", "took", "fed_until", "pause"),
    [
        (Pace.KEEPING_UP, False, 0.5, 99, 1),
        (Pace.KEEPING_UP, False, 3, 99, 3),
        (Pace.KEEPING_UP, True, 3, 99, 1),
        (Pace.BEHIND, True, 0.125, 99, 1),
        (Pace.BEHIND, True, 0.5, 99, 4),
        (Pace.BEHIND, True, 9, 99, 15),
        (Pace.BEHIND, True, 3, 4, 5.5),
    ],
)
def test_the_pause_after_a_checkpoint(pace, had_backlog, took, fed_until, pause):
    now = 0
    meter = PaceMeter(lambda: now)
    cadence = Cadence(parse_config({}), meter, lambda: now)
    meter.pace = Pace.BEHIND if had_backlog else pace
    cadence.note_batch()
    cadence.note_checkpoint(Took(0, [took]))
    meter.pace = pace
    while cadence.due(PARTITIONS[:1]) is None:
        now += 0.25
        if now <= fed_until:
            cadence.note_records()
    assert now == pause


def checkpoints(seconds_each, pace=lambda now: Pace.KEEPING_UP, until=30, fixed=0, hot=1):
    """When each began and ended, and which partitions it stored."""
    now, found = 0, []
    meter = PaceMeter(lambda: now)
    cadence = Cadence(parse_config({}), meter, lambda: now)
    while now < until:
        now += 1 / 64
        meter.pace = pace(now)
        cadence.note_records()
        if (due := cadence.due(PARTITIONS)) is not None:
            took = Took(fixed, [seconds_each(now) * (1 if p.number else hot) for p in due])
            began, now = now, now + took.total
            cadence.note_done(took)
            found.append((began, now, due))
    return found


def worst_wait(found):
    """From when a partition's records were last read before one checkpoint, to the next's end."""
    waits = []
    for partition in PARTITIONS:
        own = [(began, ended) for began, ended, due in found if partition in due]
        waits += [ended - began for (began, _), (_, ended) in pairwise(own)]
    return max(waits)


@pytest.mark.parametrize(
    ("each", "fixed", "hot"), [(0.01, 0, 1), (0.03, 0.5, 1), (0.01, 0, 50)], ids=str
)
def test_groups_are_used_only_if_they_shorten_the_wait(each, fixed, hot):
    found = checkpoints(lambda now: each, fixed=fixed, hot=hot)
    assert {len(due) for *_, due in found} == {10}


def test_groups_end_when_the_partitions_are_quick_again():
    found = checkpoints(lambda now: 0.05 if now < 5 else 0.001, fixed=0.06)
    assert {len(due) for began, _, due in found if 2 < began < 5} == {2, 3}
    assert {len(due) for began, _, due in found if began > 9} == {10}


@pytest.mark.parametrize(("took", "period"), [(0.5, 1.5), (2, 4)])
def test_slow_checkpoints_are_taken_in_groups_and_no_more_often(took, period):
    found = checkpoints(lambda now: took / 10, until=60)[9:]
    assert {len(due) for *_, due in found} == {2, 3}
    assert worst_wait(found) == pytest.approx(period + 0.3 * took, abs=0.1)
    for partition in PARTITIONS:
        starts = [began for began, _, due in found if partition in due]
        assert (starts[-1] - starts[0]) / (len(starts) - 1) == pytest.approx(period, abs=0.02)


def test_a_slow_spell_of_the_store_does_not_lengthen_the_pauses_after_it():
    found = checkpoints(lambda now: 0.15 if 10 < now < 11.5 else 0.05)[9:]
    assert worst_wait(found) < 2.2


def test_one_stall_in_one_partition_does_not_end_the_groups():
    seconds = chain([0.04] * 55, [1.1], repeat(0.04))
    found = checkpoints(lambda now: next(seconds))[9:]
    assert {len(due) for *_, due in found} == {2, 3}
    assert worst_wait(found) < 2.7


def test_a_backlog_ends_the_groups():
    found = checkpoints(lambda now: 0.05, lambda now: Pace.BEHIND if now > 5 else Pace.KEEPING_UP)
    assert {len(due) for began, _, due in found if 2 < began < 5} == {2, 3}
    assert {len(due) for began, _, due in found if began > 5} == {10}
