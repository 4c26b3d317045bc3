"""`sketchpipe dev`: a local stack that runs until it is interrupted."""

import contextlib
import os
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import click

from sketchpipe.app._cli.options import config_option
from sketchpipe.app._settings import config_path, load_config
from sketchpipe.app._tools.local import KAFKA_CHOICES, LocalStack
from sketchpipe.app._tools.local.env_file import write_addresses
from sketchpipe.app._tools.local.stack import NO_LOGIN
from sketchpipe.app._tools.terminal import notice
from sketchpipe.schemas.errors import ConfigError, UnavailableError

_PORT = click.IntRange(1, 65535)

kafka_option = click.option(
    "--kafka",
    type=click.Choice(KAFKA_CHOICES),
    default="auto",
    show_default=True,
    help="Apache Kafka (needs Java 17), the in-process one, or the first of these that can run.",
)


@contextlib.contextmanager
def supervising() -> Iterator[None]:
    """Turn the first request to end into KeyboardInterrupt, and show a failed child's log."""
    stopping = False

    def interrupt(*_: object) -> None:
        nonlocal stopping
        # Wrapper programs forward signals, so one Ctrl-C can arrive twice. The second must not
        # interrupt the worker's last checkpoint.
        if not stopping:
            stopping = True
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    signal.signal(signal.SIGTERM, interrupt)
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # nohup keeps its meaning.
        signal.signal(signal.SIGHUP, interrupt)
    try:
        yield
    except UnavailableError as error:
        for line in f"sketchpipe: {error}".splitlines():
            notice(line)
        sys.exit(1)


@click.command()
@config_option
@kafka_option
@click.option(
    "--data-dir",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Keep topics, checkpoints and logs here across runs. [default: a temporary folder]",
)
@click.option(
    "--env-file",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Write the addresses here as NAME=value lines, once all is ready.",
)
@click.option("--no-worker", is_flag=True, help="Run only Kafka and Redis.")
@click.option("--kafka-port", type=_PORT, metavar="PORT", help="Apache only. [default: a free one]")
@click.option("--redis-port", type=_PORT, metavar="PORT", help="[default: a free one]")
@click.option("--http-port", type=_PORT, metavar="PORT", help="[default: a free one]")
def command(
    config_file: str | None,
    kafka: str,
    data_dir: Path | None,
    env_file: Path | None,
    no_worker: bool,
    kafka_port: int | None,
    redis_port: int | None,
    http_port: int | None,
) -> None:
    """Run Kafka, Redis and a worker on loopback until interrupted."""
    config = load_config(config_file, {**os.environ, **NO_LOGIN})
    if config.kafka.security_protocol != "PLAINTEXT":
        raise ConfigError("the local broker is plaintext: use a file without [kafka] security")
    stack = LocalStack(
        kafka,
        data_dir,
        config_path(config_file),
        worker=not no_worker,
        kafka_port=kafka_port,
        redis_port=redis_port,
        http_port=http_port,
        say=notice,
    )
    with contextlib.suppress(KeyboardInterrupt), supervising(), contextlib.ExitStack() as exits:
        if env_file:
            write_addresses(env_file, {})  # Remove addresses left by a killed run.
        exits.enter_context(stack)
        exits.callback(notice, "Stopping")
        if env_file:
            exits.callback(write_addresses, env_file, {})
            write_addresses(env_file, stack.env)
        if stack.worker:
            notice(f"Streams: {', '.join(config.streams)}. Worker's log: {stack.worker.log_path}")
        notice("Ready; Ctrl-C stops it. To use it from another shell:")
        click.echo("\n".join(f"export {name}={value}" for name, value in stack.env.items()))
        while True:
            time.sleep(0.25)
            stack.check()
