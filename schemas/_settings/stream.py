"""The settings of one stream, and the rules among them."""

import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from sketchpipe.operators import Sketch, SketchError, algorithms, create
from sketchpipe.operators.tracking import Protocol, coordinator_for
from sketchpipe.schemas._avro import AvroReader
from sketchpipe.schemas._settings import periods, stored
from sketchpipe.schemas._settings.conditions import Condition, parse_where
from sketchpipe.schemas._settings.monitor import MonitorConfig, parse_monitor
from sketchpipe.schemas._settings.paths import lists_of, shared_lists
from sketchpipe.schemas._settings.tables import Count, Seconds, as_table, convert
from sketchpipe.schemas._settings.tracking import tracking_clash
from sketchpipe.schemas._text import check_time_format, quoted, suggestion
from sketchpipe.schemas.errors import ConfigError, RecordError

if TYPE_CHECKING:
    from sketchpipe.schemas.config import Config

_Path = Annotated[str, Meta(min_length=1, max_length=1024)]
_Paths = _Path | Annotated[tuple[_Path, ...], Meta(min_length=1)]
_Fill = float | Literal["mean"]
Format = Literal[
    "json", "msgpack", "float32", "float64", "npy", "text", "avro", "json-schema", "protobuf"
]
SCHEMA_FORMATS = ("avro", "json-schema", "protobuf")

_TOPIC = re.compile(r"[A-Za-z0-9._-]{1,249}")
_ALWAYS_OURS = ("snapshots", "checkpoints", "queries", "replies", "dead-letters", "anomalies")
# Without a monitor, a stream may be called alerts, or read a topic of that name.
OWN_TOPICS = (*_ALWAYS_OURS, "alerts")
_SKETCH_SETTINGS = ("size", "alpha", "center", "block", "depth", "seed", "epsilon", "rank")
_FIELD_SETTINGS = (
    "key_field",
    "time_field",
    "row_field",
    "item_field",
    "weight_field",
    "where",
    "fill",
)
_MAX_FILL = 1e100
_ONLY_FOR = {
    "rows": ("dim", "row_field", "anomaly_threshold", "anomaly_quantile"),
    "items": ("item_field", "weight_field"),
}
_NEEDS = {
    **dict.fromkeys(("retention", "max_future", "time_field", "coarsen", "monitor"), ("window",)),
    "time_format": ("time_field",),
    "protobuf_descriptor": ("protobuf_message",),
    "protobuf_message": ("protobuf_descriptor",),
    **dict.fromkeys(
        ("anomaly_score", "anomaly_rank", "anomaly_warmup"),
        ("anomaly_threshold", "anomaly_quantile"),
    ),
}


class StreamConfig(Struct, frozen=True, kw_only=True):
    """A topic, how to read its records, and which sketch to keep for each key."""

    name: str
    topic: str
    algorithm: str = "lean-fd"
    size: Count | None = None
    alpha: float | None = None
    center: bool | None = None
    standardize: bool | None = None
    block: Count | None = None
    depth: Count | None = None
    seed: Annotated[int, Meta(ge=0)] | None = None
    epsilon: float | None = None
    rank: Count | None = None
    protocol: str | None = None
    sites: Count | None = None
    dim: Count | None = None
    format: Format = "json"
    avro_schema: str | None = None
    protobuf_descriptor: _Path | None = None
    protobuf_message: _Path | None = None
    key_format: Literal["text", "registry", "json", "int32", "int64", "uuid"] = "text"
    partitions: Count | None = None
    on_data_loss: Literal["stop", "skip"] = "stop"
    start: str = "earliest"
    window: Seconds | None = None
    coarsen: dict[str, str | float] | None = None
    retention: Seconds | None = None
    max_future: Seconds = 3600.0
    where: dict[_Path, Any] | None = None
    key_field: _Paths | None = None
    time_field: _Path | None = None
    time_format: _Path | None = None
    row_field: _Paths | None = None
    item_field: _Paths | None = None
    weight_field: _Path | None = None
    fill: _Fill | dict[_Path, _Fill] | None = None
    anomaly_threshold: Annotated[float, Meta(gt=0)] | None = None
    anomaly_quantile: Annotated[float, Meta(ge=0.5, lt=1)] | None = None
    anomaly_score: Literal["distance", "leverage", "ratio"] = "distance"
    anomaly_rank: Count | None = None
    anomaly_warmup: Count = 100
    monitor: MonitorConfig | None = None

    @property
    def window_ms(self) -> int | None:
        return None if self.window is None else round(self.window * 1000)

    @property
    def coarsen_ms(self) -> tuple[tuple[int, int], ...]:
        """The age at which windows grow and their new length, for each step, by rising age."""
        if not self.coarsen or not self.window_ms:
            return ()
        return periods.coarsen_ms(self.coarsen, self.window_ms)

    def start_ms(self, now_ms: int) -> int | Literal["earliest", "latest"]:
        """Where a partition with no checkpoint is first read."""
        return periods.start_ms(self.start, now_ms)

    @property
    def scored(self) -> bool:
        """Whether rows are scored as they arrive."""
        return self.anomaly_threshold is not None or self.anomaly_quantile is not None

    @property
    def has_fields(self) -> bool:
        return any(getattr(self, name) not in (None, {}) for name in _FIELD_SETTINGS)

    @property
    def conditions(self) -> tuple[Condition, ...]:
        return parse_where(self.where or {})

    @property
    def key_paths(self) -> tuple[str, ...]:
        return _listed(self.key_field)

    @property
    def item_paths(self) -> tuple[str, ...]:
        return _listed(self.item_field or (self.weight_field and "item"))

    @property
    def value_paths(self) -> tuple[str, ...]:
        return (*self.item_paths, *_listed(self.weight_field), *_listed(self.row_field))

    @property
    def paths(self) -> tuple[str, ...]:
        """The paths of all the fields that the stream reads."""
        return (*self.key_paths, *_listed(self.time_field), *self.value_paths, *(self.where or ()))

    @property
    def framed(self) -> bool:
        """Whether values carry the id of a schema in the registry."""
        return self.format in SCHEMA_FORMATS and not (self.avro_schema or self.protobuf_descriptor)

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
        # False is left out, since not every sketch takes this setting.
        given["standardize"] = self.standardize or None
        return create(self.algorithm, **{k: v for k, v in given.items() if v is not None})

    def state_settings(self) -> dict[str, Any]:
        """The settings that stored state depends on, and that every checkpoint holds."""
        return stored.state_settings(self)

    def recorded_settings(self) -> dict[str, Any]:
        """What a new checkpoint holds: `state_settings`, and the fields that the stream reads."""
        return stored.recorded_settings(self)

    def changed_settings(self, recorded: Mapping[str, Any]) -> list[str]:
        """The differences from a checkpoint's settings that rule out going on from it."""
        return stored.changed_settings(self, recorded)

    def changed_fields(self, recorded: Mapping[str, Any]) -> str | None:
        """A warning about fields that differ from a checkpoint's, which is allowed."""
        if not (changes := stored.changed_fields(self, recorded)):
            return None
        return f"stream {self.name} goes on over state of other fields: {'; '.join(changes)}"


def _listed(paths: str | tuple[str, ...] | None) -> tuple[str, ...]:
    return (paths,) if isinstance(paths, str) else paths or ()


def _check_fill(stream: StreamConfig) -> None:
    if (fill := stream.fill) is None:
        return
    if stream.kind == "items" and not stream.weight_field:
        raise ValueError("it is for the numbers of a row, or for weight_field")
    names = stream.columns or _listed(stream.weight_field)
    for name in fill if isinstance(fill, dict) else ():
        if name not in names:
            hint = suggestion(name, names) if names else 'give one number for all, or "mean"'
            raise ValueError(f"{quoted(name)} is not a listed column or the weight: {hint}")
    for value in fill.values() if isinstance(fill, dict) else [fill]:
        if stream.kind == "items" and (isinstance(value, str) or value < 0):
            raise ValueError("a weight takes a number that is not negative")
        if not isinstance(value, str) and not abs(value) <= _MAX_FILL:
            raise ValueError(f"{value} is not a number up to {_MAX_FILL:g}")


_PARSED: dict[str, Callable[[StreamConfig], object]] = {
    "start": lambda stream: stream.start_ms(0),
    "coarsen": lambda stream: stream.coarsen_ms,
    "where": lambda stream: stream.conditions,
    "time_format": lambda stream: check_time_format(stream.time_format),
    "fill": _check_fill,
}


def parse_stream(name: str, table: object, config: "Config") -> StreamConfig:
    where = f"streams.{name}"
    defaults = {"topic": config.topic(name)}
    given = dict(as_table(table, where))
    if given.get("standardize") is True:
        defaults["algorithm"] = "covariance"
    elif name == "items":
        defaults["algorithm"] = "space-saving"
    if "start" in given:
        given["start"] = periods.start_text(given["start"])
    stream = convert(
        {**defaults, **given, "name": name, "monitor": None}, StreamConfig, f"{where}."
    )
    if clash := tracking_clash(stream.algorithm, given):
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
    if stream.topic in map(config.topic, (*_ALWAYS_OURS, "control")):
        raise ConfigError(f"{where}.topic: {stream.topic} is one of the pipeline's own topics")
    if clash := _clash(stream, given):
        raise ConfigError(f"{where}: {clash}")
    for setting, parse in _PARSED.items():
        try:
            parse(stream)
        except ValueError as error:
            raise ConfigError(f"{where}.{setting}: {error}") from None
    if stream.avro_schema is not None:
        try:
            AvroReader(stream.avro_schema, (), config.limits.nesting)
        except RecordError as error:
            raise ConfigError(f"{where}.avro_schema: {error}") from None
    if "monitor" in given:
        monitor = parse_monitor(
            given["monitor"], f"{where}.monitor", stream.window or 0, stream.kind
        )
        stream = msgspec.structs.replace(stream, monitor=monitor)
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
        if name in given and not any(other in given for other in needed):
            return f"{name} needs {' or '.join(needed)}"
    if "anomaly_threshold" in given and "anomaly_quantile" in given:
        return "give anomaly_threshold or anomaly_quantile, not both"
    if stream.kind == "items" and stream.format in ("float32", "float64", "npy"):
        return f"format {stream.format!r} is for rows, and {stream.algorithm} sketches items"
    if stream.has_fields and stream.format in ("float32", "float64", "npy", "text"):
        return f"format {stream.format!r} has no fields to choose from"
    if stream.avro_schema is not None and stream.format != "avro":
        return 'avro_schema needs format = "avro"'
    if stream.protobuf_descriptor and stream.format != "protobuf":
        return 'protobuf_descriptor needs format = "protobuf"'
    if path := next(filter(lists_of, (*stream.key_paths, *_listed(stream.time_field))), None):
        return (
            f"a record has one key and one time, so {quoted(path)} cannot step into every "
            "element: choose one by its position, as in lines.0.shop"
        )
    try:
        shared_lists(stream.value_paths)
    except ValueError as error:
        return str(error)
    if stream.key_field and stream.key_format != "text":
        return "key_format is for the Kafka key, which key_field replaces"
    if stream.columns and stream.dim not in (None, len(stream.columns)):
        return f"dim is {stream.dim} and row_field lists {len(stream.columns)} fields"
    return None
