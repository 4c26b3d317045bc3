import json

import numpy as np
import pytest

from sketchpipe.app._cli.change_tables import print_drift, print_timeline
from sketchpipe.operators import create, drift
from sketchpipe.schemas._answers import describe_drift, totals

BEFORE, AFTER = np.random.default_rng(0).normal(size=(2, 500, 3)) * [3, 1, 1]


def answer_for(before, after, algorithm="lean-fd", *weights):
    sketches = [create(algorithm).spawn(b"test") for _ in range(2)]
    answer = {"stream": "s", "kind": sketches[0].kind, "warnings": []}
    for name, sketch, data in zip(("baseline", "current"), sketches, (before, after), strict=True):
        sketch.update(data, *weights)
        answer[name] = totals(sketch) | {"keys": 1}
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
        ((["a"] * 50, ["a"] * 50, "space-saving"), "No change", "(p = 1)."),
        ((["a"] * 40, ["b"] * 40, "space-saving", [2] * 40), "No change", "only a large change."),
        ((["a"] * 40, ["b"] * 40, "space-saving", [0] * 40), "Cannot tell", "have no weight."),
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


def timeline_lines(capsys, *points):
    points = [
        {"since": f"t{n}", "until": f"t{n + 1}", "count": count, "change": p and 0.5}
        | {"p_value": p, "drifted": bool(p and p <= 0.01), "moved": ["mean"]}
        for n, (count, p) in enumerate(points)
    ]
    print_timeline({"kind": "rows", "points": points, "warnings": []})
    return capsys.readouterr().out.splitlines()


def test_a_timeline_leads_with_a_sentence_and_marks_what_it_could_not_test(capsys):
    points = (50, None), (50, 0.0104), (4, 1), (50, 1), (50, 0.002), (50, 1e-300)
    sentence, _, _, *rows = timeline_lines(capsys, *points)
    assert sentence.startswith("Changed in 2 of 3 comparisons, most surely at t5 (p < 1e-06).")
    cells = [" ".join(row.split()[4:]) for row in rows]
    assert cells == ["-", "0.011", "too few", "too few", "0.002 mean", "< 1e-06 mean"]
    assert timeline_lines(capsys, *points[:2])[0].startswith("No change found in 1 comparison ")
    assert timeline_lines(capsys, (4, None), (50, 1))[0].endswith("with 5 rows each.")
