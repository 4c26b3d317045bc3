"""What the reader is given: Kafka records, and the schema registry."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol


class Record(Protocol):
    @property
    def offset(self) -> int: ...
    @property
    def timestamp(self) -> int | None: ...
    @property
    def key(self) -> bytes | None: ...
    @property
    def value(self) -> bytes | None: ...
    @property
    def headers(self) -> Sequence[tuple[str, bytes | None]]: ...


@dataclass
class Undecoded:
    """Records that are still in Kafka's record batches. A reader may do without their objects."""

    batches: list[Any]
    """The bytes of each: checked, uncompressed and in format 2."""
    records: int
    """How many they have."""
    decoded: Callable[[], list[Record]]
    tables: dict[bool, Any] = field(default_factory=dict)
    """Kept for the other streams of the topic, by whether they were made for binary values."""


Run = list[Record] | Undecoded


def decoded(run: Run) -> list[Record]:
    return run.decoded() if isinstance(run, Undecoded) else run


# A registry's number for a schema, or its GUID.
SchemaId = int | str


class Schema(NamedTuple):
    kind: str
    """AVRO, JSON or PROTOBUF."""
    text: str
    references: Sequence[str] = ()
    """The schemas that it uses, each before its users."""
    reference_names: Sequence[str] = ()
    """What it calls them. Protobuf's imports need that."""


class PendingError(Exception):
    """The registry has not yet said what a schema is."""

    def __init__(self, schema_id: SchemaId) -> None:
        self.schema_id = schema_id
        self.offset = 0
        """The offset of the record that needs the schema."""


class Schemas(Protocol):
    """The schema registry. Calls return at once, or nearly, and never raise UnavailableError."""

    def find(self, schema_id: SchemaId) -> Schema | None:
        """None if the registry says that there is none. Raises PendingError."""

    def ready(self, schema_id: SchemaId) -> bool:
        """Whether `find` has an answer. A lookup is retried for as long as this is called."""

    def obstacle(self, schema_id: SchemaId) -> str | None:
        """Why the answer is overdue, if it is."""

    def protobuf_message(self, descriptor_file: str, name: str) -> Any:
        """The descriptor of a stream's `protobuf_message`. Raises ConfigError."""
