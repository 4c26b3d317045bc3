"""Avro's logical types. One that is unknown or misplaced is read as its plain type."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import partial
from typing import Any
from uuid import UUID

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_PER_SECOND = {"timestamp-millis": 10**3, "timestamp-micros": 10**6, "timestamp-nanos": 10**9}
# That is 154 digits. The limit is there because converting takes quadratic time.
_MAX_DECIMAL_BYTES = 64


def converter(schema: dict[str, Any]) -> Callable[[Any], Any] | None:
    """The conversion for the schema's logical type. It may raise ValueError or ArithmeticError."""
    name, kind = str(schema.get("logicalType")).removeprefix("local-"), schema["type"]
    if name in _PER_SECOND and kind == "long":
        per_second = _PER_SECOND[name]
        return lambda ticks: _EPOCH + timedelta(microseconds=ticks * 10**6 // per_second)
    if name == "date" and kind == "int":
        return lambda days: _EPOCH.date() + timedelta(days)
    if name == "uuid" and kind == "fixed":
        return lambda raw: str(UUID(bytes=raw))
    if name == "decimal" and kind in ("bytes", "fixed"):
        scale = schema.get("scale", 0)
        return partial(decimal_of, scale) if type(scale) is int and abs(scale) <= 1000 else None
    return None


def decimal_of(scale: int, raw: bytes) -> int | Decimal:
    if len(raw) > _MAX_DECIMAL_BYTES:
        raise ValueError
    unscaled = int.from_bytes(raw, "big", signed=True)
    # Databases export integer ids as decimals of scale 0, and an integer can be a key or an
    # item.
    return unscaled if scale == 0 and abs(unscaled) < 2**63 else Decimal(f"{unscaled}e{-scale}")
