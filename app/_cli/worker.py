"""`sketchpipe worker`."""

import asyncio
import logging
import os

import click

from sketchpipe.app._cli.logs import configure_logging
from sketchpipe.app._cli.options import with_config
from sketchpipe.schemas.config import Config
from sketchpipe.schemas.errors import SketchpipeError


@click.command()
@with_config("brokers", "redis_url", "http", "allow_unauthenticated")
@click.option(
    "--log-format",
    type=click.Choice(["plain", "json"]),
    default="plain",
    envvar="SKETCHPIPE_LOG_FORMAT",
    show_default=True,
    show_envvar=True,
)
@click.option(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"]),
    default="info",
    show_default=True,
)
def command(config: Config, log_format: str, log_level: str) -> None:
    """Run a worker. Start more to scale out."""
    from sketchpipe.app._worker.main import Worker

    configure_logging(log_format, log_level)
    worker = Worker(config)
    status = 1
    try:
        asyncio.new_event_loop().run_until_complete(worker.run())
        status = 0
    except Exception as error:
        trace = not isinstance(error, SketchpipeError)
        logging.getLogger("sketchpipe").error("%s", error, exc_info=trace)
    # Threads may be waiting on a broker that is gone, and Python would wait for them.
    logging.shutdown()
    os._exit(status)
