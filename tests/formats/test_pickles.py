"""What an earlier release pickled must load, though its modules have since moved."""

import copy
import io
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


def names_in(pickled):
    found = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}.{name}")
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickled)).load()
    return found


@pytest.mark.parametrize("name", FIXTURE["sketches"])
def test_a_new_pickle_names_only_the_public_loads(name):
    data = b64decode(FIXTURE["sketches"][name]["bytes"])
    sketch = loads(data)
    assert names_in(pickle.dumps(sketch)) == {"sketchpipe.operators.loads"}
    for twin in (pickle.loads(pickle.dumps(sketch)), copy.copy(sketch), copy.deepcopy(sketch)):
        assert twin is not sketch
        assert (type(twin), twin.to_bytes()) == (type(sketch), data)


class Labelled(operators.algorithms()["lean-fd"]):
    def __init__(self, label):
        super().__init__(2)
        self._label = label


@pytest.mark.parametrize("protocol", [0, 2, 5])
def test_a_subclass_and_added_attributes_survive(protocol, monkeypatch):
    # Pickle finds a class through its module, which pytest does not always register.
    monkeypatch.setattr(Labelled, "__module__", "__main__")
    monkeypatch.setattr(sys.modules["__main__"], "Labelled", Labelled, raising=False)
    for sketch in (Labelled("mine"), operators.create("lean-fd", 2)):
        sketch.tags = ["a"]
        sketch.update(np.eye(3))
        pickled = pickle.dumps(sketch, protocol)
        for twin in (pickle.loads(pickled), copy.copy(sketch), copy.deepcopy(sketch)):
            assert (type(twin), vars(twin).keys()) == (type(sketch), vars(sketch).keys())
            assert (twin.tags, twin.to_bytes()) == (["a"], sketch.to_bytes())
            twin.update(np.eye(3))
        assert sketch.count == 3
        assert copy.deepcopy(sketch).tags is not sketch.tags


# What a released pickle can name, besides the algorithms: the parts of sketches and sites,
# results, and public functions and classes that were pickled themselves.
RELEASED_NAMES = {
    "_checks": "SketchError",
    "_drift": "ColumnChange Drift ItemChange ItemDrift RowDrift drift",
    "_item_input": "as_text",
    "_item_sketch": "ItemEstimate ItemSketch",
    "_registry": "algorithms create loads size_for",
    "_row_sketch": "RowSketch",
    "_sample": "Sample",
    "_sketch": "Sketch merge_all",
    "_sparse_rows": "SparseRows _Run",
    "_spectrum": "Spectrum",
    "_subspace": "Scores Subspace",
    "tracking._credits": "Credits",
    "tracking._item_coordinator": "ItemCoordinator _Reading",
    "tracking._item_site": "ItemSite",
    "tracking._pool": "Pool",
    "tracking._protocol": "Promise Protocol",
    "tracking._report": "Report Threshold",
    "tracking._roster": "Exposure Roster _Entry",
    "tracking._row_coordinator": "RowCoordinator",
    "tracking._row_site": "RowSite",
}


@pytest.mark.parametrize("module", RELEASED_NAMES)
def test_every_released_name_is_found(module):
    for name in RELEASED_NAMES[module].split():
        found = pickle.loads(f"csketchpipe.operators.{module}\n{name}\n.".encode())
        assert found.__name__ == name
