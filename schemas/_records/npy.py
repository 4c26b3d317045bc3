"""Reading `.npy` bytes without pickles, and without trusting the declared shape."""

import io
import math
import warnings
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from sketchpipe.schemas.errors import RecordError

_MAX_HEADER_BYTES = 1024


def read_npy(value: bytes) -> NDArray[Any]:
    """A read-only matrix over `value`."""
    if not value.startswith(npy_format.MAGIC_PREFIX) or len(value) < 12:
        raise RecordError("not an .npy array")
    length_end = 10 if value[6] == 1 else 12
    data_start = length_end + int.from_bytes(value[8:length_end], "little")
    if data_start > _MAX_HEADER_BYTES:
        raise RecordError(f"the .npy header is longer than {_MAX_HEADER_BYTES} bytes")
    shape, fortran, dtype = _header(value[:data_start])
    if math.prod(shape) * dtype.itemsize != len(value) - data_start:
        raise RecordError(
            f"the .npy header declares shape {shape} of {dtype}, "
            f"but {len(value) - data_start} bytes follow"
        )
    array = np.frombuffer(value, dtype, offset=data_start)
    return np.atleast_2d(array.reshape(shape, order="F" if fortran else "C"))


@lru_cache(maxsize=256)
def _header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    stream = io.BytesIO(header)
    try:
        with warnings.catch_warnings(action="ignore"):
            if npy_format.read_magic(stream) == (1, 0):
                shape, fortran, dtype = npy_format.read_array_header_1_0(stream)
            else:
                shape, fortran, dtype = npy_format.read_array_header_2_0(stream)
    except Exception:  # NumPy parses it as Python source, which fails in many ways.
        raise RecordError("the .npy header is damaged") from None
    if dtype.kind not in "fiub" or dtype.itemsize > 8:
        raise RecordError(f"an .npy record must hold plain numbers, not {str(dtype)[:60]}")
    if len(shape) not in (1, 2) or any(type(n) is not int or n < 1 for n in shape):
        raise RecordError(f"an .npy record must be a row or a matrix, not shape {shape}")
    return shape, fortran, dtype
