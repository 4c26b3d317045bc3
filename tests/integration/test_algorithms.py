"""Every streaming sketch in a real worker: checkpointed, resumed and merged across shards."""

import json

import numpy as np
import pytest

from sketchpipe.app.client import QueryError
from sketchpipe.operators import algorithms
from support.topics import send, summary, wait_for_records

STREAMING = {name: kind.kind for name, kind in algorithms().items() if kind.streaming}
ROWS = np.random.default_rng(0).normal(size=(400, 24)) * np.geomspace(10, 0.01, 24)
ITEMS = ["a"] * 200 + ["b"] * 100 + [f"rare{n}" for n in range(100)]


def test_each_sketch_runs_resumes_merges_and_answers(pipeline):
    tables = "".join(
        f'[streams.{name}]\nalgorithm = "{name}"\ntopic = "all-{id(pipeline)}-{kind}"\n'
        f"size = {16 if kind == 'rows' else 64}\npartitions = 2\n"
        for name, kind in STREAMING.items()
    )
    made = pipeline('[kafka]\nsession_timeout = "6s"\n' + tables)
    for half in (0, 1):
        worker = made.start_worker()
        for partition in (0, 1):
            send(made, "fd", ROWS[2 * half + partition :: 4].tolist(), partition=partition)
            send(made, "count-min", ITEMS[2 * half + partition :: 4], partition=partition)
        for name in STREAMING:
            wait_for_records(made, name, 200 * (half + 1))
        if not half:
            assert worker.stop() == 0

    client = made.client()
    for name, kind in STREAMING.items():
        answer = summary(made, name, "item=b&item=never&share=0.2" if kind == "items" else "")
        assert (answer["count"], answer["shards"]) == (400, 2), name
        assert (answer["error_bound"] is None) == (answer["guarantee"] == "none"), name
        if kind == "rows":
            matrix = client.sketch(name).matrix()
            error = np.linalg.norm(ROWS.T @ ROWS - matrix.T @ matrix, 2)
            assert error <= (answer["error_bound"] or (ROWS**2).sum()), name
        else:
            seen, unseen = answer["lookups"]
            assert seen["lower"] <= 100 <= seen["upper"], name
            assert unseen["lower"] == 0, name
            assert [entry["item"] for entry in answer["heavy_hitters"]] == ["a", "b"], name

    strict = client.summary("misra-gries", share=0.3, mode="no-false-positives", via="kafka")
    assert [entry["item"] for entry in strict["heavy_hitters"]] == ["a"]
    printed = json.loads(made.cli("query", "count-min", "--item", "a", "--json").stdout)
    assert printed["lookups"][0]["upper"] >= 200
    assert "no false negatives" in made.cli("query", "space-saving", "--share", "0.2").stdout
    samples = client.summary("varopt", samples=True, top=3)["samples"]
    assert [np.isclose(ROWS, sample["row"]).all(axis=1).sum() for sample in samples] == [1, 1, 1]
    with pytest.raises(QueryError, match="keeps no sampled rows"):
        client.summary("fd", samples=True)
