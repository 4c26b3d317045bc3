"""The `[kafka]` section's security settings, as each Kafka client takes them."""

import ssl
import time
from functools import partial
from typing import Any

from sketchpipe.app._kafka.tls import load_certificate, trusting
from sketchpipe.app._kafka.tokens import extensions, tokens_for
from sketchpipe.schemas._settings import SECURITY_PROPERTIES
from sketchpipe.schemas.config import KafkaConfig
from sketchpipe.schemas.errors import UnavailableError

_ASK_AGAIN_S = 2


def aiokafka_security(kafka: KafkaConfig) -> dict[str, Any]:
    arguments: dict[str, Any] = {"security_protocol": kafka.security_protocol}
    if kafka.security_protocol.endswith("SSL"):
        arguments["ssl_context"] = _tls_context(kafka)
    if kafka.sasl_mechanism:
        arguments["sasl_mechanism"] = kafka.sasl_mechanism
    if kafka.sasl_mechanism == "OAUTHBEARER":
        # Only a worker gets here, and the Python client must not load aiokafka.
        from sketchpipe.app._kafka.aiokafka_tokens import TokenProvider

        arguments["sasl_oauth_token_provider"] = TokenProvider(kafka)
    elif kafka.sasl_mechanism:
        # Despite their names, SCRAM uses these too.
        arguments["sasl_plain_username"] = kafka.sasl_username
        arguments["sasl_plain_password"] = kafka.sasl_password
    return arguments


def confluent_security(kafka: KafkaConfig) -> dict[str, Any]:
    """Raises UnavailableError if OAuth is used and no token can be had."""
    given = {name: getattr(kafka, setting) for setting, name in SECURITY_PROPERTIES.items()}
    if kafka.security_protocol.endswith("SSL"):
        _tls_context(kafka)  # A bad file gets an error that names its setting.
        given["ssl.endpoint.identification.algorithm"] = "https"
    if kafka.sasl_mechanism == "OAUTHBEARER":
        tokens_for(kafka).get()  # Fail now: librdkafka would hide the cause.
        given["oauth_cb"] = partial(_confluent_token, kafka)
    return {name: value for name, value in given.items() if value is not None}


def login_problem(kafka: KafkaConfig) -> str | None:
    """Why the last attempt to get an OAuth token failed, if it did."""
    return tokens_for(kafka).problem if kafka.sasl_mechanism == "OAUTHBEARER" else None


def _confluent_token(kafka: KafkaConfig, _: object) -> tuple[str, float, str, dict[str, str]]:
    """librdkafka calls it on a thread of its own, after 80% of the last token's life."""
    try:
        token = tokens_for(kafka).get()
        value, expires = token.value, token.expires
    except UnavailableError:
        # If this raised, a client's constructor would block for 10 s and fail. With a token that
        # the broker refuses, the client just stays unconnected until it gets a real one.
        value, expires = "none", 0
    return value, max(expires, time.time() + _ASK_AGAIN_S), "", extensions(kafka)


def _tls_context(kafka: KafkaConfig) -> ssl.SSLContext:
    context = trusting(kafka.ssl_ca_file, "kafka.ssl_ca_file")
    if kafka.ssl_cert_file:
        key, password = kafka.ssl_key_file, kafka.ssl_key_password
        load_certificate(context, kafka.ssl_cert_file, key, password, "kafka.ssl_")
    return context
