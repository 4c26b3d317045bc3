"""The `[kafka]` section's security settings, in the words of each Kafka client."""

import ssl
from typing import Any

from sketchpipe.schemas._settings import SECURITY_PROPERTIES
from sketchpipe.schemas.config import KafkaConfig
from sketchpipe.schemas.errors import ConfigError


def aiokafka_security(kafka: KafkaConfig) -> dict[str, Any]:
    arguments: dict[str, Any] = {"security_protocol": kafka.security_protocol}
    if kafka.security_protocol.endswith("SSL"):
        arguments["ssl_context"] = _tls_context(kafka)
    if kafka.sasl_mechanism:
        arguments["sasl_mechanism"] = kafka.sasl_mechanism
        # Despite their names, SCRAM uses these too.
        arguments["sasl_plain_username"] = kafka.sasl_username
        arguments["sasl_plain_password"] = kafka.sasl_password
    return arguments


def confluent_security(kafka: KafkaConfig) -> dict[str, Any]:
    given = {name: getattr(kafka, setting) for setting, name in SECURITY_PROPERTIES.items()}
    if kafka.security_protocol.endswith("SSL"):
        _tls_context(kafka)  # A bad file gets an error that names its setting.
        given["ssl.endpoint.identification.algorithm"] = "https"
    return {name: value for name, value in given.items() if value is not None}


def _tls_context(kafka: KafkaConfig) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=kafka.ssl_ca_file)
    except OSError as error:
        raise _unusable("kafka.ssl_ca_file", error, "it holds no PEM certificate") from None
    # Python 3.13 turned this on. Both clients must accept the same certificates.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if kafka.ssl_cert_file:
        try:
            # Given no password at all, OpenSSL would ask for one on the terminal.
            password = kafka.ssl_key_password or ""
            context.load_cert_chain(kafka.ssl_cert_file, kafka.ssl_key_file, password)
        except (OSError, ValueError) as error:
            raise _unusable(
                "kafka.ssl_cert_file and ssl_key_file",
                error,
                "they are not a PEM certificate and its key, or ssl_key_password is wrong",
            ) from None
    return context


def _unusable(settings: str, error: Exception, otherwise: str) -> ConfigError:
    # The path is left out: people paste the key itself in its place.
    unread = isinstance(error, OSError) and not isinstance(error, ssl.SSLError)
    cause = getattr(error, "strerror", None) if unread else None
    return ConfigError(f"cannot use {settings}: {cause or otherwise}")
