"""The rules of the `[kafka]` section. No message repeats a value: any may be a misplaced secret."""

import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from sketchpipe.schemas._settings.oauth import (
    OAUTH_NEEDS,
    OAUTH_PROPERTIES,
    OAUTH_SETTINGS,
    check_oauth,
)
from sketchpipe.schemas.errors import ConfigError

if TYPE_CHECKING:
    from sketchpipe.schemas.config import KafkaConfig

SECURITY_PROPERTIES = {
    "security_protocol": "security.protocol",
    "sasl_mechanism": "sasl.mechanism",
    "sasl_username": "sasl.username",
    "sasl_password": "sasl.password",
    "ssl_ca_file": "ssl.ca.location",
    "ssl_cert_file": "ssl.certificate.location",
    "ssl_key_file": "ssl.key.location",
    "ssl_key_password": "ssl.key.password",
}
_SETTINGS = {name: setting for setting, name in (SECURITY_PROPERTIES | OAUTH_PROPERTIES).items()}
_SETTINGS["sasl.mechanisms"] = "sasl_mechanism"
_CHOICES = {
    "security_protocol": ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"),
    "sasl_mechanism": ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"),
}
_VARIABLES = {
    "sasl_username": " (or SKETCHPIPE_KAFKA_USERNAME)",
    "sasl_password": " (or SKETCHPIPE_KAFKA_PASSWORD)",
    "oauth_client_id": " (or SKETCHPIPE_KAFKA_CLIENT_ID)",
    "oauth_client_secret": " (or SKETCHPIPE_KAFKA_CLIENT_SECRET)",
}
_PROPERTY_NAME = re.compile(r"[a-z][a-z0-9._]{0,99}")
_MAX_DEPTH = 10
_REFUSED = {
    r"bootstrap\.servers|metadata\.broker\.list": "set brokers or --brokers",
    r"group\..*": "the group is the pipeline's `name`",
    r"session\.timeout\.ms": "set kafka.session_timeout",
    r"(enable\.)?(ssl|sasl|https)\..*": (
        "the worker's consumer could not follow it; the security properties are "
        + ", ".join(_SETTINGS)
    ),
    r"(request\.required\.)?acks|enable\.(idempotence|gapless\.guarantee)|transaction.*"
    r"|(message\.send\.max\.)?retries|(message|delivery)\.timeout\.ms|delivery\.report\..*"
    r"|queuing\.strategy": "counting each record once depends on how we deliver",
    r"enable\.(auto\..*|partition\.eof)|auto\.(commit|offset)\..*|offset\.store\..*"
    r"|isolation\.level": "reading every record depends on how we keep offsets",
    r"message\.max\.bytes|batch\.size|queue\.buffering\.max\.kbytes": (
        "it follows [limits] and the topic's max.message.bytes"
    ),
    r"allow\.auto\.create\.topics|(topic\.)?metadata\.propagation\.max\.ms": (
        "we create our topics, with the settings that they need"
    ),
    r"debug|log[._].*|logger": "librdkafka's log is not shown",
    r".*_cb|on_.*|opaque|default[._]topic.*|plugin\..*|interceptors|test\..*|ut_.*": (
        "it would load code or replace a part of the client"
    ),
}


def gather(table: Mapping[str, Any]) -> dict[str, Any]:
    """The section, with security properties moved to their settings and the others as text."""
    section = dict(table)
    given = section.get("properties", {})
    if not isinstance(given, Mapping):
        raise ConfigError("kafka.properties must be a table, written as [kafka.properties]")
    section["properties"] = {}
    for name, value in _flatten(given, "", _MAX_DEPTH):
        if (name, value.lower()) == ("sasl.oauthbearer.method", "oidc"):
            continue  # A token endpoint implies it.
        if (setting := _SETTINGS.get(name)) is None:
            section["properties"][name] = value
        elif section.setdefault(setting, value) != value:
            raise ConfigError(f"kafka.{setting} is given twice, once as the property {name}")
    for setting in _CHOICES.keys() & section.keys():
        section[setting] = str(section[setting]).upper()
        _check_choice(setting, section[setting])
    return section


def check(kafka: "KafkaConfig") -> None:
    """Refuse whatever would leave a connection less protected than its settings suggest."""
    given = [s for s in (*SECURITY_PROPERTIES, *OAUTH_SETTINGS) if getattr(kafka, s) is not None]
    for setting in given:
        value = getattr(kafka, setting)
        if not (isinstance(value, str) and value) or re.search("[\0\ud800-\udfff]", value):
            raise ConfigError(f"kafka.{setting} must be UTF-8 text, not empty and without NUL")
        if setting in _CHOICES:
            _check_choice(setting, value)
    if kafka.oauth_provider_arguments:
        given.append("oauth_provider_arguments")
    protocol = kafka.security_protocol
    for layer, fitting in (("sasl", "SASL_SSL"), ("ssl", "SSL or SASL_SSL")):
        unused = [setting for setting in given if setting.startswith(f"{layer}_")]
        if unused and layer.upper() not in protocol.split("_"):
            raise ConfigError(
                f"{_named(unused[0])} is set, and security_protocol {protocol} would not use it: "
                f"set kafka.security_protocol to {fitting}"
            )
    check_oauth({setting: getattr(kafka, setting) for setting in given})
    needs = OAUTH_NEEDS | {
        "ssl_cert_file": ["ssl_key_file"],
        "ssl_key_file": ["ssl_cert_file"],
        "ssl_key_password": ["ssl_key_file"],
    }
    if protocol.startswith("SASL") and kafka.sasl_mechanism != "OAUTHBEARER":
        needs["security_protocol"] = ["sasl_mechanism", "sasl_username", "sasl_password"]
    for setting in given:
        if missing := [other for other in needs.get(setting, ()) if other not in given]:
            which = f" {protocol}" if setting == "security_protocol" else ""
            raise ConfigError(f"kafka.{setting}{which} needs {' and '.join(map(_named, missing))}")
    for name in kafka.properties:
        _check_property(name)


def _named(setting: str) -> str:
    return f"kafka.{setting}{_VARIABLES.get(setting, '')}"


def _check_choice(setting: str, value: str) -> None:
    if value not in _CHOICES[setting]:
        raise ConfigError(f"kafka.{setting} must be one of {', '.join(_CHOICES[setting])}")


def _check_name(name: object) -> None:
    if not (isinstance(name, str) and _PROPERTY_NAME.fullmatch(name)):
        raise ConfigError("a Kafka property's name is lower-case words and dots, as in linger.ms")


def _check_property(name: str) -> None:
    _check_name(name)
    for pattern, reason in _REFUSED.items():
        # librdkafka takes a topic's properties with or without this prefix.
        if re.fullmatch(rf"(topic\.)*({pattern})", name):
            raise ConfigError(f"the Kafka property {name} cannot be set: {reason}")
    if name in _SETTINGS:
        raise ConfigError(f"the Kafka property {name} is the setting kafka.{_SETTINGS[name]}")


def _flatten(table: Mapping[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, str]]:
    """TOML reads an unquoted `linger.ms = 5` as a table within a table."""
    for key, value in table.items():
        name = f"{prefix}{key}"
        _check_name(name)
        if isinstance(value, Mapping) and depth:
            yield from _flatten(value, f"{name}.", depth - 1)
        elif isinstance(value, str | int | float):
            yield name, str(value).lower() if isinstance(value, bool) else str(value)
        else:
            raise ConfigError(f"the Kafka property {name} must be text, a number or a boolean")
