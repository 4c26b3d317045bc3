"""Flags that several commands share."""

import functools
import math
from collections.abc import Callable
from typing import Any

import click

from sketchpipe.app._settings import load_config
from sketchpipe.schemas.errors import ConfigError

_Command = Callable[..., Any]

config_option = click.option(
    "-c",
    "--config",
    "config_file",
    metavar="FILE",
    help="Settings file. [default: SKETCHPIPE_CONFIG, or sketchpipe.toml if it exists]",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, not a table.")

_SETTING_FLAGS = {
    "brokers": click.option(
        "-b", "--brokers", metavar="HOST:PORT", help="Kafka brokers. [env: SKETCHPIPE_BROKERS]"
    ),
    "redis_url": click.option("--redis-url", metavar="URL", help="[env: SKETCHPIPE_REDIS_URL]"),
    "url": click.option("--url", metavar="URL", help="A worker's HTTP API. [env: SKETCHPIPE_URL]"),
    "schema_registry_url": click.option(
        "--schema-registry-url", metavar="URL", help="[env: SKETCHPIPE_SCHEMA_REGISTRY_URL]"
    ),
    "http": click.option("--http", metavar="HOST:PORT", help="Where to serve the HTTP API."),
    "allow_unauthenticated": click.option(
        "--allow-unauthenticated",
        is_flag=True,
        # An absent flag must not overrule the file.
        callback=lambda context, option, given: given or None,
        help="Serve HTTP without a token beyond loopback, and under any host name.",
    ),
}
_properties_option = click.option(
    "-X",
    "properties",
    metavar="NAME=VALUE",
    multiple=True,
    help="A librdkafka property, such as security.protocol=SASL_SSL. Repeatable.",
)


def together(*options: Callable[[_Command], _Command]) -> Callable[[_Command], _Command]:
    """Several options as one decorator. `--help` lists them in this order."""

    def decorate(command: _Command) -> _Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def not_nan(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
    """A callback for `click.FloatRange`, which lets NaN through."""
    if value is not None and math.isnan(value):
        raise click.BadParameter("give a number")
    return value


def top_option(help: str) -> Callable[[_Command], _Command]:
    return _count_option("--top", "N", 1_000_000, 10, help)


def rank_option(default: int, help: str) -> Callable[[_Command], _Command]:
    return _count_option("--rank", "K", 4096, default, help)


def sample_option(help: str) -> Callable[[_Command], _Command]:
    return _count_option("--sample", "N", 100_000, 500, help)


def _count_option(
    flag: str, metavar: str, most: int, default: int, help: str
) -> Callable[[_Command], _Command]:
    kind = click.IntRange(1, most)
    return click.option(
        flag, type=kind, metavar=metavar, default=default, show_default=True, help=help
    )


def with_config(*settings: str) -> Callable[[_Command], _Command]:
    """Add `-c` and a flag for each named setting, and pass the command one `config`.

    `brokers` brings `-X` with it.
    """

    def decorate(function: _Command) -> _Command:
        @functools.wraps(function)
        def run(config_file: str | None, **arguments: Any) -> Any:
            flags = {name: arguments.pop(name) for name in settings}
            properties = dict(map(_property, arguments.pop("properties", ())))
            config = load_config(config_file, properties=properties, **flags)
            return function(config=config, **arguments)

        command: _Command = run
        for name in reversed(settings):
            if name == "brokers":
                command = _properties_option(command)
            command = _SETTING_FLAGS[name](command)
        return config_option(command)

    return decorate


def _property(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        # The text is not shown, since it may be a password.
        raise ConfigError("-X takes NAME=VALUE")
    return name, value
