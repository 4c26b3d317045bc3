"""A stream's `where` table, as one condition for each field."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from sketchpipe.schemas._text import quoted, suggestion

Scalar = str | int | float | bool

_TESTS = ("min", "max", "not", "prefix", "exists")
_MAX_CONDITIONS = 64


class Condition(NamedTuple):
    path: str
    one_of: tuple[Scalar, ...] = ()
    none_of: tuple[Scalar, ...] = ()
    min: float | None = None
    max: float | None = None
    prefixes: tuple[str, ...] = ()
    exists: bool | None = None


def parse_where(where: Mapping[str, Any]) -> tuple[Condition, ...]:
    if len(where) > _MAX_CONDITIONS:
        raise ValueError(f"{len(where)} fields are more than the {_MAX_CONDITIONS} allowed")
    conditions = []
    for path in sorted(where):
        try:
            conditions.append(_condition(path, where[path]))
        except ValueError as error:
            raise ValueError(f"{quoted(path)}: {error}") from None
    return tuple(conditions)


def _condition(path: str, given: Any) -> Condition:
    if not isinstance(given, Mapping):
        return Condition(path, one_of=_scalars(given))
    if not given:
        raise ValueError(f"give a value, a list of values, or some of {', '.join(_TESTS)}")
    for name in given:
        if name not in _TESTS:
            raise ValueError(
                f"unknown test {quoted(str(name))}: {suggestion(str(name), _TESTS)} "
                f"(a path with dots needs quotes, as in {quoted(f'{path}.{name}')})"
            )
    low, high, exists = given.get("min"), given.get("max"), given.get("exists")
    for bound in (low, high):
        if bound is not None and (type(bound) not in (int, float) or bound != bound):
            raise ValueError("min and max take numbers")
    if low is not None and high is not None and low > high:
        raise ValueError("min is above max, so no record would count")
    if exists is not None and type(exists) is not bool:
        raise ValueError("exists takes true or false")
    if exists is False and len(given) > 1:
        raise ValueError("exists = false leaves nothing for another test")
    prefixes = _scalars(given["prefix"]) if "prefix" in given else ()
    if any(type(prefix) is not str for prefix in prefixes):
        raise ValueError("prefix takes text, or a list of texts")
    none_of = _scalars(given["not"]) if "not" in given else ()
    return Condition(path, (), none_of, low, high, tuple(map(str, prefixes)), exists)


def _scalars(given: Any) -> tuple[Scalar, ...]:
    """Sorted, so that reordering a list does not count as a changed setting."""
    values = given if isinstance(given, list | tuple) else [given]
    if not values:
        raise ValueError("the list is empty")
    for value in values:
        if type(value) not in (str, int, bool) and not (
            type(value) is float and math.isfinite(value)
        ):
            raise ValueError(f"{quoted(str(value))} is not text, a number, true or false")
    return tuple(sorted(values, key=repr))
