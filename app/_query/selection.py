"""Finding the shards of a query, and merging them.

If windows are coarsened while a query reads them, it may miss records. Then it begins again, and
asks the workers to pause their coarsening until it is done.
"""

import contextlib
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, groupby
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

from sketchpipe.app._query.choice import Choice, Part, Selection, Views, unreadable
from sketchpipe.app._query.merging import merge_many, open_many
from sketchpipe.app._state.state import PartitionId, Window
from sketchpipe.app._state.stored import Opened, Stamp, open_total, sketch_dim
from sketchpipe.app._store import layout
from sketchpipe.app._store.bulk import covering_totals, read_many, read_totals
from sketchpipe.app._store.catalog import Catalog, MovedError, Obstacles
from sketchpipe.app._store.checkpoints import RedisStore
from sketchpipe.operators import Sketch, SketchError
from sketchpipe.schemas._answers import TimeRange
from sketchpipe.schemas._text import iso_time, quoted
from sketchpipe.schemas.config import Limits, StreamConfig
from sketchpipe.schemas.errors import ConflictError, NotFoundError, QueryError, UnavailableError

_T = TypeVar("_T")
_COARSENING_PAUSE_S = 1.5
_NO_STAMP = Stamp(0, 0, 0)


class Selector:
    """For one query. It calls `pause` between its steps, which may wait, or raise to end it."""

    def __init__(
        self,
        store: RedisStore,
        limits: Limits,
        obstacles: Obstacles = dict,
        pause: Callable[[], None] = lambda: None,
    ) -> None:
        self.catalog = Catalog(store, obstacles)
        self._pause = pause
        self._store = store
        self._limits = limits
        self._since = math.inf
        """The start of the earliest window that this attempt has asked for."""
        self._disturbed_in: str | None = None
        """The stream whose coarsening made the query begin again."""
        self._ask_at = 0.0
        """When next to ask the workers to pause that coarsening."""

    def consistently(self, stream: StreamConfig, answer: Callable[[Views], _T]) -> _T:
        """The views are read before the shards, so an answer is at least as fresh as it says."""
        while True:
            self.pause()
            views, self._since = Views.of(stream, self.catalog.views(stream.name)), math.inf
            try:
                result = answer(views)
            except MovedError:
                pass
            except NotFoundError:
                if not self._disturbed(views):
                    raise
            else:
                if not self._disturbed(views):
                    return result
            self._disturbed_in = stream.name

    def pause(self) -> None:
        self._pause()
        if self._disturbed_in and time.monotonic() >= self._ask_at:
            self._ask_at = time.monotonic() + _COARSENING_PAUSE_S / 3
            with contextlib.suppress(UnavailableError):  # A full Redis can still be read.
                self._store.pause_coarsening(self._disturbed_in, _COARSENING_PAUSE_S)

    def starts(self, views: Views, span: TimeRange) -> tuple[int, int | None]:
        since, until = views.starts(span)
        self._since = min(self._since, since)
        return since, until

    def _disturbed(self, views: Views) -> bool:
        """Whether coarsening may have merged some of the query's windows since `views` was read."""
        if not views.coarsened:
            return False
        before = {view.id: view.head.merges for view in views.partitions if view.head}
        return any(
            view.head.merges != before.get(view.id, 0) and self._since < level.reach_ms
            for view in self.catalog.views(views.stream.name)
            if view.head
            for level in view.head.levels
        )

    def choose(self, views: Views, selection: Selection) -> Choice:
        self._check_count(len(selection.keys))
        since, until = self.starts(views, selection.span)
        choice = Choice(views, selection, {}, {}, set())
        if selection.is_all or selection.prefix == "":
            for view in views.partitions:
                windows = self._store.windows(view.id, since, until)
                choice.whole.update({(view.id, window.start): window for window in windows})
        if not selection.is_all:
            for partition, page in self._find(views, selection):
                self.pause()
                for start, names in layout.by_window(page).items():
                    if start is None or (start >= since and (until is None or start < until)):
                        choice.named.setdefault((partition, start), set()).update(names)
                        choice.keys.update(layout.key_parts(names, start))
                self._check_count(len(choice.keys))
            if choice.whole:  # The empty prefix has matched every key.
                choice.named.clear()
        if not (choice.named or choice.whole):
            raise choice.nothing()
        return choice

    def read(self, choice: Choice) -> Sketch:
        shards = self._of_one_dimension(self._open(choice))
        if (first := next(shards, None)) is None:
            raise choice.nothing()
        number = first.name.partition
        head = next(v.head for v in choice.views.partitions if v.id.number == number and v.head)
        try:
            return merge_many(chain([first], shards), first.dim, head.new_sketch)
        except SketchError as error:
            name = choice.views.stream.name
            raise ConflictError(f"the shards of {name} do not merge: {error}") from None

    def coverage(self, choice: Choice) -> dict[str, Any]:
        """What an answer really covers: whole windows, from the first with data to the last."""
        covered: dict[str, Any] = {"keys": self._count_keys(choice), "shards": choice.shards}
        if windows := choice.windows:
            covered["windows"] = len(windows)
            covered["since"] = iso_time(windows[0])
            covered["until"] = iso_time(choice.views.grid.end(windows[-1]))
        return covered

    def _find(
        self, views: Views, selection: Selection
    ) -> Iterator[tuple[PartitionId, list[bytes]]]:
        keys = layout.key_fields(selection.keys)
        for view in views.partitions:
            pages = self.catalog.names_of(view.id, keys, bool(views.stream.window))
            if selection.prefix:
                pages = chain(pages, self.catalog.names_under(view.id, selection.prefix))
            for names in pages:
                yield view.id, names

    def _count_keys(self, choice: Choice) -> int:
        if not choice.whole:
            return len(choice.keys)
        hashes = []
        for partition, windows in _by_partition(choice.whole).items():
            self.pause()
            hashes += self.catalog.key_hashes(partition, windows)
        joined = np.concatenate(hashes)
        joined.sort()
        return int(np.count_nonzero(joined[1:] != joined[:-1])) + bool(len(joined))

    def _open(self, choice: Choice) -> Iterator[Opened]:
        named: dict[PartitionId, dict[int | None, set[bytes]]] = defaultdict(dict)
        for (partition, start), names in sorted(choice.named.items()):
            named[partition][start] = names
        whole = _by_partition(choice.whole)
        for view in choice.views.partitions:
            if view.head is None and (view.id in named or view.id in whole):
                raise unreadable(view)
            yield from self._open_named(view.id, named[view.id])
            for has_total, windows in groupby(whole[view.id], attrgetter("has_total")):
                read = self._open_totals if has_total else self._open_windows
                yield from read(view.id, list(windows))

    def _open_named(
        self, partition: PartitionId, named: dict[int | None, set[bytes]]
    ) -> Iterator[Opened]:
        """Where all of a window's keys are wanted, its total is read in their place."""
        several = [(start, names) for start, names in named.items() if len(names) > 1]
        left = dict(named)
        for start, sealed in covering_totals(self._store, partition, several):
            self.pause()
            if total := _as_shard(partition, start, sealed):
                del left[start]
                yield total
        yield from self._open_shards(partition, [*chain.from_iterable(map(sorted, left.values()))])

    def _open_shards(self, partition: PartitionId, names: list[bytes]) -> Iterator[Opened]:
        for batch in read_many(self._store, partition, names):
            found = [(name, stored) for name, stored in batch if stored is not None]
            if len(found) < len(batch):
                self._store.head(partition)  # Raises unless they were removed on purpose.
            for shard in open_many(partition, found):
                self.pause()
                yield shard

    def _open_totals(self, partition: PartitionId, windows: list[Window]) -> Iterator[Opened]:
        totals = read_totals(self._store, partition, [window.start for window in windows])
        for window, sealed in zip(windows, totals, strict=True):
            self.pause()
            if total := _as_shard(partition, window.start, sealed):
                yield total
            else:
                yield from self._open_windows(partition, [window])

    def _open_windows(self, partition: PartitionId, windows: list[Window]) -> Iterator[Opened]:
        self._check_count(max(window.shards for window in windows))
        for names in self._names(partition, windows[0].start, windows[-1].start):
            yield from self._open_shards(partition, names)

    def _names(
        self, partition: PartitionId, first: int | None, last: int | None
    ) -> Iterator[list[bytes]]:
        if first is None or last is None:
            return self.catalog.names_under(partition, "")
        return self.catalog.names_in(partition, first, last + 1)

    def _of_one_dimension(self, shards: Iterable[Opened]) -> Iterator[Opened]:
        first: Opened | None = None
        for shard in shards:
            first = first or shard
            if shard.dim != first.dim:
                raise ConflictError(
                    f"keys of different dimensions cannot be merged: {self._key_in(first)} has "
                    f"{first.dim} and {self._key_in(shard)} has {shard.dim}. Choose keys of one "
                    "dimension"
                )
            yield shard

    def _key_in(self, shard: Opened) -> str:
        """A total has no key of its own, so one of its window's is named."""
        stream, key, number, start = shard.name
        if not key and (names := next(self._names(PartitionId(stream, number), start, start))):
            key = layout.shard_id(names[0])[0]
        return quoted(key)

    def _check_count(self, keys: int) -> None:
        if keys > self._limits.query_keys:
            raise QueryError(
                f"the query covers more keys than limits.query_keys ({self._limits.query_keys})"
            )


def _as_shard(partition: PartitionId, start: int | None, total: bytes | None) -> Opened | None:
    if (sketch := open_total(total)) is None:
        return None
    name = partition.name(("", start))
    return Opened(name, _NO_STAMP, sketch_dim(sketch), sketch.count, sketch, [], 0)


def _by_partition(whole: dict[Part, Window]) -> dict[PartitionId, list[Window]]:
    found: dict[PartitionId, list[Window]] = defaultdict(list)
    for part in sorted(whole):
        found[part[0]].append(whole[part])
    return found
