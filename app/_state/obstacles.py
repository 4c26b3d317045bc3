"""What can keep a partition's records from being counted."""

from enum import StrEnum, auto
from typing import NamedTuple

from sketchpipe.schemas.errors import UnavailableError


class Cause(StrEnum):
    """These are the values of a metric's label, so they are public."""

    OUTAGE = auto()
    NO_LEADER = auto()
    NOT_AUTHORIZED = auto()
    NO_TOPIC = auto()
    NOT_READ = auto()
    NO_WORKER = auto()
    OPEN_TRANSACTION = auto()
    CANNOT_WRITE = auto()
    BAD_BATCH = auto()
    SCHEMA_REGISTRY = auto()
    NEEDS_OPERATOR = auto()
    DAMAGED_SHARD = auto()
    FAILURE = auto()


class Obstacle(NamedTuple):
    cause: Cause
    message: str
    """The same for as long as the obstacle lasts, so that it is logged once."""

    @property
    def stops(self) -> bool:
        """Whether the partition stands still, and not just some of its records."""
        return self.cause not in (Cause.OPEN_TRANSACTION, Cause.DAMAGED_SHARD)


class BlockedError(UnavailableError):
    """Kafka answers, but does not serve one topic or partition. The others can go on."""

    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(message)
        self.obstacle = Obstacle(cause, message)

    def __reduce__(self) -> tuple[type["BlockedError"], Obstacle]:
        return BlockedError, self.obstacle
