import pytest

from sketchpipe.app._engine.cadence import Cadence
from sketchpipe.app._engine.pace import Pace, PaceMeter
from sketchpipe.schemas.config import parse_config


@pytest.mark.parametrize(
    ("pace", "had_backlog", "took", "fed_until", "pause"),
    [
        (Pace.KEEPING_UP, False, 0.5, 99, 1),
        (Pace.KEEPING_UP, False, 3, 99, 3),
        (Pace.KEEPING_UP, True, 3, 99, 1),
        (Pace.BEHIND, True, 0.125, 99, 1),
        (Pace.BEHIND, True, 0.5, 99, 2),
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
    cadence.note_checkpoint(took)
    meter.pace = pace
    while not cadence.is_due():
        now += 0.25
        if now <= fed_until:
            cadence.note_records()
    assert now == pause
