"""OAuth's settings, and getting tokens from a stand-in endpoint or from a function."""

import asyncio
import contextlib
import sys
import time
import traceback
import types
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from sketchpipe.app._kafka import tokens
from sketchpipe.app._kafka.security import aiokafka_security, confluent_security, login_problem
from sketchpipe.app._settings import load_config
from sketchpipe.schemas.config import parse_config
from sketchpipe.schemas.errors import ConfigError, UnavailableError
from support.certificates import Certificates
from support.oauth import CLIENT_ID, CLIENT_SECRET, TokenEndpoint
from support.waiting import until

OAUTH = {"security_protocol": "SASL_SSL", "sasl_mechanism": "OAUTHBEARER"}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return Certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture
def endpoint(files, monkeypatch):
    monkeypatch.setattr(tokens, "_shared", {})  # An earlier test may have had the same port.
    with contextlib.closing(TokenEndpoint(files)) as server:
        yield server


@pytest.fixture
def provider(monkeypatch):
    """From a function to a `[kafka]` section that names it."""

    def name(function, **arguments):
        module = types.ModuleType(f"signer_{uuid.uuid4().hex}")
        module.sign = function
        monkeypatch.setitem(sys.modules, module.__name__, module)
        named = {"oauth_provider": f"{module.__name__}:sign"}
        return OAUTH | named | {"oauth_provider_arguments": arguments}

    return name


def kafka(section):
    return parse_config({"kafka": section}).kafka


def refusal(section, kind=UnavailableError):
    with pytest.raises(kind) as caught:
        confluent_security(kafka(section))
    assert "s3cret" not in "".join(traceback.format_exception(caught.value))
    return str(caught.value)


def test_both_clients_share_one_token_given_librdkafkas_properties(endpoint, files):
    properties = {
        "security.protocol": "SASL_SSL",
        "sasl.mechanisms": "OAUTHBEARER",
        "sasl.oauthbearer.method": "OIDC",
        "sasl.oauthbearer.token.endpoint.url": endpoint.url,
        "sasl.oauthbearer.scope": "read write",
        "sasl.oauthbearer.extensions": "logicalCluster=lkc-1, identityPoolId=a=b",
        "https.ca.location": files.ca,
    }
    env = {"SKETCHPIPE_KAFKA_CLIENT_ID": CLIENT_ID, "SKETCHPIPE_KAFKA_CLIENT_SECRET": CLIENT_SECRET}
    section = load_config(None, env, properties=properties).kafka
    with ThreadPoolExecutor(8) as pool:
        given = list(pool.map(lambda _: confluent_security(section)["oauth_cb"](""), range(8)))
    consumer = aiokafka_security(section)["sasl_oauth_token_provider"]
    assert {token for token, *_ in given} == {asyncio.run(consumer.token())} == {*endpoint.tokens}
    assert (
        given[0][3] == consumer.extensions() == {"logicalCluster": "lkc-1", "identityPoolId": "a=b"}
    )
    assert endpoint.forms == [{"grant_type": "client_credentials", "scope": "read write"}]


def test_a_token_outlives_its_endpoint_and_is_replaced_once_that_is_back(
    endpoint, monkeypatch, caplog
):
    now = [1000.0]
    monkeypatch.setattr(time, "time", lambda: now[0])
    section = kafka(endpoint.settings)
    ask = confluent_security(section)["oauth_cb"]
    endpoint.reply = 503, {}
    now[0] += 149
    assert (ask("")[:2], login_problem(section)) == ((endpoint.tokens[0], 1300), None)
    now[0] += 2
    assert ask("")[0] == ask("")[0] == endpoint.tokens[0]
    assert len(endpoint.forms) == 2
    assert f"{endpoint.url} (kafka.oauth_token_url) answers HTTP 503" in login_problem(section)
    now[0] += 150
    assert ask("")[0] not in endpoint.tokens
    with pytest.raises(OSError, match="HTTP 503"):
        asyncio.run(aiokafka_security(section)["sasl_oauth_token_provider"].token())
    assert caplog.text.count(endpoint.url) == 1
    endpoint.reply = None
    now[0] += 2
    assert (ask("")[0], login_problem(section)) == (endpoint.tokens[1], None)


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        ((400, {"error": "invalid_scope", "hint": "s3cret"}), "(HTTP 400, invalid_scope)"),
        ((302, {}), "answers HTTP 302"),
        ((200, "s3cret"), "no access token"),
        ((200, {"access_token": "s3cret", "expires_in": "s3cret"}), "no access token"),
        ((200, {"access_token": "s3cret" * 2**18}), "no access token"),
        ((200, {"access_token": "s3cret\1auth=x"}), "not a bearer token"),
        ((200, {"access_token": "s3cret", "expires_in": -1}), "has expired"),
    ],
)
def test_a_bad_answer_names_the_endpoint_and_is_not_repeated(endpoint, reply, words):
    endpoint.reply = reply
    said = refusal(endpoint.settings)
    assert words in said
    assert endpoint.url in said
    assert len(endpoint.forms) == 1


def test_a_refusing_untrusted_or_dead_endpoint_is_named(endpoint, files):
    wrong = refusal(endpoint.settings | {"oauth_client_secret": "s3cret-wrong"})
    assert "(HTTP 401, invalid_client): check kafka.oauth_client_id, oauth_client_secret" in wrong
    assert "oauth_ca_file" in refusal(endpoint.settings | {"oauth_ca_file": files.other_ca})
    endpoint.close()
    assert refusal(endpoint.settings | {"oauth_token_url": f"{endpoint.url}?key=s3cret"}) == (
        f"cannot reach the token endpoint at {endpoint.url} (kafka.oauth_token_url): "
        "Connection refused"
    )


def test_a_hanging_endpoint_is_given_up_on_and_asked_again(endpoint, monkeypatch):
    monkeypatch.setattr(tokens, "TIMEOUT_S", 0.2)
    endpoint.awake.clear()
    assert "does not answer in time" in refusal(endpoint.settings)
    endpoint.awake.set()
    until(lambda: login_problem(kafka(endpoint.settings)) is None, "the late answer")
    assert confluent_security(kafka(endpoint.settings))["oauth_cb"]("")[0] in endpoint.tokens


def test_a_provider_may_state_the_expiry_in_any_of_four_ways(provider, endpoint):
    def expiry(answer):
        return confluent_security(kafka(provider(lambda: answer)))["oauth_cb"]("")[1]

    soon = int(time.time()) + 900
    assert expiry(("token", soon)) == expiry(("token", soon * 1000)) == soon
    assert expiry(endpoint.issue()) == endpoint.expiry
    assert expiry("opaque") == pytest.approx(time.time() + 60, abs=20)


def test_a_provider_that_fails_is_named(provider):
    def sign(region):
        raise PermissionError(f"s3cret of {region}")

    assert ":sign (kafka.oauth_provider) failed: it raised Perm" in refusal(
        provider(sign, region=1)
    )
    assert "must return a token" in refusal(provider(lambda: {"token": "s3cret"}))
    assert "argument: 'region'" in refusal(provider(sign), ConfigError)
    assert "not a plain function" in refusal(provider("s3cret"), ConfigError)
    absent = OAUTH | {"oauth_provider": "no_such_signer.auth:sign"}
    assert "No module named 'no_such_signer'" in refusal(absent, ConfigError)


LOGIN = {
    "oauth_token_url": "http://127.0.0.1:1/token",
    "oauth_client_id": "app",
    "oauth_client_secret": "s3cret",
}


@pytest.mark.parametrize(
    ("section", "words"),
    [
        (LOGIN, "needs kafka.sasl_mechanism OAUTHBEARER"),
        (LOGIN | {"sasl_mechanism": "OAUTHBEARER"}, "PLAINTEXT would not use it"),
        (OAUTH, "needs either"),
        (OAUTH | LOGIN | {"oauth_provider": "a:b"}, "not both"),
        (OAUTH | LOGIN | {"sasl_password": "s3cret"}, "OAUTHBEARER would not use it"),
        (OAUTH | LOGIN | {"oauth_client_secret": None}, "SKETCHPIPE_KAFKA_CLIENT_SECRET"),
        (OAUTH | LOGIN | {"oauth_token_url": "http://a:s3cret@127.0.0.1:1"}, "a login belongs"),
        (OAUTH | LOGIN | {"oauth_token_url": "file:///s3cret"}, "takes https://"),
        (OAUTH | LOGIN | {"oauth_ca_file": "ca.pem"}, "needs an https://"),
        (OAUTH | LOGIN | {"oauth_extensions": "auth=s3cret"}, "takes NAME=VALUE"),
        (OAUTH | LOGIN | {"oauth_provider_arguments": {"a": 1}}, "needs kafka.oauth_provider"),
        (OAUTH | {"oauth_provider": "s3cret"}, "takes MODULE:FUNCTION"),
        (OAUTH | {"oauth_provider": "a:b", "oauth_scope": "c"}, "needs kafka.oauth_token_url"),
    ],
)
def test_a_contradictory_or_incomplete_section_is_refused(section, words):
    assert words in refusal(section, ConfigError)
