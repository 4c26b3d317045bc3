"""The error that sketches raise, their limits, and the checks of settings."""

import reprlib
from numbers import Integral, Real

import numpy as np

# Squares of values this large can be summed MAX_COUNT * MAX_DIM times without overflow.
MAX_VALUE = 1e100
MAX_COUNT = 2**63 - 1
MAX_DIM = 2**20


class SketchError(ValueError):
    """Input, settings or bytes that a sketch refuses. The sketch is left as it was."""


def shown(value: object) -> str:
    """Quote a caller's value on one short line."""
    try:
        return " ".join(reprlib.repr(value).splitlines())
    except ValueError:  # Python refuses to print integers of thousands of digits.
        return "a huge number"


def whole_number(name: str, value: object, low: int, high: int = MAX_COUNT) -> int:
    if isinstance(value, int | Integral) and not isinstance(value, bool):
        number = int(value)
        if low <= number <= high:
            return number
    limits = f"of at least {low}" if high == MAX_COUNT else f"from {low} to {high:,}"
    raise SketchError(f"{name} must be a whole number {limits}, not {shown(value)}")


def share(name: str, value: object) -> float:
    if isinstance(value, Real) and not isinstance(value, bool) and value <= 1 and not value <= 0:
        return float(value)
    raise SketchError(f"{name} must be above 0 and at most 1, not {shown(value)}")


def seed_number(value: object) -> int | None:
    return None if value is None else whole_number("seed", value, 0, 2**64 - 1)


def flag(name: str, value: object) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise SketchError(f"{name} must be true or false, not {shown(value)}")
