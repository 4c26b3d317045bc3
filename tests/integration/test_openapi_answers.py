"""A real worker's answers on every route, against the OpenAPI description that it serves."""

import io
import json
import time

import msgpack
import numpy as np

from support.openapi import Described, objects
from support.topics import stream_state
from support.waiting import until

SETTINGS = """
[streams.pumps]
partitions = 1
window = "1m"
row_field = ["a", "b", "c"]
standardize = true
anomaly_quantile = 0.99
monitor = { baseline = "1h" }
[streams.items]
partitions = 1
algorithm = "count-min"
window = "1m"
retention = "1d"
[streams.samples]
partitions = 1
algorithm = "priority-sampling"
[streams.robust]
partitions = 1
algorithm = "robust-fd"
size = 2
[streams.tracked]
partitions = 1
protocol = "p2"
epsilon = 0.1
sites = 1
"""


def test_every_answer_is_as_described_and_every_described_field_is_answered(pipeline):
    made, rng = pipeline(SETTINGS), np.random.default_rng(0)
    api = Described(made.start_worker().url)
    api.ask("/v1/streams")
    client, start = made.client(), int(time.time() - 3600) // 60 * 60
    for minute in range(24):
        if minute == 20:  # Rows are scored against those that were counted before them.
            until(lambda: stream_state(made, "pumps").get("count") == 1600, "the usual rows")
        rows = rng.normal(0, 1, (80, 1)) + rng.normal(0, 0.1, (80, 3))
        rows[:, 0] += 20 * (minute >= 20)
        client.send_rows("pumps", rows, "a", timestamp=start + 60 * minute)
    for minute, items in enumerate(("aaaab", "abbbc")):
        client.send_items("items", list(items), "a", timestamp=start + 60 * minute)
    for stream in ("samples", "robust"):
        for key, dim in (("a", 8), ("b", 8), ("c", 2)):
            client.send_rows(stream, rng.normal(size=(200, dim)), key)
    with client.site("tracked", "a") as site:
        site.update(rng.normal(size=(20, 3)))
    for stream, count in (("pumps", 1920), ("items", 10), ("samples", 600), ("robust", 600)):
        until(lambda s=stream, n=count: stream_state(made, s).get("count") == n, stream)
    until(lambda: stream_state(made, "tracked").get("count"), "the site's report")
    for op in ("alerts", "anomalies"):
        until(lambda op=op: made.get(f"/v1/streams/pumps/{op}")[1].get(op), op)

    for path in ("/v1/streams", "/livez", "/readyz", "/metrics", "/", "/openapi.json"):
        api.ask(path)
    for name in ("main.js", "page.css", "icon.svg"):
        api.ask(f"/assets/{name}")
    ranged = "keys?order=count&since=2h&until=1m", "timeline", f"drift?since={start + 60}"
    questions = {
        "pumps": (*ranged, "anomalies", "changes", "alerts"),
        "items": (*ranged, "summary?item=a&share=0.3"),
        "samples": ("summary?key=a&samples=true", "drift?key=a&baseline_key=b", "keys?limit=1"),
        "robust": ("drift?key=a&baseline_key=b",),
        "tracked": (),
    }
    for stream, own in questions.items():
        for question in (*own, "keys", "keys?order=count", "summary?key=a", "sketch?key=a"):
            api.ask(f"/v1/streams/{stream}/{question}")
    for stream, dim in (("pumps", 3), ("samples", 8), ("robust", 8), ("tracked", 3)):
        api.ask(f"/v1/streams/{stream}/score?key=a&rank=1", json.dumps([1] * dim))

    np.save(npy := io.BytesIO(), row := np.array([1.0, 2, 3]))
    bodies = {
        "application/json": json.dumps({"rows": [row.tolist()]}),
        "text/csv": "1,2,3\n",
        "application/msgpack": msgpack.packb(row.tolist()),
        "application/x-npy": npy.getvalue(),
        "application/x-float32": row.astype("<f4").tobytes(),
        "application/x-float64": row.astype("<f8").tobytes(),
    }
    described = api.document["paths"]["/v1/streams/{stream}/score"]["post"]["requestBody"]
    for kind in described["content"]:
        answer = api.ask("/v1/streams/pumps/score", bodies[kind], {"Content-Type": kind})
        assert len(answer["scores"]) == 1

    api.ask("/v1/streams/pumps/summary?top=0", status=400)
    api.ask("/v1/streams/items/changes", status=400)
    api.ask("/v1/streams/none/summary", status=404)
    api.ask("/v1/streams/pumps/drift?key=a&baseline_key=none", status=404)
    api.ask("/v1/streams/robust/drift?key=a&baseline_key=c", status=409)

    assert api.succeeded == api.document["paths"].keys()
    unseen = {
        (name, field)
        for name, schema in api.document["components"]["schemas"].items()
        for part in objects(schema)
        for field in part["properties"]
        if (id(part), field) not in api.fields_seen
    }
    # These streams do not combine each kind with each guarantee, nor is the worker ever not ready.
    assert unseen == {
        ("Health", "error"),
        ("ItemSummary", "tracking"),
        *((name, "failure_probability") for name in ("RowSummary", "Score")),
    }
