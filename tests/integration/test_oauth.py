"""OAUTHBEARER against Apache Kafka, which checks each token's signature and expiry."""

import base64
import contextlib
import json
import os
import time
from types import SimpleNamespace
from urllib.parse import quote

import pytest
from confluent_kafka import Producer

from sketchpipe.app._tools.local import ApacheKafka, free_port
from sketchpipe.app.client import NotFoundError, UnavailableError
from support.certificates import Certificates
from support.oauth import AUDIENCE, CLIENT_ID, CLIENT_SECRET, ISSUER, TokenEndpoint
from support.topics import send, wait_for_records
from support.waiting import until

pytestmark = pytest.mark.apache

OAUTH = "org.apache.kafka.common.security.oauthbearer"
# What aws-msk-iam-sasl-signer-python 1.0 takes and returns: a token, and its expiry in ms.
SIGNER = """
import json, ssl, time, urllib.request

def generate_auth_token(region, aws_debug_creds=False):
    assert region == "eu-west-1"
    request = urllib.request.Request({url!r}, b"", {{"Authorization": {authorization!r}}})
    now, context = time.time(), ssl.create_default_context(cafile={ca!r})
    answer = json.load(urllib.request.urlopen(request, context=context))
    return answer["access_token"], int(now + answer["expires_in"]) * 1000
"""


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return Certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="module")
def issuer(files):
    with contextlib.closing(TokenEndpoint(files)) as server:
        yield server


@pytest.fixture
def endpoint(issuer):
    issuer.lifetime_s, issuer.reply = 300, None
    return issuer


@pytest.fixture(scope="module")
def brokers(tmp_path_factory, files, issuer):
    """Three listeners. `oauth` ends a session when its token expires, or after 5 s; `lasting`
    checks the token only at the start; and `plain` wants none."""
    folder = tmp_path_factory.mktemp("kafka")
    addresses = {name: f"127.0.0.1:{free_port()}" for name in ("oauth", "lasting")}
    (keys := folder / "keys.json").write_text(issuer.key_set())
    properties = {
        "listeners": "PLAINTEXT://127.0.0.1:{port},CONTROLLER://127.0.0.1:{controller_port},"
        + ",".join(f"{name.upper()}://{address}" for name, address in addresses.items()),
        "listener.security.protocol.map": (
            "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,OAUTH:SASL_SSL,LASTING:SASL_SSL"
        ),
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": files.server,
        "sasl.enabled.mechanisms": "OAUTHBEARER",
        "sasl.oauthbearer.jwks.endpoint.url": keys.as_uri(),
        "sasl.oauthbearer.expected.issuer": ISSUER,
        "sasl.oauthbearer.expected.audience": AUDIENCE,
        "sasl.oauthbearer.clock.skew.seconds": 0,
        "listener.name.oauth.oauthbearer.connections.max.reauth.ms": 5000,
    }
    for name in addresses:
        sasl = f"listener.name.{name}.oauthbearer.sasl"
        properties[f"{sasl}.jaas.config"] = f"{OAUTH}.OAuthBearerLoginModule required;"
        properties[f"{sasl}.server.callback.handler.class"] = (
            f"{OAUTH}.OAuthBearerValidatorCallbackHandler"
        )
    broker = ApacheKafka(folder, properties=properties)
    with pytest.MonkeyPatch.context() as patch:
        allowed = f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={keys.as_uri()}"
        patch.setenv("JAVA_TOOL_OPTIONS", allowed)
        broker.start()
    yield SimpleNamespace(**addresses, plain=broker.address)
    broker.kill()


def section(settings):
    lines = (f"{name} = {json.dumps(value)}" for name, value in settings.items())
    return "\n".join(["[kafka]", *lines])


def test_records_count_once_while_tokens_expire_and_the_endpoint_fails(pipeline, brokers, endpoint):
    endpoint.lifetime_s = 8
    extensions = {"oauth_extensions": "logicalCluster=lkc-1"}
    made = pipeline(section(endpoint.settings | extensions), brokers.oauth)
    worker, client, sent = made.start_worker(), made.client(), 0
    snapshots = client.subscribe("items")

    def counted(via):
        with contextlib.suppress(NotFoundError, UnavailableError):
            return client.summary("items", via=via)["count"]

    def published():
        with contextlib.suppress(NotFoundError, UnavailableError):
            snapshots.catch_up()
            return sum(snapshots.sketch("items", key).count for key in snapshots.keys("items"))

    def send_until(moment):
        nonlocal sent
        while time.time() < moment:
            for key in "abcdef":
                client.send_items("items", ["x"], key)
                sent += 1
            client.flush()
            assert (counted("http") or 0) <= sent
        until(lambda: counted("http") == sent, "every record")
        until(lambda: counted("kafka") == sent, "an answer over Kafka")
        until(lambda: published() == sent, "the snapshots")

    send_until(time.time() + 1)
    send_until(endpoint.expiry + 2)
    until(lambda: "closed" in worker.log_text(), "the broker to end a session")
    assert worker.log_text().count("assigned") == 1

    endpoint.reply = 503, {}
    until(lambda: f"{endpoint.url} (kafka.oauth_token_url)" in worker.log_text(), "the warning")
    until(lambda: time.time() > endpoint.expiry + 1, "every token to expire")
    send(made, "items", ["x"], "a", Producer({"bootstrap.servers": brokers.plain}))
    sent += 1
    endpoint.reply = None
    send_until(time.time() + 1)
    assert worker.stop() == 0
    assert not any(secret in worker.log_text() for secret in ("s3cret", *endpoint.tokens))


def test_a_provider_like_that_of_msk_serves_a_worker(pipeline, brokers, endpoint, files, tmp_path):
    endpoint.lifetime_s = 5
    login = base64.b64encode(f"{CLIENT_ID}:{quote(CLIENT_SECRET)}".encode()).decode()
    signer = SIGNER.format(url=endpoint.url, authorization=f"Basic {login}", ca=files.ca)
    (tmp_path / "signer.py").write_text(signer)
    settings = {name: value for name, value in endpoint.settings.items() if "oauth_" not in name}
    settings["oauth_provider"] = "signer:generate_auth_token"
    settings["oauth_provider_arguments.region"] = "eu-west-1"
    made = pipeline(section(settings), brokers.lasting)
    made.env["PYTHONPATH"] = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    worker = made.start_worker()
    expiry = endpoint.expiry
    until(lambda: time.time() > expiry, "the worker's tokens to expire")
    send(made, "items", ["x"] * 5, producer=Producer({"bootstrap.servers": brokers.plain}))
    assert wait_for_records(made, "items", 5)["records"] == 5
    assert worker.stop() == 0


def test_a_refusal_by_the_endpoint_or_the_broker_is_one_clear_line(pipeline, brokers, endpoint):
    made = pipeline(section(endpoint.settings), brokers.oauth)
    wrong = "-Xsasl.oauthbearer.client.secret=s3cret-wrong"
    for command in (["worker", "--http", "127.0.0.1:0"], ["check"]):
        result = made.cli(*command, wrong)
        said = result.stdout + result.stderr
        assert result.returncode == 1
        assert "invalid_client" in said
        assert endpoint.url in said
        assert "s3cret" not in said
        assert "Traceback" not in said
    result = pipeline(section(endpoint.settings | {"oauth_audience": "other"}), brokers.oauth).cli(
        "snapshots"
    )
    (line,) = (result.stdout + result.stderr).splitlines()
    assert "invalid_token" in line
    assert endpoint.tokens[-1] not in line
