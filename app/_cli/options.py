"""Flags that several commands share."""

import functools
from collections.abc import Callable
from typing import Any

import click

from sketchpipe.app._settings import load_config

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
    "http": click.option("--http", metavar="HOST:PORT", help="Where to serve the HTTP API."),
}


def with_config(*settings: str) -> Callable[[_Command], _Command]:
    """Add `-c` and a flag for each named setting, and pass the command one `config`."""

    def decorate(function: _Command) -> _Command:
        @functools.wraps(function)
        def run(config_file: str | None, **arguments: Any) -> Any:
            flags = {name: arguments.pop(name) for name in settings}
            return function(config=load_config(config_file, **flags), **arguments)

        command: _Command = run
        for name in reversed(settings):
            command = _SETTING_FLAGS[name](command)
        return config_option(command)

    return decorate
