"""The algorithms by name. Listing a class here is all that a new sketch needs."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from types import MappingProxyType
from typing import Any

from . import _codec
from ._alpha_fd import AlphaFD
from ._checks import MAX_COUNT, SketchError, shown
from ._fd import FD
from ._isvd import IncrementalSVD
from ._lean_fd import LeanFD
from ._misra_gries import MisraGries
from ._sketch import Sketch
from ._space_saving import SpaceSaving

_CLASSES: tuple[type[Sketch], ...] = (
    LeanFD,
    FD,
    AlphaFD,
    IncrementalSVD,
    SpaceSaving,
    MisraGries,
)
_BY_NAME = MappingProxyType({cls.algorithm: cls for cls in _CLASSES})


def algorithms() -> Mapping[str, type[Sketch]]:
    """Every algorithm's class, by name."""
    return _BY_NAME


def create(algorithm: str, size: int | None = None, **settings: Any) -> Sketch:
    """An empty sketch. `size` defaults to 32 rows, or to 1,024 counters for items."""
    return _build(algorithm, size, settings)


def loads(data: bytes | bytearray | memoryview) -> Sketch:
    """The sketch that `to_bytes` wrote. Any other bytes raise `SketchError`."""
    fields = _codec.unpack(data)
    algorithm = fields.take("algorithm", str)
    settings = fields.take("settings", dict)
    sketch = _build(algorithm, settings.get("size"), settings)
    if sketch.settings != settings:
        raise _codec.damaged("a setting is missing")
    sketch._count = fields.integer("count", 0, MAX_COUNT)
    sketch._restore(fields)
    fields.finish()
    return sketch


def _build(algorithm: str, size: int | None, settings: Mapping[str, Any]) -> Sketch:
    cls = _BY_NAME.get(algorithm) if isinstance(algorithm, str) else None
    if cls is None:
        raise SketchError(f"unknown algorithm {shown(algorithm)}; {_hint(algorithm, _BY_NAME)}")
    options = {name: value for name, value in settings.items() if name != "size"}
    for name in options:
        if name not in cls.options:
            raise _refused_setting(cls, name)
    return cls(cls._default_size if size is None else size, **options)


def _refused_setting(cls: type[Sketch], name: str) -> SketchError:
    takers = ", ".join(other.algorithm for other in _CLASSES if name in other.options)
    if takers:
        return SketchError(f"{name} does not apply to {cls.algorithm}, only to {takers}")
    hint = _hint(name, ["size", *sorted(cls.options)])
    return SketchError(f"unknown setting {shown(name)} for {cls.algorithm}; {hint}")


def _hint(name: object, known: Iterable[str]) -> str:
    nearest = get_close_matches(name[:64].lower(), known, n=1) if isinstance(name, str) else []
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known)}"
