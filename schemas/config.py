"""The settings of a pipeline, as `sketchpipe.toml` gives them."""

import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from sketchpipe.operators import Sketch, SketchError, algorithms, create
from sketchpipe.operators.tracking import Protocol, coordinator_for
from sketchpipe.schemas._avro import AvroReader
from sketchpipe.schemas._settings import Bytes, Seconds, as_table, convert, tracking_clash
from sketchpipe.schemas._settings import kafka as _kafka_settings
from sketchpipe.schemas._text import quoted, suggestion
from sketchpipe.schemas.errors import ConfigError, NotFoundError, RecordError

__all__ = ["Config", "KafkaConfig", "Limits", "StreamConfig", "parse_config"]

_Count = Annotated[int, Meta(ge=1, le=2**31 - 1)]
_Path = Annotated[str, Meta(min_length=1, max_length=1024)]
_Format = Literal["json", "msgpack", "float32", "float64", "npy", "text", "avro", "json-schema"]

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}")
_TOPIC = re.compile(r"[A-Za-z0-9._-]{1,249}")
_REGISTRY = re.compile(r"https?://[^\s@?#,]+(, ?https?://[^\s@?#,]+)*")
OWN_TOPICS = ("snapshots", "checkpoints", "queries", "replies", "dead-letters", "anomalies")
_SKETCH_SETTINGS = ("size", "alpha", "center", "block", "depth", "seed", "epsilon", "rank")
_FIELD_SETTINGS = ("key_field", "time_field", "row_field", "item_field", "weight_field")
_ONLY_FOR = {
    "rows": ("dim", "row_field", "anomaly_threshold"),
    "items": ("item_field", "weight_field"),
}
_NEEDS = {
    **dict.fromkeys(("retention", "max_future", "time_field"), "window"),
    **dict.fromkeys(("anomaly_score", "anomaly_rank", "anomaly_warmup"), "anomaly_threshold"),
}


class Limits(Struct, frozen=True, kw_only=True):
    """Past one of these, a record is dead-lettered and a query is refused."""

    record_bytes: Bytes = 16 * 2**20
    nesting: Annotated[int, Meta(ge=2, le=200)] = 32
    dim: Annotated[int, Meta(ge=1, le=2**20)] = 131_072
    key_length: _Count = 1024
    item_length: _Count = 8192
    query_keys: _Count = 250_000
    request_bytes: Bytes = 8 * 2**20
    snapshot_bytes: Annotated[int, Meta(ge=1024, le=90 * 2**20)] = 64 * 2**20
    memory: Bytes = 512 * 10**6


class KafkaConfig(Struct, frozen=True, kw_only=True):
    """How every Kafka client of the pipeline connects, and how missing topics are made."""

    partitions: _Count = 4
    replication: _Count | None = None
    session_timeout: Seconds = 10.0
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] | None = None
    sasl_username: str | None = None
    sasl_password: str | None = None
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


class StreamConfig(Struct, frozen=True, kw_only=True):
    """A topic, how to read its records, and which sketch to keep for each key."""

    name: str
    topic: str
    algorithm: str = "lean-fd"
    size: _Count | None = None
    alpha: float | None = None
    center: bool | None = None
    block: _Count | None = None
    depth: _Count | None = None
    seed: Annotated[int, Meta(ge=0)] | None = None
    epsilon: float | None = None
    rank: _Count | None = None
    protocol: str | None = None
    sites: _Count | None = None
    dim: _Count | None = None
    format: _Format = "json"
    avro_schema: str | None = None
    key_format: Literal["text", "registry"] = "text"
    partitions: _Count | None = None
    on_data_loss: Literal["stop", "skip"] = "stop"
    window: Seconds | None = None
    retention: Seconds | None = None
    max_future: Seconds = 3600.0
    key_field: _Path | None = None
    time_field: _Path | None = None
    row_field: _Path | Annotated[tuple[_Path, ...], Meta(min_length=1)] | None = None
    item_field: _Path | None = None
    weight_field: _Path | None = None
    anomaly_threshold: Annotated[float, Meta(gt=0)] | None = None
    anomaly_score: Literal["distance", "leverage", "ratio"] = "distance"
    anomaly_rank: _Count = 10
    anomaly_warmup: _Count = 100

    @property
    def window_ms(self) -> int | None:
        return None if self.window is None else round(self.window * 1000)

    @property
    def has_fields(self) -> bool:
        return any(getattr(self, name) for name in _FIELD_SETTINGS)

    @property
    def framed(self) -> bool:
        """Whether values carry the id of a schema in the registry."""
        return self.format in ("avro", "json-schema") and self.avro_schema is None

    @property
    def needs_registry(self) -> bool:
        return self.framed or self.key_format == "registry"

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of a row's entries, if `row_field` lists them."""
        return self.row_field if isinstance(self.row_field, tuple) else None

    @property
    def kind(self) -> Literal["rows", "items"]:
        return algorithms()[self.algorithm].kind

    @property
    def tracking(self) -> Protocol | None:
        """What the sites and the coordinator agree on, if the stream is tracked."""
        if self.protocol is None:
            return None
        return Protocol(self.kind, self.protocol, self.epsilon or 0.0, self.sites or 0)

    def new_sketch(self) -> Sketch:
        if tracking := self.tracking:
            return coordinator_for(tracking)
        given = {name: getattr(self, name) for name in _SKETCH_SETTINGS}
        return create(self.algorithm, **{k: v for k, v in given.items() if v is not None})

    def state_settings(self) -> dict[str, Any]:
        """The settings that stored state depends on, and that cannot change over it."""
        settings = {"topic": self.topic, "algorithm": self.algorithm, **self.new_sketch().settings}
        # Other columns, or the same in another order, would be summed into the old ones.
        settings |= {"window": self.window, "row_field": self.columns and list(self.columns)}
        return {name: value for name, value in settings.items() if value is not None}


class Config(Struct, frozen=True, kw_only=True):
    name: str = "sketchpipe"
    brokers: str = "127.0.0.1:9092"
    redis_url: str = "redis://127.0.0.1:6379/0"
    redis_cluster: bool = False
    schema_registry_url: str | None = None
    schema_registry_username: str | None = None
    schema_registry_password: str | None = None
    schema_registry_ca_file: str | None = None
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
    if config.schema_registry_url and not _REGISTRY.fullmatch(config.schema_registry_url):
        raise ConfigError(
            "schema_registry_url takes http://HOST:PORT or https://…; a login belongs in "
            "schema_registry_username and schema_registry_password"
        )
    _check_name(config.name, "name")
    streams = {name: _parse_stream(name, table, config) for name, table in tables.items()}
    return msgspec.structs.replace(config, streams=streams)


def _parse_stream(name: str, table: object, config: Config) -> StreamConfig:
    _check_name(name, "a stream's name")
    where = f"streams.{name}"
    defaults = {"topic": config.topic(name)}
    if name == "items":
        defaults["algorithm"] = "space-saving"
    stream = convert(
        {**defaults, **as_table(table, where), "name": name}, StreamConfig, f"{where}."
    )
    if clash := tracking_clash(stream.algorithm, as_table(table, where)):
        raise ConfigError(f"{where}: {clash}")
    try:
        sketch = stream.new_sketch()
    except SketchError as error:
        raise ConfigError(f"{where}: {error}") from None
    if not sketch.streaming:
        raise ConfigError(
            f"{where}: {stream.algorithm} cannot sketch a stream: {sketch.why_not_streaming}"
        )
    if not _TOPIC.fullmatch(stream.topic):
        raise ConfigError(f"{where}.topic: {quoted(stream.topic)} is not a Kafka topic name")
    if stream.topic in map(config.topic, (*OWN_TOPICS, "control")):
        raise ConfigError(f"{where}.topic: {stream.topic} is one of the pipeline's own topics")
    if clash := _clash(stream, as_table(table, where)):
        raise ConfigError(f"{where}: {clash}")
    if stream.avro_schema is not None:
        try:
            AvroReader(stream.avro_schema, (), config.limits.nesting)
        except RecordError as error:
            raise ConfigError(f"{where}.avro_schema: {error}") from None
    if stream.columns:
        stream = msgspec.structs.replace(stream, dim=len(stream.columns))
    if stream.dim and stream.dim > config.limits.dim:
        raise ConfigError(f"{where}.dim: {stream.dim} is above limits.dim ({config.limits.dim})")
    return stream


def _clash(stream: StreamConfig, given: Mapping[str, Any]) -> str | None:
    """A setting that the others would leave without effect."""
    for kind, names in _ONLY_FOR.items():
        if kind != stream.kind and (name := next((n for n in names if n in given), None)):
            return f"{name} is for {kind}, and {stream.algorithm} sketches {stream.kind}"
    for name, needed in _NEEDS.items():
        if name in given and needed not in given:
            return f"{name} needs {needed}"
    if stream.kind == "items" and stream.format in ("float32", "float64", "npy"):
        return f"format {stream.format!r} is for rows, and {stream.algorithm} sketches items"
    if stream.has_fields and stream.format in ("float32", "float64", "npy", "text"):
        return f"format {stream.format!r} has no fields to choose from"
    if stream.avro_schema is not None and stream.format != "avro":
        return 'avro_schema needs format = "avro"'
    if stream.key_field and stream.key_format != "text":
        return "key_format is for the Kafka key, which key_field replaces"
    if stream.columns and stream.dim not in (None, len(stream.columns)):
        return f"dim is {stream.dim} and row_field lists {len(stream.columns)} fields"
    return None


def _check_name(name: str, what: str) -> None:
    if not _NAME.fullmatch(name):
        raise ConfigError(
            f"{what} must be up to 100 letters, digits, '.', '_' or '-', not {quoted(name)}"
        )
