"""The `[kafka]` section's security settings, in the words of each Kafka client."""

import ssl
from typing import Any

from sketchpipe.app._kafka.tls import load_certificate, trusting
from sketchpipe.schemas._settings import SECURITY_PROPERTIES
from sketchpipe.schemas.config import KafkaConfig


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
    context = trusting(kafka.ssl_ca_file, "kafka.ssl_ca_file")
    if kafka.ssl_cert_file:
        key, password = kafka.ssl_key_file, kafka.ssl_key_password
        load_certificate(context, kafka.ssl_cert_file, key, password, "kafka.ssl_")
    return context
