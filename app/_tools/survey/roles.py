"""What a field seems to hold, by its name and its sampled values."""

import re
from datetime import date
from decimal import Decimal
from typing import Any, Literal

from sketchpipe.app._intake.doubts import is_likely_time, likely_time_format, looks_like_floats
from sketchpipe.schemas._records import as_number, decoded_row, is_number

USUAL = 0.9
KEY_WORDS = {"tenant", "customer", "account", "org", "model", "device", "sensor", "service", "host"}
KEY_WORDS |= {"shop", "store", "merchant"}

_TIME_WORDS = {"time", "timestamp", "ts", "at", "date", "day", "created", "updated", "epoch"}
_ID_WORDS = {"id", "uuid", "offset", "seq", "port", "status", "code", "version"}
_ID_WORDS |= {"lsn", "index", "zip", "phone", "sequence", "partition", "sku"}
_FIRST_LONG_TIME = 10**11
_MIN_ENCODED_DIM = 8

Role = Literal["time", "id", "number", "text", "texts", "vector"]


def role_of(path: str, values: list[Any]) -> Role | None:
    """`values` has no nulls."""
    kinds, named = set(map(type, values)), words(path)
    if kinds == {list}:
        inner = {type(entry) for value in values for entry in value}
        if inner == {str}:
            return "texts"
        is_numeric = inner and inner <= {int, float, Decimal}
        return "vector" if is_numeric and _is_regular(list(map(len, values))) else None
    if _are_times(values, bool(named & _TIME_WORDS)):
        return "time"
    if kinds <= {int, str} and named & _ID_WORDS:
        return "id"
    if all(map(_is_measurement, values)):
        is_name = kinds <= {int, str} and _split(path)[-1:] in [[word] for word in KEY_WORDS]
        return "id" if is_name else "number"
    if kinds <= {str, bytes} and _is_regular(dims := list(map(dim_of, values))) and all(dims):
        return "vector"
    return "text" if kinds <= {int, str} else None


def time_format_of(values: list[Any]) -> str | None:
    """The `time_format` that these values need, if they would be misread without one."""
    needs_none = type(values[0]) is str and len(values[0]) <= 8 and is_likely_time(values[0])
    return None if needs_none else likely_time_format(values)


def dim_of(value: Any) -> int:
    """A vector's dimension, or 0. An id in hex or base64 decodes too, but to absurd floats."""
    if type(value) is list:
        return len(value)
    try:
        row = decoded_row(value)
    except ValueError:
        return 0
    is_text = row.dtype.itemsize == 8
    return len(row) if is_text or (len(row) >= _MIN_ENCODED_DIM and looks_like_floats(row)) else 0


def words(path: str) -> set[str]:
    """The words in the field's own name and in its parent's."""
    return set(_split(".".join(path.split(".")[-2:])))


def _split(path: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", path)]


def _is_regular(lengths: list[int]) -> bool:
    return lengths.count(lengths[len(lengths) // 2]) >= USUAL * len(lengths)


def _is_measurement(value: Any) -> bool:
    # A leading zero marks a code.
    return is_number(value) and not (type(value) is str and re.match(r"0\d|\+", value))


def _are_times(values: list[Any], named_so: bool) -> bool:
    if named_so and likely_time_format(values):
        return True
    # Whatever its name, a number that is this century in milliseconds or finer is a time.
    return all(
        (named_so or isinstance(v, date) or not is_number(v) or as_number(v) >= _FIRST_LONG_TIME)
        and is_likely_time(v)
        for v in values
    )
