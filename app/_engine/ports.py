"""The engine's dependencies, which are passed in so that tests can simulate them."""

from collections.abc import Callable
from dataclasses import dataclass

from sketchpipe.app._intake.records import Schemas
from sketchpipe.app._state.ports import Feed, Log, Notices, Store
from sketchpipe.app._state.state import Head, PartitionId


@dataclass(frozen=True)
class Ports:
    store: Store
    log: Log
    feed: Feed
    notices: Notices
    clock: Callable[[], float]
    """Epoch seconds, for versions and for what answers say of their age."""
    timer: Callable[[], float]
    """Seconds that never go back, for intervals."""
    on_checkpoint: Callable[[Head, Head, PartitionId], None] = lambda before, after, where: None
    on_round: Callable[[float], None] = lambda seconds: None
    schemas: Schemas | None = None
