"""What every sketch is, and merging.

Two rules make every change all or nothing, and copies cheap:

1. An attribute's value is replaced, never changed in place, so copies may share arrays.
2. A change is made to a copy, the draft, which the sketch adopts only when all went well.

An algorithm names its settings in `options`, takes them as keyword arguments, and keeps each in
an attribute of the same name with a leading underscore.
"""

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from copy import deepcopy
from functools import cache
from typing import Any, ClassVar, Literal, Self, TypeVar

from sketchpipe.operators._shared import codec
from sketchpipe.operators._shared.checks import MAX_COUNT, SketchError, whole_number

_PACKAGE = "sketchpipe.operators"
# How much merge_all gathers before it takes a step.
_MERGE_BYTES = 8 * 2**20
# More than any sketch's settings, field names and single numbers take when saved.
ENVELOPE_BYTES = 512


class Sketch(ABC):
    """A fixed-size summary of a stream. Make one with `create` or `loads`."""

    algorithm: ClassVar[str]
    kind: ClassVar[Literal["rows", "items"]]
    options: ClassVar[frozenset[str]] = frozenset()
    """The settings that the algorithm takes besides `size`."""
    guarantee: ClassVar[Literal["certain", "probable", "none"]] = "certain"
    """How far `error_bound` can be relied on."""
    streaming: ClassVar[bool] = True
    """Whether the sketch has a fixed size and merges, as a stream's must."""
    why_not_streaming: ClassVar[str] = ""

    _free_settings: ClassVar[frozenset[str]] = frozenset()  # May differ in a merge.
    _default_size: ClassVar[int]
    _max_size: ClassVar[int]

    def __init__(self, size: int) -> None:
        self._size = whole_number("size", size, 1, self._max_size)
        self._count = 0
        self._total_weight = 0.0

    @property
    def size(self) -> int:
        """The most rows or counters that the sketch holds."""
        return self._size

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting, so that `create(algorithm, **settings)` makes an empty one like it."""
        return {name: getattr(self, held) for name, held in _attributes(frozenset(self.options))}

    @property
    def count(self) -> int:
        """How many rows or items were seen."""
        return self._count

    @property
    def total_weight(self) -> float:
        """The sum of the squared norms of the rows as given, or of the items' weights."""
        return self._total_weight

    @property
    @abstractmethod
    def error_bound(self) -> float | None:
        """The most that an answer is off by, in the units of `total_weight`; None if unknown."""

    @property
    def failure_probability(self) -> float | None:
        """The most that the chance of a wrong `error_bound` can be; None if there is no bound."""
        return None if self.guarantee == "none" else 0.0

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """An estimate of the memory held, Python's overhead included. Takes constant time."""

    @abstractmethod
    def max_bytes(self, dim: int) -> int:
        """The longest that `to_bytes()` can be: for rows of length `dim`, or for short items."""

    def spawn(self, salt: bytes) -> Self:
        """An empty sketch with the same settings, whose randomness `seed` and `salt` decide."""
        if not isinstance(salt, bytes | bytearray | memoryview):
            raise SketchError(f"a salt is bytes, not {type(salt).__name__}")
        twin = self._empty_twin()
        twin._salt(bytes(salt))
        return twin

    def merge(self, other: "Sketch") -> None:
        """Add all that `other` has seen. `other` is left unchanged."""
        self._check_mergeable(other)
        self._merge([other])

    def copy(self) -> Self:
        """An independent sketch in the same state."""
        twin = object.__new__(type(self))
        twin.__dict__ = self.__dict__.copy()
        return twin

    def to_bytes(self) -> bytes:
        """The whole state, for `loads`."""
        return codec.pack(
            {
                "algorithm": self.algorithm,
                "settings": self.settings,
                "count": self._count,
                "total_weight": self._total_weight,
                **self._dump(),
            }
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the bytes and names only `loads`, so private names are free to change."""
        if not type(self).__module__.startswith(_PACKAGE + "."):
            # A user's subclass, which `loads` would not give back.
            return object.__new__, (type(self),), self.__getstate__()
        added = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        added |= self._unsaved()
        # `loads` cannot be imported here, because its module imports every algorithm.
        return sys.modules[_PACKAGE].loads, (self.to_bytes(),), added or None

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__ = deepcopy(self.__dict__, memo)
        return twin

    def __repr__(self) -> str:
        settings = " ".join(f"{name}={value}" for name, value in self.settings.items())
        return f"<{self.algorithm} sketch of {self._count:,} {self.kind}, {settings}>"

    def _unsaved(self) -> dict[str, Any]:
        """Attributes that a pickle keeps and the bytes do not. Their names can never change."""
        return {}

    def _empty_twin(self) -> Self:
        return type(self)(**self.settings)

    def _salt(self, salt: bytes) -> None:  # noqa: B027
        """Give a new sketch randomness of its own, if it uses any."""

    def _promised_rank(self, size: int) -> float | None:
        """The c for which the algorithm guarantees an error of at most total_weight / c."""
        return None

    def _cannot_merge(self) -> SketchError:
        return SketchError(f"{self.algorithm} cannot merge: {self.why_not_streaming}")

    def _adopt(self, draft: Self) -> None:
        if draft._count > MAX_COUNT:
            raise SketchError(f"a sketch counts at most {MAX_COUNT:,} {self.kind}")
        self.__dict__ = draft.__dict__

    def _load(self, fields: codec.Fields) -> None:
        """Fill a new sketch from all the fields that follow its algorithm and settings."""
        self._count = fields.integer("count", 0, MAX_COUNT)
        self._restore(fields)
        fields.finish()

    def _check_mergeable(self, other: object) -> None:
        if not isinstance(other, Sketch):
            raise SketchError(f"only sketches merge, not {type(other).__name__}")
        if other.algorithm != self.algorithm:
            raise mismatch("algorithm", self.algorithm, other.algorithm)
        if not self.streaming:
            raise self._cannot_merge()
        ours, theirs = self.settings, other.settings
        if ours == theirs:
            return
        for name, value in ours.items():
            if theirs[name] != value and name not in self._free_settings:
                raise mismatch(name, value, theirs[name])

    def _merge(self, others: Sequence[Any]) -> None:
        others = [other for other in others if other._count]
        if not others:
            return
        draft = self.copy() if self._count else others.pop(0).copy()
        for name in self._free_settings:
            setattr(draft, "_" + name, getattr(self, "_" + name))
        if others:
            draft._absorb(others)
            draft._count += sum(other._count for other in others)
            draft._total_weight += sum(other._total_weight for other in others)
        self._adopt(draft)

    @abstractmethod
    def _absorb(self, others: Sequence[Self]) -> None:
        """Merge non-empty sketches into a draft. The caller then adds counts and total weights."""

    @abstractmethod
    def _dump(self) -> dict[str, object]:
        """The fields of the state, besides count and total weight."""

    @abstractmethod
    def _restore(self, fields: codec.Fields) -> None:
        """Take and check the total weight and what `_dump` wrote. The count is already set."""


S = TypeVar("S", bound=Sketch)


@cache
def _attributes(options: frozenset[str]) -> tuple[tuple[str, str], ...]:
    return tuple((name, "_" + name) for name in ("size", *sorted(options)))


def mismatch(name: str, ours: object, theirs: object) -> SketchError:
    return SketchError(f"cannot merge sketches of different {name}: {ours} and {theirs}")


def merge_all(sketches: Iterable[S]) -> S:
    """Merge one or more sketches into a new one, holding only a few megabytes of them at once.

    Many sketches go into each step, which is quicker and tighter than merging them one by one.
    """
    merged: S | None = None
    waiting: list[S] = []
    waiting_bytes = 0
    for sketch in sketches:
        if not isinstance(sketch, Sketch):
            raise SketchError(f"only sketches merge, not {type(sketch).__name__}")
        if merged is None:
            merged = sketch.copy()
            continue
        merged._check_mergeable(sketch)
        waiting.append(sketch.copy())  # A generator may go on to change what it yielded.
        waiting_bytes += sketch.nbytes
        if waiting_bytes >= _MERGE_BYTES:
            merged._merge(waiting)
            waiting, waiting_bytes = [], 0
    if merged is None:
        raise SketchError("there are no sketches to merge")
    merged._merge(waiting)
    return merged
