"""A row that is held as one text or as bytes, as databases and embedding APIs write it."""

import math
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchpipe.schemas._records.scalars import MAX_NUMBER_LENGTH, as_number

_FLOAT32 = np.dtype("<f4")
_MIN_PLAUSIBLE, _MAX_PLAUSIBLE = 1e-20, 1e15
_parse = msgspec.json.Decoder(list[float]).decode


def is_encoded(value: Any) -> bool:
    """Whether the value could be a whole encoded row, and not a single number."""
    try:
        as_number(value)
    except ValueError:
        return type(value) in (str, bytes)
    return False


def _short_row(text: str) -> NDArray[Any]:
    if not is_encoded(text):
        raise ValueError("it is one number")
    row = decoded_row(msgspec.convert(text, bytes))
    # Any 16 letters are valid base64, and so is an id in hex. Read as floats they give extreme
    # values, and one such row would dominate a sketch for ever.
    sizes = map(abs, row.tolist())
    if not text.endswith("=") and any(
        0 < n < _MIN_PLAUSIBLE or _MAX_PLAUSIBLE < n < math.inf for n in sizes
    ):
        raise ValueError("it is more likely a word")
    return row


def decoded_row(value: Any) -> NDArray[Any]:
    """Read "[1,2]", PostgreSQL's "{1,2}", or float32 as bytes or base64. Raises ValueError."""
    if type(value) is str:
        if value.startswith("{") and value.endswith("}"):
            value = f"[{value[1:-1]}]"
        if value.startswith("["):
            return np.array(_parse(value), float)
        if len(value) <= MAX_NUMBER_LENGTH:
            return _short_row(value)
        value = msgspec.convert(value, bytes)  # Four times as fast as binascii.
    if type(value) is not bytes or not value or len(value) % _FLOAT32.itemsize:
        raise ValueError("it is not a whole number of float32 values")
    return np.frombuffer(value, _FLOAT32)
