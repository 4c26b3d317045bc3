"""The settings of a pipeline, as `sketchpipe.toml` gives them."""

import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from sketchpipe.schemas._settings import Bytes, Count, Seconds, as_table, convert
from sketchpipe.schemas._settings import kafka as _kafka_settings
from sketchpipe.schemas._settings import registry as _registry_settings
from sketchpipe.schemas._settings.monitor import MonitorConfig
from sketchpipe.schemas._settings.stream import OWN_TOPICS, StreamConfig, parse_stream
from sketchpipe.schemas._text import quoted, suggestion
from sketchpipe.schemas.errors import ConfigError, NotFoundError

__all__ = [
    "OWN_TOPICS",
    "Config",
    "KafkaConfig",
    "Limits",
    "MonitorConfig",
    "StreamConfig",
    "parse_config",
]


_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}")


class Limits(Struct, frozen=True, kw_only=True):
    """Past one of these, a record is dead-lettered and a query is refused."""

    record_bytes: Bytes = 16 * 2**20
    batch_bytes: Bytes = 64 * 2**20
    nesting: Annotated[int, Meta(ge=2, le=200)] = 32
    dim: Annotated[int, Meta(ge=1, le=2**20)] = 131_072
    key_length: Count = 1024
    item_length: Count = 8192
    query_keys: Count = 250_000
    query_seconds: Seconds = 10.0
    request_bytes: Bytes = 8 * 2**20
    snapshot_bytes: Annotated[int, Meta(ge=1024, le=90 * 2**20)] = 64 * 2**20
    memory: Bytes = 512 * 10**6


class KafkaConfig(Struct, frozen=True, kw_only=True):
    """How every Kafka client of the pipeline connects, and how missing topics are made."""

    partitions: Count = 4
    replication: Count | None = None
    session_timeout: Seconds = 10.0
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] | None = None
    sasl_username: str | None = None
    sasl_password: str | None = None
    oauth_token_url: str | None = None
    oauth_client_id: str | None = None
    oauth_client_secret: str | None = None
    oauth_scope: str | None = None
    oauth_audience: str | None = None
    oauth_ca_file: str | None = None
    oauth_extensions: str | None = None
    oauth_provider: str | None = None
    oauth_provider_arguments: dict[str, Any] = {}
    ssl_ca_file: str | None = None
    ssl_cert_file: str | None = None
    ssl_key_file: str | None = None
    ssl_key_password: str | None = None
    properties: dict[str, str] = {}

    def __post_init__(self) -> None:
        _kafka_settings.check(self)

    def __rich_repr__(self) -> Iterator[tuple[str, Any]]:  # type: ignore[override]
        shown = "partitions", "replication", "session_timeout", "security_protocol"
        return ((name, getattr(self, name)) for name in shown)

    def __repr__(self) -> str:
        return f"KafkaConfig({', '.join(f'{k}={v!r}' for k, v in self.__rich_repr__())})"


class Config(Struct, frozen=True, kw_only=True):
    name: str = "sketchpipe"
    brokers: str = "127.0.0.1:9092"
    redis_url: str = "redis://127.0.0.1:6379/0"
    redis_cluster: bool = False
    schema_registry_url: str | None = None
    schema_registry_username: str | None = None
    schema_registry_password: str | None = None
    schema_registry_token: str | None = None
    schema_registry_cluster: str | None = None
    schema_registry_identity_pool: str | None = None
    schema_registry_ca_file: str | None = None
    schema_registry_cert_file: str | None = None
    schema_registry_key_file: str | None = None
    schema_registry_key_password: str | None = None
    url: str = "http://127.0.0.1:6066"
    http: str = "127.0.0.1:6066"
    token: str | None = None
    allow_unauthenticated: bool = False
    checkpoint_interval: Seconds = 1.0
    max_checkpoint_interval: Seconds = 15.0
    snapshot_interval: Seconds = 5.0
    snapshot_share: Annotated[float, Meta(gt=0, le=1)] = 0.25
    kafka: KafkaConfig = KafkaConfig()
    limits: Limits = Limits()
    streams: dict[str, StreamConfig] = {}

    def __repr__(self) -> str:
        # The token and the addresses may hold secrets.
        return f"Config(name={self.name!r}, streams={list(self.streams)})"

    def __rich_repr__(self) -> Iterator[tuple[str, Any]]:  # type: ignore[override]
        # Pretty-printers prefer this to `__repr__`, and msgspec's own lists every field.
        yield from (("name", self.name), ("streams", list(self.streams)))

    def stream(self, name: str) -> StreamConfig:
        if name not in self.streams:
            raise NotFoundError(f"no stream {quoted(name)}: {suggestion(name, self.streams)}")
        return self.streams[name]

    def topic(self, role: str) -> str:
        """One of the pipeline's own topics, such as `snapshots` or `dead-letters`."""
        return f"{self.name}.{role}"


def parse_config(settings: Mapping[str, Any]) -> Config:
    """Check the tables of a TOML file and fill in the defaults."""
    top = dict(settings)
    tables = as_table(top.pop("streams", None) or {"rows": {}, "items": {}}, "streams")
    top["kafka"] = _kafka_settings.gather(as_table(top.get("kafka", {}), "kafka"))
    config = convert(top, Config, "")
    if "@" in config.brokers:
        raise ConfigError("brokers takes HOST:PORT; a username and password belong in [kafka]")
    _registry_settings.check(top)
    _check_name(config.name, "name")
    for name in tables:
        _check_name(name, "a stream's name")
    streams = {name: parse_stream(name, table, config) for name, table in tables.items()}
    monitored = any(stream.monitor for stream in streams.values())
    for name, stream in streams.items():
        if monitored and stream.topic == config.topic("alerts"):
            raise ConfigError(
                f"streams.{name}.topic: monitors write their alerts to {stream.topic}"
            )
    return msgspec.structs.replace(config, streams=streams)


def _check_name(name: str, what: str) -> None:
    if not _NAME.fullmatch(name):
        raise ConfigError(
            f"{what} must be up to 100 letters, digits, '.', '_' or '-', not {quoted(name)}"
        )
