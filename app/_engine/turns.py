"""Where each Kafka partition is fetched.

Streams that share a topic share its fetches. If they are at different offsets, as when one was
added and reads the topic from its beginning, they take turns, so that none waits for another.
"""

from collections.abc import Callable, Sequence

from sketchpipe.app._engine.partition import Partition
from sketchpipe.app._state.ports import Batch, Feed, Source

_TURN_S = 1.0


class _Turn:
    def __init__(self, epoch: int, lowest: int) -> None:
        self.epoch = epoch
        self.lowest = lowest
        """Streams whose offset is below this take no records in this turn."""
        self.until: float | None = None


class Turns:
    def __init__(self, feed: Feed, timer: Callable[[], float]) -> None:
        self._feed, self._timer = feed, timer
        self._turns: dict[Source, _Turn] = {}

    def is_current(self, batch: Batch) -> bool:
        """Whether it follows the latest seek."""
        return batch.source in self._turns and self._turns[batch.source].epoch == batch.epoch

    def takers(self, source: Source, readers: Sequence[Partition]) -> list[Partition]:
        return [each for each in readers if each.head.offset >= self._turns[source].lowest]

    def seek(self, source: Source, readers: Sequence[Partition], at_least: int = 0) -> None:
        """Begin a turn for the readers at or past `at_least`, or for all if there are none."""
        if not readers:
            self._turns.pop(source, None)
            self._feed.pause(source)
            return
        takers = [each for each in readers if each.head.offset >= at_least] or readers
        for each in takers:
            each.doubt_log()
        epoch = self._feed.seek(source, min(each.read_from for each in takers))
        self._turns[source] = _Turn(epoch, min(each.head.offset for each in takers))

    def pass_on(self, source: Source, readers: Sequence[Partition], moved: bool, end: int) -> None:
        """After a batch, begin the next turn if this one has had its time or has no more to do."""
        turn, now = self._turns[source], self._timer()
        read_to = min(each.head.offset for each in self.takers(source, readers))
        if moved and turn.until is None:
            turn.until = now + _TURN_S
        over = read_to >= end or (turn.until is not None and now >= turn.until)
        if over and any(each.head.offset != read_to for each in readers):
            self.seek(source, readers, read_to + 1)
