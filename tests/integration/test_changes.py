"""Drift, timelines and scores, through a real worker."""

import contextlib
import http.client
import json

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

from sketchpipe.app.client import Client, ConflictError, NotFoundError, QueryError, RecordError
from support.topics import stream_state
from support.waiting import until

START_S = 1_767_225_600  # 2026-01-01T00:00:00Z


def wait_for_count(made, stream, count):
    until(lambda: stream_state(made, stream).get("count") == count, f"{count} of {stream}")


def covariance(*parts):
    rows = np.vstack(parts)
    return rows.T @ rows / np.square(rows).sum()


def post(made, path, body, headers=()):
    with contextlib.closing(http.client.HTTPConnection(made.workers[-1].address)) as connection:
        connection.request("POST", f"/v1/streams/{path}", body, dict(headers))
        response = connection.getresponse()
        return response.status, json.loads(response.read())


def test_drift_and_the_timeline_match_the_exact_answers(pipeline):
    made = pipeline(
        '[streams.rows]\nwindow = "1h"\nrow_field = ["a", "b", "c"]\n'
        "[streams.items]\npartitions = 1\n[streams.mixed]\npartitions = 1"
    )
    made.start_worker()
    client, rng = made.client(), np.random.default_rng(0)
    hours = [rng.normal(size=(50, 3)) * [3, 1, 0.1 + hour**2] for hour in range(5)]
    for hour, rows in enumerate(hours):
        client.send_rows("rows", rows, "pump", timestamp=START_S + 3600 * hour + 1)
    client.send_rows("mixed", [1, 2], "narrow")
    client.send_rows("mixed", [1, 2, 3], "wide")
    client.send_items("items", pd.Series(["a", "a", "a", "\x1b[2J"]), "old")
    client.send_items("items", ["a", "b"], "new")
    wait_for_count(made, "rows", 250)
    wait_for_count(made, "mixed", 2)
    wait_for_count(made, "items", 6)

    span = {"since": "2026-01-01T02:30Z", "until": "2026-01-01T03:10Z"}
    found = client.drift("rows", "pump", **span)
    exact = np.linalg.norm(covariance(*hours[2:4]) - covariance(*hours[:2]), 2)
    assert found["change_lower"] <= exact <= found["change_upper"] < found["change_lower"] + 1e-6
    assert found["baseline"]["until"] == found["current"]["since"] == "2026-01-01T02:00:00Z"
    assert (found["baseline"]["count"], found["columns"][0]["name"]) == (100, "c")
    assert client.drift("rows", "pump", via="kafka", **span)["change"] == found["change"]
    overlapping = client.drift("rows", "pump", baseline_until=START_S + 3600)
    assert overlapping["warnings"] == ["the two sides overlap, in 1 of their shards"]
    printed = made.cli("drift", "rows", "--key", "pump", "--since", span["since"]).stdout
    assert printed.startswith(
        "Changed, almost certainly (p < 1e-06): the spread grew and the shape"
    )
    assert (found["drifted"], found["moved"]) == (True, ["spread", "shape"])
    spreads = [np.vstack(part).var(axis=0, ddof=1).sum() for part in (hours[:2], hours[2:4])]
    assert found["scale_change"] == pytest.approx(np.sqrt(spreads[1] / spreads[0]))
    assert "100 rows of 1 key, 2026-01-01T00:00:00Z to 2026-01-01T02:00:00Z" in printed

    points = client.timeline("rows", "pump", points=3)["points"]
    assert [(p["count"], p["until"][11:13]) for p in points] == [
        (100, "02"),
        (100, "04"),
        (50, "05"),
    ]
    assert [points[0]["change"], points[1]["change"]] == [None, pytest.approx(exact)]
    for name in ("p_value", "mean_shift", "scale_change"):
        assert [points[0][name], points[1][name]] == [None, pytest.approx(found[name], 1e-6, 0)]
    assert [point["drifted"] for point in points[:2]] == [False, True]
    from_first = np.linalg.norm(covariance(hours[4]) - covariance(*hours[:2]), 2)
    assert points[2]["change_from_first_lower"] == pytest.approx(from_first)

    status, items = made.get("/v1/streams/items/drift?key=new&baseline_key=old")
    assert (status, items["change"], items["rose"][0]["item"]) == (200, 0.5, "b")
    printed = made.cli("drift", "items", "--key", "new", "--baseline-prefix", "o").stdout
    assert (items["p_value"], items["drifted"], items["aspects"]) == (1, False, {})
    assert printed.startswith("Too few items to tell: one side has 2 items")
    assert "-25.000%" in printed
    assert "\\x1b[2J" in printed

    with pytest.raises(QueryError, match="the same keys and windows"):
        client.drift("items", "old", baseline_prefix="o")
    with pytest.raises(NotFoundError, match="the baseline is empty"):
        client.drift("rows", "pump", since=START_S)
    with pytest.raises(ConflictError, match="dimension 2 and 3"):
        client.drift("mixed", "wide", baseline_key="narrow")
    with pytest.raises(QueryError, match="no `window`"):
        client.timeline("items")


def test_every_way_of_scoring_gives_the_exact_distances(pipeline):
    made = pipeline('[streams.pumps]\ncenter = true\nrow_field = ["a", "b", "c"]\n[streams.items]')
    worker = made.start_worker()
    rows = np.random.default_rng(0).normal(size=(200, 3)) * [5, 2, 0.1] + 1
    with Client(brokers=made.brokers, url=worker.url, name=made.name) as client:
        assert client.stream("pumps").columns == ("a", "b", "c")
        client.send_rows("pumps", csr_array(rows[:100]), "k")
        client.send_rows("pumps", pd.DataFrame(rows[100:, ::-1], columns=list("cba")), "k")
    wait_for_count(made, "pumps", 200)
    new = np.array([[1, 1, 1], [0, 0, 9.0]])
    axes = np.linalg.svd(rows - rows.mean(axis=0))[2]
    coordinates = np.abs((new - rows.mean(axis=0)) @ axes.T)
    exact = pytest.approx(coordinates[:, 2])

    for body, headers in (
        (json.dumps({"rows": new.tolist()}), {}),
        (json.dumps(new.tolist()), {"Content-Type": "application/x-www-form-urlencoded"}),
        ("1,1,1\n0,0,9\n", {"Content-Type": "text/csv; charset=utf-8"}),
    ):
        status, answer = post(made, "pumps/score?key=k&rank=2", body, headers)
        assert (status, answer["count"], answer["keys"], answer["rank"]) == (200, 200, 1, 2)
        assert [entry["distance"] for entry in answer["scores"]] == exact
    client = made.client()
    for given in (new, csr_array(new), pd.DataFrame(new[:, ::-1], columns=list("cba"))):
        assert client.score("pumps", given, "k", rank=2).distance == exact
        assert np.abs(client.transform("pumps", given)) == pytest.approx(coordinates)
    printed = made.cli("score", "pumps", "-", "--rank", 2, "--json", input="1,1,1\n0,0,9\n").stdout
    assert [entry["distance"] for entry in json.loads(printed)["scores"]] == exact

    for path, body, headers, status, message in (
        ("pumps/score", "[1, 2]", {}, 400, "wrong dimension"),
        ("pumps/score", "<a/>", {"Content-Type": "text/xml"}, 400, "unknown content-type"),
        ("pumps/score?key=other", "[1, 2, 3]", {}, 404, "no key"),
        ("items/score", "[1, 2, 3]", {}, 400, "holds items"),
    ):
        found, answer = post(made, path, body, headers)
        assert (found, message in answer["error"]) == (status, True), answer
    with pytest.raises(RecordError, match="dimension 2"):
        client.score("pumps", [1, 2])
