"""The algorithms by name. Listing a class here is all that a new sketch needs."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from functools import lru_cache
from types import MappingProxyType
from typing import Any

from sketchpipe.operators._base.sizing import least_size
from sketchpipe.operators._base.sketch import Sketch
from sketchpipe.operators._directions.alpha_fd import AlphaFD
from sketchpipe.operators._directions.cfd import CompensativeFD
from sketchpipe.operators._directions.covariance import Covariance
from sketchpipe.operators._directions.fd import FD
from sketchpipe.operators._directions.isvd import IncrementalSVD
from sketchpipe.operators._directions.lean_fd import LeanFD
from sketchpipe.operators._directions.robust_fd import RobustFD
from sketchpipe.operators._directions.sparse_fd import SparseFD
from sketchpipe.operators._directions.ssd import SpaceSavingDirections
from sketchpipe.operators._items.count_min import CountMin
from sketchpipe.operators._items.misra_gries import MisraGries
from sketchpipe.operators._items.space_saving import SpaceSaving
from sketchpipe.operators._projections.fast_jlt import FastJLT
from sketchpipe.operators._projections.hashing import Hashing
from sketchpipe.operators._projections.osnap import Osnap
from sketchpipe.operators._projections.random_projection import RandomProjection
from sketchpipe.operators._sampling.deterministic_leverage import DeterministicLeverage
from sketchpipe.operators._sampling.leverage_sampling import LeverageSampling
from sketchpipe.operators._sampling.norm_sampling import NormSampling
from sketchpipe.operators._sampling.priority_sampling import PrioritySampling
from sketchpipe.operators._sampling.varopt import VarOpt
from sketchpipe.operators._shared import codec
from sketchpipe.operators._shared.checks import SketchError, shown
from sketchpipe.operators.tracking import Protocol, coordinator_for

_CLASSES: tuple[type[Sketch], ...] = (
    LeanFD,
    FD,
    AlphaFD,
    IncrementalSVD,
    CompensativeFD,
    SpaceSavingDirections,
    RobustFD,
    SparseFD,
    Covariance,
    NormSampling,
    PrioritySampling,
    VarOpt,
    LeverageSampling,
    DeterministicLeverage,
    RandomProjection,
    FastJLT,
    Hashing,
    Osnap,
    SpaceSaving,
    MisraGries,
    CountMin,
)
_BY_NAME = MappingProxyType({cls.algorithm: cls for cls in _CLASSES})
# The types that can be in a key of the cache of empty sketches. Others mean damaged bytes.
_PLAIN = frozenset({str, int, float, bool, type(None)})


def algorithms() -> Mapping[str, type[Sketch]]:
    """Every algorithm's class, by name."""
    return _BY_NAME


def create(
    algorithm: str,
    size: int | None = None,
    *,
    epsilon: float | None = None,
    rank: int | None = None,
    **settings: Any,
) -> Sketch:
    """An empty sketch. `size` defaults to 32 rows, or to 1,024 counters for items.

    `epsilon`, with or without `rank`, may take the place of `size`: see `size_for`. For the
    leverage samplers, `rank` is a setting of its own.
    """
    if epsilon is not None:
        if size is not None:
            raise SketchError("give size or epsilon, not both: epsilon decides the size")
        size = size_for(algorithm, epsilon, rank, **settings)
    elif rank is not None:
        if "rank" not in _class_of(algorithm).options:
            raise SketchError(f"rank needs epsilon: together they decide the size of {algorithm}")
        settings["rank"] = rank
    return _build(algorithm, size, settings)


def size_for(algorithm: str, epsilon: float, rank: int | None = None, **settings: Any) -> int:
    """The least size at which the algorithm's theorem promises an error of epsilon · total_weight.

    With a `rank` k, the promise is an error of epsilon · ‖A − A_k‖²_F, and that projecting on the
    sketch's top k directions loses at most 1 + epsilon times as much as on the best k.
    """
    if settings.get("size") is not None:
        raise SketchError("give size or epsilon, not both: epsilon decides the size")
    return least_size(_build(algorithm, None, settings), epsilon, rank)


def loads(data: bytes | bytearray | memoryview) -> Sketch:
    """The sketch that `to_bytes` wrote. Any other bytes raise `SketchError`."""
    fields = codec.unpack(data)
    algorithm = fields.take("algorithm", str)
    settings = fields.take("settings", dict)
    if algorithm.startswith("tracked-"):
        sketch = _check_complete(
            _coordinator(algorithm.removeprefix("tracked-"), settings), settings
        )
    elif _PLAIN.issuperset(map(type, settings.values())) and _PLAIN.issuperset(map(type, settings)):
        sketch = _empty(algorithm, **settings).copy()
    else:
        sketch = _check_complete(_build(algorithm, settings.get("size"), settings), settings)
    sketch._load(fields)
    return sketch


@lru_cache(maxsize=64, typed=True)
def _empty(algorithm: str, /, **settings: Any) -> Sketch:
    """Cached, because a query loads thousands of sketches with the same settings."""
    return _check_complete(_build(algorithm, settings.get("size"), settings), settings)


def _check_complete(sketch: Sketch, settings: Mapping[str, Any]) -> Sketch:
    if sketch.settings != settings:
        raise codec.damaged("a setting is missing")
    return sketch


def _coordinator(kind: Any, settings: Mapping[str, Any]) -> Sketch:
    given: list[Any] = [settings.get(name) for name in ("protocol", "epsilon", "sites")]
    return coordinator_for(Protocol(kind, *given))


def _class_of(algorithm: str) -> type[Sketch]:
    cls = _BY_NAME.get(algorithm) if isinstance(algorithm, str) else None
    if cls is None:
        raise SketchError(f"unknown algorithm {shown(algorithm)}; {_hint(algorithm, _BY_NAME)}")
    return cls


def _build(algorithm: str, size: int | None, settings: Mapping[str, Any]) -> Sketch:
    cls = _class_of(algorithm)
    options = {name: value for name, value in settings.items() if name != "size"}
    for name in options:
        if name not in cls.options:
            raise _refused_setting(cls, name)
    return cls(cls._default_size if size is None else size, **options)


def _refused_setting(cls: type[Sketch], name: str) -> SketchError:
    accepted_by = ", ".join(other.algorithm for other in _CLASSES if name in other.options)
    if accepted_by:
        return SketchError(f"{name} does not apply to {cls.algorithm}, only to {accepted_by}")
    hint = _hint(name, ["size", *sorted(cls.options)])
    return SketchError(f"unknown setting {shown(name)} for {cls.algorithm}; {hint}")


def _hint(name: object, known: Iterable[str]) -> str:
    nearest = get_close_matches(name[:64].lower(), known, n=1) if isinstance(name, str) else []
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known)}"
