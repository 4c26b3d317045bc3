import re
import tomllib

import msgpack
import numpy as np
import pytest

from sketchpipe.app._tools.survey.draft import draft
from sketchpipe.schemas.config import Config, parse_config
from sketchpipe.schemas.errors import ConfigError
from support.records import FakeRecord, encoded, npy

ROWS = np.random.default_rng(0).normal(size=(40, 8))
EVENTS = [
    {
        "requestId": f"r{n}",
        "ts": 1_767_225_600 + n,
        "tenant": {"id": n % 3},
        "http": {"url": f"/{n % 7}", "method": "GET", "status": 200},
        "bytes": n * 10,
        "latency": n / 7,
        "note": None if n % 2 else "rare",
    }
    for n in range(40)
]


def drafted(values, key=None):
    records = [FakeRecord(n, key, encoded(value)) for n, value in enumerate(values)]
    return draft(Config(), "web.log", [records]).text


def streams(text):
    return parse_config(tomllib.loads(text)).streams


@pytest.mark.parametrize(
    ("values", "format", "kind"),
    [
        (ROWS.tolist(), "json", "rows"),
        ([{"indices": [1], "values": [2], "dim": 9}], "json", "rows"),
        (["a", "b"], "json", "items"),
        ([b"word", b"404", b"200", None], "text", "items"),
        ([b"1,2.5\r", b"3,4\r"], "text", "rows"),
        ([msgpack.packb(row) for row in ROWS.tolist()], "msgpack", "rows"),
        ([row.astype("<f4").tobytes() for row in ROWS], "float32", "rows"),
        ([row.tobytes() for row in ROWS], "float64", "rows"),
        ([row.tobytes() for row in np.round(ROWS * 9)], "float64", "rows"),
        ([npy(row) for row in ROWS], "npy", "rows"),
    ],
)
def test_the_format_and_the_kind_are_guessed(values, format, kind):
    (stream,) = streams(drafted(values)).values()
    assert (stream.format, stream.kind, stream.topic) == (format, kind, "web.log")


def test_ids_times_and_rare_fields_are_not_taken_for_measurements_or_items():
    rows, items = streams(drafted(EVENTS)).values()
    assert (rows.row_field, rows.key_field) == (("bytes", "latency"), "tenant.id")
    assert (items.item_field, items.weight_field) == ("http.url", None)


def test_the_commented_settings_work_once_uncommented():
    text = drafted(EVENTS, key=b"k")
    assert streams(text)["web-log-items"].key_field is None
    items = streams(re.sub(r"(?m)^# (\w+ = )", r"\1", text))["web-log-items"]
    assert (items.key_field, items.weight_field, items.time_field) == ("tenant.id", "bytes", "ts")


def test_any_name_of_a_field_stays_text_in_the_file():
    name = 'a"\n[x]\x1b\\ 😀'
    text = drafted([{name: [1, 2]}])
    assert "\x1b" not in text
    assert streams(text)["web-log"].row_field == name


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ([None], "has no records"),
        ([b"\xff\xfe\xfd"], "no format that sketchpipe knows"),
        ([b"\0\0\0\0\x01\x04/a"], "--schema-registry-url"),
        ([{"ok": True}], "no field"),
        ([[1] * n for n in range(1, 9)], "7 of 8 would be dead-lettered: wrong dimension"),
    ],
)
def test_a_config_that_fails_on_the_sample_is_not_offered(values, reason):
    with pytest.raises(ConfigError, match=reason):
        drafted(values)
