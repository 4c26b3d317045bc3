"""What a client can ask. How a question travels is left to `Client`."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from sketchpipe.app.client import _checks
from sketchpipe.app.client._checks import Moment, Rows, Text, moment_text
from sketchpipe.operators import Scores, Sketch, Subspace, as_text, loads
from sketchpipe.schemas._answers import DRIFT_RANK, SCORE_RANK, subspace_of
from sketchpipe.schemas.config import Limits
from sketchpipe.schemas.errors import QueryError
from sketchpipe.schemas.queries import ANSWER_TIMEOUT_S

Via = Literal["http", "kafka"]
_ALL_COMPONENTS = 1_000_000


class Questions(ABC):
    def streams(
        self, *, via: Via = "http", timeout: float = ANSWER_TIMEOUT_S
    ) -> list[dict[str, Any]]:
        """Each stream's settings, counts and lag."""
        return list(self._ask(via, timeout, op="streams")["streams"])

    def keys(
        self,
        stream: str,
        prefix: str | None = None,
        *,
        via: Via = "http",
        timeout: float = ANSWER_TIMEOUT_S,
    ) -> Iterator[str]:
        """The stream's keys, fetched a page at a time."""
        cursor = None
        while True:
            page = self._ask(via, timeout, op="keys", stream=stream, prefix=prefix, cursor=cursor)
            yield from page["keys"]
            if (cursor := page.get("cursor")) is None:
                return

    def busiest_keys(
        self,
        stream: str,
        prefix: str | None = None,
        *,
        since: Moment | None = None,
        until: Moment | None = None,
        limit: int = 10,
        via: Via = "http",
        timeout: float = ANSWER_TIMEOUT_S,
    ) -> dict[str, int]:
        """The keys with the most rows or items, and how many, busiest first."""
        chosen = {"prefix": prefix, "since": moment_text(since), "until": moment_text(until)}
        page = self._ask(
            via, timeout, op="keys", stream=stream, order="count", limit=limit, **chosen
        )
        return dict(zip(page["keys"], page["counts"], strict=True))

    def summary(
        self,
        stream: str,
        key: Text | None = None,
        *,
        keys: Iterable[Text] = (),
        prefix: str | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        top: int = 10,
        items: Iterable[Text] = (),
        share: float | None = None,
        mode: Literal["no-false-negatives", "no-false-positives"] = "no-false-negatives",
        samples: bool = False,
        via: Via = "http",
        timeout: float = ANSWER_TIMEOUT_S,
    ) -> dict[str, Any]:
        """Merge the keys that `key`, `keys` or `prefix` choose, or all, and summarize them.

        `since` and `until` choose windows. `items` are looked up, `share` asks for the heavy
        hitters above it, and `samples` for a sampling sketch's rows.
        """
        selection = _selection(stream, key, keys, prefix, since, until)
        extras = {"items": _texts(items), "share": share, "mode": mode, "samples": samples}
        return dict(self._ask(via, timeout, top=top, **selection, **extras))

    def sketch(
        self,
        stream: str,
        key: Text | None = None,
        *,
        keys: Iterable[Text] = (),
        prefix: str | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        via: Via = "http",
        timeout: float = ANSWER_TIMEOUT_S,
    ) -> Sketch:
        """The merged sketch itself, chosen as for `summary`."""
        selection = _selection(stream, key, keys, prefix, since, until)
        return loads(self._ask(via, timeout, op="sketch", **selection))

    def drift(
        self,
        stream: str,
        key: Text | None = None,
        *,
        keys: Iterable[Text] = (),
        prefix: str | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        baseline_key: Text | None = None,
        baseline_keys: Iterable[Text] = (),
        baseline_prefix: str | None = None,
        baseline_since: Moment | None = None,
        baseline_until: Moment | None = None,
        rank: int = DRIFT_RANK,
        top: int = 10,
        via: Via = "http",
        timeout: float = ANSWER_TIMEOUT_S,
    ) -> dict[str, Any]:
        """How the chosen keys and windows differ from a baseline.

        The baseline takes the keys or the range that it is not given from the current side. With
        neither of its own, it is the range of equal length just before `since`.
        """
        if baseline_prefix == "":
            raise QueryError("baseline_prefix must not be empty")
        current = _selection(stream, key, keys, prefix, since, until)
        given = _selection(
            stream, baseline_key, baseline_keys, baseline_prefix, baseline_since, baseline_until
        )
        baseline = {f"baseline_{name}": value for name, value in given.items() if name != "stream"}
        return dict(self._ask(via, timeout, op="drift", rank=rank, top=top, **current, **baseline))

    def timeline(
        self,
        stream: str,
        key: Text | None = None,
        *,
        keys: Iterable[Text] = (),
        prefix: str | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        points: int = 60,
        via: Via = "http",
        timeout: float = ANSWER_TIMEOUT_S,
    ) -> dict[str, Any]:
        """The range in at most `points` periods, each compared with the one before it."""
        selection = _selection(stream, key, keys, prefix, since, until)
        return dict(self._ask(via, timeout, op="timeline", points=points, **selection))

    def changes(
        self,
        stream: str,
        prefix: str | None = None,
        *,
        since: Moment | None = None,
        limit: int = 100,
        via: Via = "http",
        timeout: float = ANSWER_TIMEOUT_S,
    ) -> dict[str, Any]:
        """The keys of a stream with a monitor, most changed first.

        `since` leaves out keys that were last judged before it, and ranks a key whose alert has
        resolved after it by that alert.
        """
        chosen = {"stream": stream, "prefix": prefix, "since": moment_text(since)}
        return dict(self._ask(via, timeout, op="changes", limit=limit, **chosen))

    def alerts(
        self,
        stream: str,
        key: Text | None = None,
        *,
        keys: Iterable[Text] = (),
        limit: int = 100,
        via: Via = "http",
        timeout: float = ANSWER_TIMEOUT_S,
    ) -> dict[str, Any]:
        """What the stream's monitor last fired and resolved, newest first."""
        chosen = _selection(stream, key, keys, None, None, None)
        return dict(self._ask(via, timeout, op="alerts", limit=limit, **chosen))

    def anomalies(
        self,
        stream: str,
        key: Text | None = None,
        *,
        keys: Iterable[Text] = (),
        prefix: str | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        limit: int = 100,
        via: Via = "http",
        timeout: float = ANSWER_TIMEOUT_S,
    ) -> dict[str, Any]:
        """The rows that the stream last reported, newest first, with the columns to blame."""
        chosen = _selection(stream, key, keys, prefix, since, until)
        return dict(self._ask(via, timeout, op="anomalies", limit=limit, **chosen))

    def score(
        self,
        stream: str,
        rows: Rows,
        key: Text | None = None,
        *,
        keys: Iterable[Text] = (),
        prefix: str | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        rank: int = SCORE_RANK,
        via: Via = "http",
        timeout: float = ANSWER_TIMEOUT_S,
    ) -> Scores:
        """How unusual each row is, against the top `rank` components of the chosen keys.

        The components are fetched once and the rows stay here, so there may be any number.
        """
        selection = _selection(stream, key, keys, prefix, since, until)
        subspace, matrix = self._basis(rows, self._ask(via, timeout, top=rank, **selection))
        return subspace.score(matrix)

    def transform(
        self,
        stream: str,
        rows: Rows,
        key: Text | None = None,
        *,
        keys: Iterable[Text] = (),
        prefix: str | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        rank: int | None = None,
        via: Via = "http",
        timeout: float = ANSWER_TIMEOUT_S,
    ) -> NDArray[np.float64]:
        """Each row's coordinates along the top `rank` components, or along all."""
        selection = _selection(stream, key, keys, prefix, since, until)
        top = _ALL_COMPONENTS if rank is None else rank
        subspace, matrix = self._basis(rows, self._ask(via, timeout, top=top, **selection))
        return subspace.transform(matrix)

    def _basis(self, rows: Rows, summary: dict[str, Any]) -> tuple[Subspace, Any]:
        subspace = subspace_of(summary)
        # The pipeline has taken rows of this dimension, whatever our own settings allow.
        limits = Limits(dim=subspace.dim)
        return subspace, _checks.check_rows(rows, subspace.dim, limits, summary.get("columns"))

    @abstractmethod
    def _ask(self, via: str, timeout: float, **fields: Any) -> Any:
        """The answer to the query with these fields."""


def _selection(
    stream: str,
    key: Text | None,
    keys: Iterable[Text],
    prefix: str | None,
    since: Moment | None,
    until: Moment | None,
) -> dict[str, Any]:
    listed = [keys] if isinstance(keys, str | bytes) else list(keys)
    return {
        "stream": stream,
        # The worker files an empty key under "default". In a URL, it would choose every key.
        "keys": [
            _checks.key_text(k) or "default" for k in (listed if key is None else [key, *listed])
        ],
        "prefix": prefix,
        "since": moment_text(since),
        "until": moment_text(until),
    }


def _texts(items: Iterable[Text]) -> list[str]:
    return list(map(as_text, [items] if isinstance(items, str | bytes) else items))
