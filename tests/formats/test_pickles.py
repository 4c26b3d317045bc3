"""What an earlier release pickled must load, though its modules have since moved."""

import json
import pickle
import subprocess
import sys
from base64 import b64decode
from pathlib import Path

import numpy as np
import pytest

from sketchpipe import operators
from sketchpipe.operators import loads, tracking

FIXTURE = json.loads((Path(__file__).parent / "pickles_1.json").read_text())


@pytest.mark.parametrize("name", FIXTURE["sketches"])
def test_a_pickled_sketch_opens_whole_and_counts_on(name):
    entry = FIXTURE["sketches"][name]
    sketch, twin = pickle.loads(b64decode(entry["pickle"])), loads(b64decode(entry["bytes"]))
    assert sketch.to_bytes() == twin.to_bytes()
    if not name.startswith("tracked"):
        before = sketch.count
        sketch.update(np.eye(5) if sketch.kind == "rows" else list("vwxyz"))
        assert loads(sketch.to_bytes()).count == before + 5


@pytest.mark.parametrize("name", FIXTURE["results"])
def test_a_pickled_result_opens_as_its_public_class(name):
    public = getattr(operators, name, None) or getattr(tracking, name)
    assert type(pickle.loads(b64decode(FIXTURE["results"][name]))) is public


def test_a_pickle_loads_in_a_program_that_has_imported_nothing():
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer).count)"
    pickled = b64decode(FIXTURE["sketches"]["lean-fd"]["pickle"])
    assert subprocess.check_output([sys.executable, "-c", program], input=pickled).strip() == b"14"
