"""The core's Feed: where the engine wants each partition read, for the consumer to follow."""

from collections.abc import Mapping
from itertools import count
from typing import NamedTuple

from sketchpipe.app._kafka.log import commit_metadata
from sketchpipe.app._state.ports import Source
from sketchpipe.app._state.state import Progress


class Seek(NamedTuple):
    epoch: int
    offset: int


class FetchPositions:
    """It holds the wanted state and not a queue of commands, so nothing is lost in a rebalance.

    Threads share it without a lock: each access is one operation on a dict.
    """

    def __init__(self) -> None:
        self.seeks: dict[Source, Seek] = {}
        self.commits: dict[Source, tuple[int, str]] = {}
        self.unanswered: dict[Source, int] = {}
        """How many batches of each query partition wait. It is not fetched while any do."""
        self._epochs = count(1)

    def seek(self, source: Source, offset: int) -> int:
        seek = self.seeks[source] = Seek(next(self._epochs), offset)
        return seek.epoch

    def pause(self, source: Source) -> None:
        self.seeks.pop(source, None)

    def commit(self, source: Source, offset: int, progress: Mapping[str, Progress]) -> None:
        self.commits[source] = (offset, commit_metadata(progress))
