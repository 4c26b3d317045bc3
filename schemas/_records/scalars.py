"""One value of a document as a key, an item or a number, however it is spelled."""

import math
from binascii import a2b_base64
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from typing import Any
from uuid import UUID

from sketchpipe.operators import as_text
from sketchpipe.schemas._avro import decimal_of
from sketchpipe.schemas._text import quoted

MAX_NUMBER_LENGTH = 100
# Up to here JavaScript, too, prints a whole number without an exponent.
_MAX_PLAIN = 1e21
_TYPE_NAMES = {type(None): "null", dict: "an object", list: "a list"}


def label(value: Any) -> str:
    """The text of a key or an item. 5 and 5.0 give the same text. Raises ValueError."""
    kind = type(value)
    if kind is str:
        return str(value)
    if kind is int or kind is bytes:
        return as_text(value)
    if kind is bool:
        return "true" if value else "false"
    if kind is Decimal and value == value.to_integral_value():
        return str(int(value))
    if kind in (float, Decimal) and math.isfinite(number := float(value)):
        return str(int(number)) if number.is_integer() and abs(number) < _MAX_PLAIN else str(number)
    if kind is UUID:
        return str(value)
    if isinstance(value, date):
        return value.isoformat()
    what = _TYPE_NAMES.get(kind) or (value if kind is float else kind.__name__)
    raise ValueError(f"expected text, a number, true or false, not {what}")


def escaped(part: str) -> str:
    return part.replace("%", "%25").replace("/", "%2F")


def joined(parts: Sequence[str]) -> str:
    """Join several fields into one key or item. Different parts never give the same text."""
    return parts[0] if len(parts) == 1 else "/".join([*map(escaped, parts[:-1]), parts[-1]])


def as_number(value: Any, scale: int | None = None) -> float:
    """NaN for null and for empty text. Raises ValueError.

    With the `scale` of a Kafka Connect decimal, text is the base64 of its digits.
    """
    kind = type(value)
    try:
        if kind is float or kind is int or kind is Decimal:
            return float(value)
        if value is None or value == "":
            return math.nan
        if kind is dict and value.keys() == {"scale", "value"}:  # Debezium's variable scale.
            return _decimal(value["value"], value["scale"])
        if kind is str and scale is not None:
            return _decimal(value, scale)
        # float() would read 1_0 as ten.
        if kind is str and len(value) <= MAX_NUMBER_LENGTH and value.isascii() and "_" not in value:
            return float(value)
    except OverflowError:
        return math.inf
    except (ValueError, TypeError):
        pass
    shown = _TYPE_NAMES.get(kind) or (quoted(value) if kind is str else None)
    raise ValueError(shown or (label(value) if kind is bool else kind.__name__))


def is_number(value: Any) -> bool:
    try:
        return not math.isnan(as_number(value))
    except ValueError:
        return False


def _decimal(digits: Any, scale: Any) -> float:
    raw = a2b_base64(digits, strict_mode=True) if type(digits) is str else digits
    if type(raw) is not bytes or type(scale) is not int or abs(scale) > 1000:
        raise ValueError
    return float(decimal_of(scale, raw))
