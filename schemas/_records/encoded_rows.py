"""A row that is held as one text or as bytes, as databases and embedding APIs write it."""

from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchpipe.schemas._records.scalars import MAX_NUMBER_LENGTH, as_number

_FLOAT32 = np.dtype("<f4")
_parse = msgspec.json.Decoder(list[float]).decode


def is_encoded(value: Any) -> bool:
    """Whether it could be a whole row, and not one of its numbers."""
    try:
        as_number(value)
    except ValueError:
        return type(value) in (str, bytes)
    return False


def decoded_row(value: Any) -> NDArray[Any]:
    """Of "[1,2]", PostgreSQL's "{1,2}", or float32 as bytes or base64. Raises ValueError."""
    if type(value) is str:
        if value.startswith("{") and value.endswith("}"):
            value = f"[{value[1:-1]}]"
        if value.startswith("["):
            return np.array(_parse(value), float)
        if len(value) <= MAX_NUMBER_LENGTH and not is_encoded(value):
            raise ValueError("it is one number")
        value = msgspec.convert(value, bytes)  # Four times as fast as binascii.
    if type(value) is not bytes or not value or len(value) % _FLOAT32.itemsize:
        raise ValueError("it is not a whole number of float32 values")
    return np.frombuffer(value, _FLOAT32)
