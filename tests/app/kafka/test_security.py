"""The `[kafka]` section and `-X`, up to the point of connecting."""

import traceback

import click
import pytest
from click.testing import CliRunner
from rich.pretty import pretty_repr

from sketchpipe.app._cli.options import with_config
from sketchpipe.app._kafka.connection import Connection
from sketchpipe.app._kafka.security import aiokafka_security
from sketchpipe.app._settings import load_config
from sketchpipe.schemas.config import KafkaConfig, parse_config
from sketchpipe.schemas.errors import ConfigError
from support.certificates import KEY_PASSWORD, Certificates

SECRET = "s3cret-value"
LOGIN = {"sasl_mechanism": "PLAIN", "sasl_username": "app", "sasl_password": SECRET}
SASL = {"security_protocol": "SASL_SSL", **LOGIN}


def refusal(function, *arguments, **options):
    with pytest.raises(ConfigError) as caught:
        function(*arguments, **options)
    assert "s3cret" not in "".join(traceback.format_exception(caught.value)).lower()
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.fixture
def from_flags(tmp_path):
    def load(*flags, text="", env=None):
        (tmp_path / "c.toml").write_text(text)
        command = click.command()(with_config("brokers")(lambda config: config))
        arguments = ["-c", str(tmp_path / "c.toml"), *(f"-X{flag}" for flag in flags)]
        run = CliRunner(env=env).invoke
        return run(command, arguments, standalone_mode=False, catch_exceptions=False).return_value

    return load


@pytest.mark.parametrize(
    ("section", "words"),
    [
        (LOGIN, "PLAINTEXT would not use it"),
        ({"security_protocol": "SSL", **LOGIN}, "SSL would not use it"),
        ({"ssl_ca_file": "ca.pem"}, "PLAINTEXT would not use it"),
        ({**SASL, "security_protocol": "SASL_PLAINTEXT", "ssl_ca_file": "a"}, "would not use it"),
        ({"security_protocol": "SASL_SSL"}, "needs kafka.sasl_mechanism and kafka.sasl_username"),
        ({**SASL, "sasl_password": None}, "SKETCHPIPE_KAFKA_PASSWORD"),
        ({**SASL, "sasl_password": ""}, "not empty"),
        ({**SASL, "sasl_password": SECRET + "\0"}, "without NUL"),
        ({**SASL, "sasl_password": [SECRET]}, "kafka.sasl_password must be text"),
        ({**SASL, "sasl_mechanism": SECRET}, "one of PLAIN, SCRAM-SHA-256, SCRAM-SHA-512"),
        ({"security_protocol": SECRET}, "one of PLAINTEXT, SSL"),
        ({**SASL, "ssl_cert_file": "a"}, "needs kafka.ssl_key_file"),
        ({**SASL, "ssl_key_file": "a"}, "needs kafka.ssl_cert_file"),
        ({**SASL, "ssl_key_password": SECRET}, "needs kafka.ssl_key_file"),
        ({**SASL, "properties": {"sasl.password": "other"}}, "given twice"),
        ({"properties": {"client.id": [SECRET]}}, "must be text"),
        ({"properties": SECRET}, "must be a table"),
    ],
)
def test_a_contradictory_or_incomplete_section_is_refused(section, words):
    assert words in refusal(parse_config, {"kafka": section})


def test_credentials_never_end_in_plaintext_however_they_are_given():
    env = {"SKETCHPIPE_KAFKA_PASSWORD": SECRET}
    assert "would not use it" in refusal(load_config, None, env)
    assert "would not use it" in refusal(KafkaConfig, **LOGIN)
    assert "is the setting" in refusal(KafkaConfig, properties={"security.protocol": "ssl"})
    in_address = {"brokers": f"app:{SECRET}@127.0.0.1:9092"}
    assert "belong in [kafka]" in refusal(parse_config, in_address)


def test_a_flag_beats_the_environment_which_beats_the_file(from_flags):
    text = """
        [kafka]
        security_protocol = "sasl_ssl"
        sasl_username = "file"
        [kafka.properties]
        sasl.mechanisms = "plain"
        "sasl.password" = "file"
        linger.ms = 7
        client.id = "file"
        socket.keepalive.enable = true
    """
    env = {"SKETCHPIPE_KAFKA_USERNAME": "env", "SKETCHPIPE_KAFKA_PASSWORD": "env"}
    config = from_flags("sasl.password=a=b", "client.id=flag", text=text, env=env)
    expected = {
        "security.protocol": "SASL_SSL",
        "sasl.mechanism": "PLAIN",
        "sasl.username": "env",
        "sasl.password": "a=b",
        "linger.ms": "7",
        "client.id": "flag",
        "socket.keepalive.enable": "true",
    }
    assert expected.items() <= Connection(config).producer_properties().items()
    assert expected.items() <= Connection(config).reader_properties().items()
    consumer = aiokafka_security(config.kafka)
    assert (consumer["sasl_plain_username"], consumer["sasl_plain_password"]) == ("env", "a=b")
    assert consumer["ssl_context"].check_hostname


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        (SECRET, "-X takes NAME=VALUE"),
        (f"sasl.password {SECRET}=", "lower-case words"),
        (f"lingr.ms={SECRET}", "unknown Kafka property lingr.ms"),
        (f"compression.type={SECRET}", "compression.type has a value"),
        ("max.in.flight=6", "max.in.flight has a value"),
        (f"sasl.jaas.config={SECRET}", "the security properties are"),
        *(
            (f"{name}=0", f"{name} cannot be set")
            for name in (
                *("acks", "topic.acks", "request.required.acks", "enable.idempotence", "retries"),
                *("transactional.id", "enable.auto.commit", "auto.offset.reset", "group.id"),
                *("isolation.level", "enable.ssl.certificate.verification", "error_cb", "debug"),
                *("ssl.endpoint.identification.algorithm", "delivery.report.only.error"),
            )
        ),
    ],
)
def test_an_unknown_or_harmful_property_is_refused_without_its_value(
    from_flags, flag, words, capfd
):
    assert words in refusal(from_flags, flag)
    assert capfd.readouterr() == ("", "")


def test_a_bad_certificate_file_is_named_by_its_setting(tmp_path):
    files = Certificates(tmp_path)

    def connect(**section):
        return Connection(parse_config({"kafka": {"security_protocol": "SSL", **section}}))

    pair = {"ssl_cert_file": files.client, "ssl_key_file": files.client_key}
    assert "ssl_ca_file: No such file" in refusal(connect, ssl_ca_file=str(tmp_path / SECRET))
    assert "no PEM certificate" in refusal(connect, ssl_ca_file=files.client_key)
    assert "ssl_key_password is wrong" in refusal(connect, **pair)
    assert "ssl_key_password is wrong" in refusal(connect, **pair, ssl_key_password=SECRET)
    properties = connect(**pair, ssl_key_password=KEY_PASSWORD).properties()
    assert properties["ssl.key.location"] == files.client_key


@pytest.mark.parametrize("show", [repr, str, pretty_repr])
def test_printed_settings_hold_no_secret(show):
    config = parse_config(
        {
            "token": SECRET,
            "redis_url": f"redis://:{SECRET}@127.0.0.1",
            "kafka": {**SASL, "properties": {"client.id": SECRET}},
        }
    )
    assert "SASL_SSL" in show(config.kafka)
    assert SECRET not in show(config) + show(config.kafka)
