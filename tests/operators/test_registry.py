import subprocess
import sys

import numpy as np
import pytest

from sketchpipe.operators import SketchError, create, merge_all


def test_defaults_are_resolved_in_settings():
    assert create("lean-fd").settings == {"size": 32, "alpha": 0.5, "block": None, "center": False}
    assert create("alpha-fd", np.int64(20)).settings["alpha"] == 0.2
    assert create("space-saving").settings == {"size": 1024}


@pytest.mark.parametrize(
    ("algorithm", "settings", "cause"),
    [
        ("lean_fd", {}, "did you mean 'lean-fd'"),
        ("zzz", {}, "choose from lean-fd"),
        (["fd"], {}, "unknown algorithm"),
        ("fd", {"centre": True}, "did you mean 'center'"),
        ("fd", {"alpha": 0.5}, "alpha does not apply to fd"),
        ("misra-gries", {"center": True}, "center does not apply to misra-gries"),
        ("fd", {"size": 0}, "size must be a whole number from 1 to 4,096"),
        ("fd", {"size": True}, "size must be"),
        ("fd", {"size": 2.5}, "size must be"),
        ("fd", {"block": 0}, "block must be"),
        ("fd", {"center": "no"}, "center must be"),
        ("lean-fd", {"alpha": 0}, "alpha must be"),
        ("lean-fd", {"alpha": 1.5}, "alpha must be"),
        ("lean-fd", {"alpha": float("nan")}, "alpha must be"),
    ],
)
def test_bad_settings_are_refused_with_the_cause(algorithm, settings, cause):
    with pytest.raises(SketchError, match=cause):
        create(algorithm, **settings)


@pytest.mark.parametrize(
    ("algorithm", "settings", "row", "cause"),
    [
        ("fd", {}, [1, 2], "algorithm: lean-fd and fd"),
        ("misra-gries", {}, [1, 2], "algorithm"),
        ("lean-fd", {"size": 8}, [1, 2], "size: 32 and 8"),
        ("lean-fd", {"alpha": 1}, [1, 2], "alpha"),
        ("lean-fd", {"center": True}, [1, 2], "center"),
        ("lean-fd", {}, [1, 2, 3], "dimension: 2 and 3"),
    ],
)
def test_unlike_sketches_do_not_merge(algorithm, settings, row, cause):
    ours, theirs = create("lean-fd"), create(algorithm, **settings)
    ours.update([3, 4])
    theirs.update(row)
    before = ours.to_bytes()
    with pytest.raises(SketchError, match=f"different {cause}"):
        ours.merge(theirs)
    with pytest.raises(SketchError, match=f"different {cause}"):
        merge_all([create("lean-fd"), ours, theirs])
    assert ours.to_bytes() == before


@pytest.mark.parametrize(("sketches", "cause"), [([], "no sketches"), ([b""], "not bytes")])
def test_merge_all_needs_sketches(sketches, cause):
    with pytest.raises(SketchError, match=cause):
        merge_all(sketches)


def test_importing_the_sketches_does_not_import_scipy():
    code = "import sys, sketchpipe.operators; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
