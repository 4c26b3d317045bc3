"""A bearer token and a client certificate, against a stand-in for the registry over HTTPS."""

import contextlib
import json
import ssl

import pytest

from sketchpipe.app._kafka.registry import Registry
from sketchpipe.app._settings import load_config
from sketchpipe.schemas.config import parse_config
from sketchpipe.schemas.errors import ConfigError, UnavailableError
from support.certificates import KEY_PASSWORD, Certificates
from support.registry import StandInRegistry, avro_record

TOKEN = "s3cret.of.the-registry"
VISIT = json.dumps(avro_record("Visit", url="string"))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return Certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture
def server(files):
    """Wants both the token and a certificate, and holds one schema."""
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=files.ca)
    context.load_cert_chain(files.server)
    context.verify_mode = ssl.CERT_REQUIRED
    with contextlib.closing(StandInRegistry(token=TOKEN, tls=context)) as registry:
        registry.answer("/subjects/visits/versions", {"schema": VISIT}, f"Bearer {TOKEN}")
        yield registry


@pytest.fixture
def right(server, files):
    return {
        "url": server.url,
        "token": TOKEN,
        "ca_file": files.ca,
        "cert_file": files.client,
        "key_file": files.client_key,
        "key_password": KEY_PASSWORD,
    }


def prefixed(settings):
    return {f"schema_registry_{name}": value for name, value in settings.items()}


def test_a_schema_is_fetched_with_a_token_and_a_certificate(server, right):
    settings = prefixed(right | {"token": None, "cluster": "lsrc-1", "identity_pool": "pool-2"})
    registry = Registry(load_config(None, {"SKETCHPIPE_SCHEMA_REGISTRY_TOKEN": TOKEN}, **settings))
    registry.wait(1)
    assert registry.find(1).text == VISIT
    assert server.last_headers["target-sr-cluster"] == "lsrc-1"
    assert server.last_headers["confluent-identity-pool-id"] == "pool-2"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"token": "s3cret-but-old"}, r"refuses our login \(HTTP 401\): check \w+_token"),
        ({"token": None}, "refuses our login.*or schema_registry_token"),
        (dict.fromkeys(["cert_file", "key_file", "key_password"]), "schema_registry_cert_file"),
        ({"ca_file": None}, "CERTIFICATE_VERIFY_FAILED: check schema_registry_ca_file"),
        ({"key_password": "s3cret-but-wrong"}, "schema_registry_key_password is wrong"),
        ({"key_password": None}, "schema_registry_key_password is wrong"),
        ({"key_file": "s3cret-pasted-key"}, "schema_registry_key_file: No such file"),
        ({"key_file": None}, "cert_file needs schema_registry_key_file"),
        ({"token": "s3cret\r\nx: y"}, "printable ASCII"),
        ({"username": "me"}, "not both"),
        ({"token": None, "cluster": "lsrc-1"}, "cluster needs schema_registry_token"),
        ({"url": "http://127.0.0.1:1"}, "needs an https://"),
    ],
)
def test_a_refusal_names_the_setting_and_no_secret(right, change, words):
    with pytest.raises((ConfigError, UnavailableError), match=words) as refusal:
        Registry(parse_config(prefixed(right | change))).wait(1)
    assert "s3cret" not in str(refusal.value)
