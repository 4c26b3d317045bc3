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
    assert items.monitor.baseline == 7 * 86_400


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


OAUTH = {"sasl_mechanism": "OAUTHBEARER", "oauth_extensions": "cluster=c"}
TOKEN_URL = {"oauth_token_url": "https://login.invalid/token", "oauth_client_id": "me"}
TOKEN_URL |= {"oauth_scope": "kafka", "oauth_audience": "us", "oauth_ca_file": "ca.pem"}


@pytest.mark.parametrize(
    ("kept", "secrets", "named"),
    [
        (
            {"sasl_mechanism": "PLAIN"},
            {"sasl_username": "hidden", "sasl_password": "hidden"},
            "SKETCHPIPE_KAFKA_PASSWORD",
        ),
        (OAUTH | TOKEN_URL, {"oauth_client_secret": "hidden"}, "SKETCHPIPE_KAFKA_CLIENT_SECRET"),
        (
            OAUTH | {"oauth_provider": "tokens:make"},
            {"oauth_provider_arguments": {"key": "hidden"}},
            "oauth_provider_arguments",
        ),
    ],
)
def test_the_way_to_kafka_is_written_whole_but_for_its_secrets(kept, secrets, named):
    kept = kept | {"security_protocol": "SASL_SSL"}
    config = parse_config({"kafka": kept | secrets})
    text = draft(config, "t", [[FakeRecord(0, None, b'"a"')]]).text
    assert tomllib.loads(text)["kafka"] == kept
    assert named in text
    assert "hidden" not in text


def test_the_registrys_client_certificate_is_written(monkeypatch):
    monkeypatch.setattr("sketchpipe.app._kafka.registry.Registry._make_clients", lambda *_: None)
    kept = {"url": "https://registry.invalid", "cert_file": "me.pem", "key_file": "me.key"}
    kept = {f"schema_registry_{name}": value for name, value in kept.items()}
    config = parse_config(kept | {"schema_registry_key_password": "hidden"})
    text = draft(config, "t", [[FakeRecord(0, None, b'"a"')]]).text
    assert tomllib.loads(text).items() >= kept.items()
    assert "hidden" not in text


@pytest.mark.parametrize(("keys", "warned"), [(200, True), (5, False)])
def test_keys_that_never_come_again_are_pointed_out(keys, warned):
    orders = [{"shop": f"s{n % 5}", "customer_id": n, "sku": f"p{n % 9}"} for n in range(200)]
    records = [FakeRecord(n, b"%d" % (n % keys), encoded(v)) for n, v in enumerate(orders)]
    text, _, notes = draft(Config(), "t", [records])
    assert any("a key of its own" in note for note in notes) == warned
    assert '# key_field = "shop"' in text
