"""`sketchpipe produce`: send a file, and say exactly what was sent if that stops early.

One batch is in flight while the next is read, and it is acknowledged before the next is sent. So
after a bad line or a signal, what was sent is exactly the file's first N records.
"""

import dataclasses

import click

from sketchpipe.app._cli.file_options import (
    dim_option,
    key_column_option,
    skip_option,
    time_format_option,
    with_file_options,
)
from sketchpipe.app._cli.options import with_config
from sketchpipe.app._cli.progress import Progress
from sketchpipe.app._cli.signals import Signals
from sketchpipe.app._tools.files import Batch, FileReader, ReadOptions
from sketchpipe.app._tools.terminal import notice, printable
from sketchpipe.app.client import Client
from sketchpipe.schemas._text import counted
from sketchpipe.schemas.config import Config, StreamConfig
from sketchpipe.schemas.errors import ConfigError, SketchpipeError


@click.command()
@click.argument("stream")
@click.argument("file")
@click.option("--key", metavar="KEY", help="The key of every record. [default: default]")
@key_column_option
@click.option(
    "--time-column",
    metavar="COLUMN",
    help="The column that holds each record's time, for a stream with windows. [default: now]",
)
@time_format_option
@dim_option
@skip_option
@with_config("brokers", "url")
@with_file_options
def command(stream: str, file: str, key: str | None, reading: ReadOptions, config: Config) -> None:
    """Send a file's rows or items to a stream.

    FILE is CSV, TSV, JSON, JSON Lines, NPY, Parquet, svmlight, Matrix Market, ARFF or text; it may
    be gzipped. Give - for standard input.
    """
    if key is not None and reading.key_column is not None:
        raise click.UsageError("give --key or --key-column, not both")
    with Client(config) as client:
        target = client._stream(stream)
        kind = target.kind
        if reading.time_column is not None and not target.window:
            raise ConfigError(f"--time-column needs windows, and stream {stream} has none")
        reading = dataclasses.replace(
            reading,
            kind=kind,
            limits=config.limits,
            tell_order=True,
            stream_columns=target.columns,
            sparse_dim=reading.sparse_dim or target.dim,
        )
        # A named key keeps to one partition, where Kafka acknowledges in order.
        sending = _Sending(client, stream, target, "default" if key is None else key, reading.skip)
        with Signals() as signals:
            try:
                with (
                    Progress("Sent") as progress,
                    FileReader(file, reading, progress.notice) as reader,
                ):
                    for batch in signals.between(reader):
                        sending.send(batch)
                        progress.update(client.delivered, kind, reader.fraction)
                client.flush()
            except SketchpipeError as error:
                raise SketchpipeError(sending.explain_stop(str(error))) from None
            except KeyboardInterrupt:
                notice(f"sketchpipe: {sending.explain_stop('interrupted')}")
                raise SystemExit(128 + signals.received) from None
        after = f", after the {reading.skip:,} skipped" if reading.skip else ""
        click.echo(printable(f"Sent {counted(client.delivered, kind[:-1])} to {stream}{after}."))


class _Sending:
    def __init__(
        self, client: Client, stream: str, target: StreamConfig, key: str, skip: int
    ) -> None:
        self._client = client
        self._stream = stream
        self._key = key
        self._noun = target.kind.removesuffix("s")
        self._window_ms = target.window_ms or 1
        self._skip = skip
        # The last batch is the records from `_start` up to `_end`, counted after those skipped.
        self._start = self._end = 0
        self._in_order = True

    def send(self, batch: Batch) -> None:
        parts = list(batch.parts(self._key, self._window_ms))
        self._client.flush()
        self._start, self._end, self._in_order = self._end, self._end + len(batch), len(parts) == 1
        for key, time_ms, part in parts:
            time = None if time_ms is None else time_ms / 1000
            if isinstance(part.records, list):
                self._client.send_items(
                    self._stream,
                    part.records,
                    key,
                    weights=part.weights,
                    timestamp=time,
                    wait=False,
                )
            else:
                self._client.send_rows(self._stream, part.records, key, timestamp=time, wait=False)

    def explain_stop(self, cause: str) -> str:
        """Wait for the records in flight. Then say why sending stopped, and how to resume."""
        try:
            self._client.flush()
        except SketchpipeError as error:
            cause += f"; then {error}"
        sent, skip = self._client.delivered, self._skip
        told = f"{cause}. Sent {counted(sent, self._noun)}"
        start, end = skip + self._start, skip + self._end
        if not self._in_order and self._start < sent < self._end:
            return (
                f"{told}: all up to number {start:,}, and {sent - self._start:,} of the next "
                f"{end - start:,}, which went out by key or window. --skip {start} repeats "
                f"those, and --skip {end} loses the other {self._end - sent:,}"
            )
        if "more may have arrived" in cause:
            return (
                f"{told} for certain. --skip {skip + sent} resumes with no loss, and repeats "
                f"at most {self._end - sent:,}"
            )
        if not skip + sent:
            return f"{cause}. Nothing was sent"
        return f"{told}; to resume without repeats, run it again with --skip {skip + sent}"
