"""What a run will send, checked against what the stream takes."""

from collections.abc import Mapping
from dataclasses import dataclass

from sketchpipe.schemas.errors import ConfigError

MAX_DIM = 4096
MAX_KEYS = 250_000
MAX_BATCH = 100_000
MAX_MESSAGE_VALUES = 2**20

ROW_FORMATS = ("json", "msgpack", "float32", "float64", "npy", "text")
_ITEM_FORMATS = ("json", "msgpack", "text")
_BATCH_FORMATS = ("json", "msgpack", "npy")
_FORMATS_WITHOUT_FIELDS = ("float32", "float64", "npy", "text")


def check_reads_bare_values(stream: str, fields: Mapping[str, str | list[str]], form: str) -> None:
    """Refuse a stream that would dead-letter every record, for lack of the fields that it reads."""
    if form in _FORMATS_WITHOUT_FIELDS:
        return
    for setting, paths in fields.items():
        # A path of positions, such as "0", can be found in a bare list.
        if any(map(str.isalpha, "".join(paths))):
            raise ConfigError(
                f"stream {stream} has {setting}, and a load test's records have no such field: "
                "use --shape, or a stream that reads no fields"
            )


@dataclass(frozen=True, kw_only=True)
class Plan:
    stream: str
    kind: str
    prefix: str
    format: str
    dim: int | None
    """None for items."""
    keys: int
    skew: float
    batch: int
    rate: float | None
    """Rows or items a second; None is flat out."""
    duration_seconds: float
    seed: int
    shape: str | None = None
    """One of SHAPES, or None for bare rows or items."""

    def __post_init__(self) -> None:
        if self.shape and (self.batch > 1 or self.format != "json"):
            raise ConfigError("--shape sends one JSON object a record: drop --batch and --format")
        if self.format not in ROW_FORMATS:
            raise ConfigError(
                f"stream {self.stream} takes {self.format}, which a load test cannot write: "
                "give --format json"
            )
        if self.kind == "items" and self.format not in _ITEM_FORMATS:
            raise ConfigError(f"--format {self.format} is for rows, and {self.stream} holds items")
        if self.batch > 1 and self.format not in _BATCH_FORMATS:
            raise ConfigError(f"--format {self.format} cannot hold a batch: use json or msgpack")
        if self.dim and self.dim > MAX_DIM:
            raise ConfigError(f"a load test takes up to {MAX_DIM:,} columns, not {self.dim:,}")
        if self.batch * (self.dim or 1) > MAX_MESSAGE_VALUES:
            raise ConfigError(
                f"a record of a load test holds up to {MAX_MESSAGE_VALUES:,} numbers: "
                f"lower --batch to {MAX_MESSAGE_VALUES // (self.dim or 1):,}"
            )

    @property
    def digits(self) -> int:
        """Keys are numbered to one width, so that a run of them shares a prefix."""
        return len(str(self.keys - 1))

    def key(self, number: int) -> str:
        return f"{self.prefix}{number:0{self.digits}}"
