import json

import numpy as np
import pytest

from sketchpipe.app._cli.change_tables import print_drift
from sketchpipe.operators import create, drift
from sketchpipe.schemas._answers import describe_drift

BEFORE, AFTER = np.random.default_rng(0).normal(size=(2, 500, 3)) * [3, 1, 1]


def answer_for(before, after, algorithm="lean-fd"):
    sketches = [create(algorithm).spawn(b"test") for _ in range(2)]
    answer = {"stream": "s", "kind": sketches[0].kind, "warnings": []}
    for name, sketch, data in zip(("baseline", "current"), sketches, (before, after), strict=True):
        sketch.update(data)
        answer[name] = {"count": sketch.count, "keys": 1}
    return json.loads(json.dumps(answer | describe_drift(drift(*sketches), None), allow_nan=False))


@pytest.mark.parametrize(
    ("sides", "start", "end"),
    [
        ((BEFORE, AFTER), "No change found: chance could explain the difference (p = ", ")."),
        ((BEFORE, AFTER[:9]), "No change", "9 rows are too few to show any but a large change."),
        ((BEFORE, AFTER, "hashing"), "No change", "The shape could not be tested."),
        ((BEFORE, AFTER[:1]), "Too few rows to tell: one side has 1 row,", "a test needs 5."),
        ((BEFORE, AFTER / 2), "Changed, almost certainly (p < 1e-06)", ": the spread shrank."),
        ((BEFORE[:5], AFTER[:5] + 99), "Changed, probably (p = 0.004)", ": the mean moved."),
        (
            (BEFORE, 2 * AFTER[:, ::-1] + 5),
            "Changed",
            "the mean moved, the spread grew and the shape changed.",
        ),
        ((["a"] * 50, ["b"] * 50, "space-saving"), "Changed", ": the shares moved."),
    ],
)
def test_drift_leads_with_a_plain_sentence(capsys, sides, start, end):
    print_drift(answer_for(*sides))
    sentence = capsys.readouterr().out.splitlines()[0]
    assert sentence.startswith(start)
    assert sentence.endswith(end)


def test_the_answer_of_a_worker_without_verdicts_is_still_printed(capsys):
    answer = answer_for(BEFORE, AFTER)
    for name in ("p_value", "drifted", "moved", "aspects", "scale_change"):
        del answer[name]
    print_drift(answer)
    assert capsys.readouterr().out.startswith("Stream")
