"""Plain words for a setting that msgspec refuses, in place of its "Expected `int | null`"."""

from collections.abc import Iterable, Mapping
from datetime import date, time
from typing import Any

from msgspec import inspect

_Number = inspect.IntType | inspect.FloatType
_WITH_UNITS = {"seconds": ', or a duration such as "5s"', "bytes": ', or a size such as "8MB"'}


def mismatch(value: object, wanted: Any, unit: str = "") -> str:
    """Such as "must be true or false, not text in quotes". `unit` is that of a number.

    A value is repeated only if it is a number where one is wanted. Any other may be a secret.
    """
    info = inspect.type_info(wanted)
    if isinstance(value, int | float) and any(isinstance(each, _Number) for each in _choices(info)):
        given = "so large a number" if abs(value) > 1e30 else str(value).lower()
        # It may have been written in another unit, such as "5d".
        given += " seconds" if unit == "seconds" and not isinstance(value, bool) else ""
    else:
        given = _given(value, _longest_text(info))
    return f"must be {_wanted(info, unit)}{_WITH_UNITS.get(unit, '')}, not {given}"


def expectation(wanted: Any) -> str:
    """Such as "a whole number from 1 to 1,000"."""
    info = inspect.type_info(wanted)
    longest = _longest_text(info)
    return f"text of at most {longest:,} characters" if longest else _wanted(info)


def _choices(info: inspect.Type) -> tuple[inspect.Type, ...]:
    return info.types if isinstance(info, inspect.UnionType) else (info,)


def _longest_text(info: inspect.Type) -> int | None:
    limits = [each.max_length for each in _choices(info) if isinstance(each, inspect.StrType)]
    return min(filter(None, limits), default=None)


def _wanted(info: inspect.Type, unit: str = "") -> str:
    match info:
        case inspect.UnionType():
            choices = [each for each in info.types if not isinstance(each, inspect.NoneType)]
            return " or ".join(_wanted(each, unit) for each in choices)
        case inspect.IntType() | inspect.FloatType():
            noun = "a whole number" if isinstance(info, inspect.IntType) else "a number"
            return noun + (f" of {unit}" if unit else "") + _range(info)
        case inspect.BoolType():
            return "true or false"
        case inspect.StrType():
            return "text in quotes"
        case inspect.LiteralType():
            return " or ".join(f'"{each}"' for each in info.values)
        case inspect.VarTupleType():
            most = f", with at most {info.max_length:,} entries" if info.max_length else ""
            return f"a list of {_wanted(info.item_type)}{most}"
        case inspect.DictType() if not isinstance(info.value_type, inspect.AnyType):
            return f"a table in which each value is {_wanted(info.value_type)}"
    return "a table"


def _range(info: _Number) -> str:
    if info.ge is not None and info.le is not None:
        return f" from {info.ge:,.16g} to {info.le:,.16g}"
    limits = {"at least": info.ge, "above": info.gt, "at most": info.le, "below": info.lt}
    parts = [f"{words} {limit:,.16g}" for words, limit in limits.items() if limit is not None]
    return f" that is {' and '.join(parts)}" if parts else ""


def _given(value: object, longest: int | None) -> str:
    match value:
        case bool():
            return str(value).lower()
        case int() | float():
            return "a number"
        case str() if not value:
            return "empty text"
        case str() if longest and len(value) > longest:
            return f"text of over {longest:,} characters"
        case str():
            return "text in quotes"
        case date() | time():
            return "a date or time"
        case list() | tuple():
            return _holding("list", value, longest)
        case Mapping() if "" in value:
            return "a table with an empty name"
        case Mapping():
            return _holding("table", value.values(), longest)
    return f"a Python {type(value).__name__}"


def _holding(noun: str, values: Iterable[object], longest: int | None) -> str:
    """Names what is inside, one level deep, since the fault may lie there."""
    inner: dict[type, str] = {list: "a list", tuple: "a list", dict: "a table"}
    kinds = dict.fromkeys(inner.get(type(each)) or _given(each, longest) for each in values)
    return f"a {noun} with {' and '.join(kinds)}" if kinds else f"an empty {noun}"
