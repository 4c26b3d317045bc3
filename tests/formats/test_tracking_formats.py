"""Stored coordinators and older sites' reports must go on working. Change no fixture."""

import json
from base64 import b64decode
from pathlib import Path

import pytest

from sketchpipe.operators import loads
from sketchpipe.operators.tracking import Report, Threshold

FIXTURE = json.loads((Path(__file__).parent / "tracking_1.json").read_text())


@pytest.mark.parametrize("case", FIXTURE)
def test_a_stored_coordinator_takes_the_reports_that_it_has_not_seen(case):
    stored = FIXTURE[case]
    coordinator = loads(b64decode(stored["coordinator"]))
    assert (coordinator.count, coordinator.active_sites) == (2, 1)
    threshold = Threshold.from_bytes(b64decode(stored["threshold"]))
    assert threshold == pytest.approx(coordinator.threshold, rel=1e-12)
    coordinator.receive(Report.from_bytes(b64decode(report)) for report in stored["reports"])
    assert (coordinator.count, coordinator.total_weight, coordinator.active_sites) == (8, 200, 0)
    if coordinator.kind == "rows":
        assert coordinator.spectrum(1).components[0] == pytest.approx([0.6, 0.8])
    else:
        assert coordinator.estimate("é") == pytest.approx(200)
