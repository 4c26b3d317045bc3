"""Which sketches to run, at which sizes, and how."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from sketchpipe.operators import Sketch, algorithms, create
from sketchpipe.schemas.errors import ConfigError

MAX_ALGORITHMS = 30
MAX_SIZES = 30

_ALGORITHMS = {
    "rows": ("lean-fd", "fd", "alpha-fd", "isvd", "varopt", "random-projection", "hashing"),
    "items": ("space-saving", "misra-gries", "count-min"),
}
_SIZES = {"rows": (20, 50, 100), "items": (16, 64, 256, 1024)}
_OWN_FLAGS = ("size", "seed", "center", "standardize")


@dataclass(frozen=True)
class Contender:
    """An algorithm with its settings. A `block` of "size" follows the size."""

    algorithm: str
    settings: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str) -> "Contender":
        """Read text such as `alpha-fd:alpha=0.4:block=1`."""
        algorithm, *pairs = (part.strip() for part in text.split(":"))
        create(algorithm)  # Refuses an unknown name, and suggests the nearest.
        settings: dict[str, Any] = {}
        for pair in pairs:
            name, _, value = (part.strip() for part in pair.partition("="))
            if name in _OWN_FLAGS:
                raise ConfigError(f"{text!r}: give {name} as --{name}, for all the sketches")
            if name not in (known := cls(algorithm).options.difference(_OWN_FLAGS)):
                takes = " and ".join(sorted(known)) or "no setting here"
                raise ConfigError(f"{text!r}: {algorithm} takes {takes}, not {name!r}")
            settings[name] = value if (name, value) == ("block", "size") else _number(text, value)
        return cls(algorithm, settings)

    @property
    def label(self) -> str:
        return ":".join([self.algorithm, *(f"{k}={v}" for k, v in self.settings.items())])

    @property
    def options(self) -> frozenset[str]:
        return algorithms()[self.algorithm].options


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Empty `contenders` or `sizes` mean the defaults for the kind of data."""

    contenders: Sequence[Contender] = ()
    sizes: Sequence[int] = ()
    block: int | str | None = None
    center: bool = False
    rank: int = 10
    share: float = 0.01
    batch: int = 1024
    runs: int = 5
    seed: int = 0

    def __post_init__(self) -> None:
        if len(self.contenders) > MAX_ALGORITHMS or len(self.sizes) > MAX_SIZES:
            raise ConfigError(f"give at most {MAX_ALGORITHMS} algorithms and {MAX_SIZES} sizes")
        if self.kind:
            self.trials(self.kind)  # A bad setting is refused before any data is read.

    @property
    def kind(self) -> Literal["rows", "items"] | None:
        """What the chosen algorithms take, if any are chosen."""
        names = {algorithms()[each.algorithm].kind: each.algorithm for each in self.contenders}
        if len(names) > 1:
            raise ConfigError(f"{names['rows']} is for rows and {names['items']} for items")
        return next(iter(names), None)

    def trials(self, kind: str) -> list[tuple[str, list[Sketch]]]:
        """For each contender and size: its label, and an empty sketch for each run."""
        if self.kind not in (None, kind):
            raise ConfigError(
                f"{self.contenders[0].algorithm} is for {self.kind}, and the data is {kind}"
            )
        chosen = self.contenders
        if not chosen:
            usual = [Contender(name) for name in _ALGORITHMS[kind]]
            chosen = [each for each in usual if not self.center or "center" in each.options]
            chosen = chosen or usual
        if self.block is not None and not any("block" in each.options for each in chosen):
            raise ConfigError("--block applies to none of these algorithms")
        return [
            (label, self._sketches(contender, size))
            for label, contender in {each.label: each for each in chosen}.items()
            for size in sorted(set(self.sizes or _SIZES[kind]))
        ]

    def _sketches(self, contender: Contender, size: int) -> list[Sketch]:
        shared = {"block": self.block, "rank": self.rank}
        settings: dict[str, Any] = {k: v for k, v in shared.items() if k in contender.options}
        settings |= contender.settings
        if settings.get("block") == "size":
            settings["block"] = size
        if self.center:
            settings["center"] = True
        if "seed" not in contender.options:
            return [create(contender.algorithm, size, **settings)]
        seeds = range(self.seed, self.seed + self.runs)
        return [create(contender.algorithm, size, seed=seed, **settings) for seed in seeds]


def _number(text: str, value: str) -> float:
    try:
        return int(value) if value.isdecimal() else float(value)
    except ValueError:
        raise ConfigError(
            f"{text!r}: {value!r} is not a number; write it as in alpha-fd:alpha=0.4"
        ) from None
