"""Checking a whole input before any of it is sent. No I/O."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, ValuesView
from datetime import datetime, timedelta
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sketchpipe.app.client._frames import as_frame, frame_matrix, series_items
from sketchpipe.operators import SketchError, as_text
from sketchpipe.operators._shared import row_input
from sketchpipe.operators._shared.row_input import is_pandas
from sketchpipe.schemas._records import MAX_MAGNITUDE
from sketchpipe.schemas._text import iso_time, quoted
from sketchpipe.schemas.config import Limits
from sketchpipe.schemas.errors import RecordError

Rows: TypeAlias = Any
"""One row or a matrix: lists, a NumPy array, a SciPy sparse matrix or a pandas frame."""
Text = str | int | bytes
"""A key or an item, as callers may give it."""
Weights = ArrayLike | Iterable[float]
Moment = str | float | datetime | timedelta
"""ISO 8601, epoch seconds, a datetime with a time zone; or a time ago, such as "15m"."""

YEAR_10000_S = 253_402_300_800


def key_text(key: Text) -> str:
    try:
        return as_text(key)
    except SketchError as error:
        raise RecordError(f"bad key: {error}") from None


def check_key(key: Text | None, limits: Limits) -> bytes | None:
    if key is None:
        return None
    text = key_text(key)
    _check_length(text, "key", limits.key_length)
    return text.encode()


def check_timestamp(timestamp: float | datetime | None) -> int:
    """In epoch milliseconds. To the producer, 0 means now."""
    if timestamp is None:
        return 0
    if isinstance(timestamp, datetime):
        if timestamp.utcoffset() is None:
            raise RecordError("a timestamp given as a datetime needs a time zone")
        timestamp = timestamp.timestamp()
    if not isinstance(timestamp, Real) or not 0.001 <= timestamp < YEAR_10000_S:
        raise RecordError(
            "a timestamp must be a datetime or seconds (not milliseconds) after the start of "
            f"1970, not {timestamp!r:.40}"
        )
    return round(float(timestamp) * 1000)


def moment_text(moment: Moment | None) -> str | None:
    if moment is None or isinstance(moment, str):
        return moment
    if isinstance(moment, timedelta):
        return f"{moment.total_seconds():.3f}s"
    return iso_time(0 if moment == 0 else check_timestamp(moment))


def check_rows(
    rows: Rows, dim: int | None, limits: Limits, columns: Sequence[str] | None = None
) -> Any:
    """One row or a matrix, as an array, or as a CSR array if sparse. An array is not copied."""
    names = None
    if (frame := as_frame(rows)) is not None:
        rows, names = frame_matrix(frame, columns)
    if hasattr(rows, "tocsr"):
        return _check_sparse(rows, dim, limits)
    matrix = _numbers(rows, "rows")
    if matrix.ndim not in (1, 2):
        raise RecordError(f"rows must be one row or a matrix, not of shape {matrix.shape}")
    if not len(matrix):
        return np.empty((0, 1))
    matrix = np.atleast_2d(matrix)
    _check_dim(matrix.shape[1], dim, limits)
    if (place := _first_outside(matrix, -MAX_MAGNITUDE)) is not None:
        row, column = divmod(place, matrix.shape[1])
        raise RecordError(
            f"row {row}, column {quoted(names[column]) if names else column} is "
            f"{matrix[row, column]}: numbers must be finite and at most 1e100 in magnitude"
        )
    return matrix


def _check_sparse(rows: Any, dim: int | None, limits: Limits) -> Any:
    try:
        given = row_input.Rows(rows)
        if not given.count:
            return np.empty((0, 1))
        _check_dim(given.dim, dim, limits)
        return given.csr()
    except SketchError as error:
        raise RecordError(str(error)) from None


def _check_dim(found: int, dim: int | None, limits: Limits) -> None:
    if dim and found != dim:
        raise RecordError(f"the rows have dimension {found}, and the stream's dim is {dim}")
    if not 1 <= found <= limits.dim:
        raise RecordError(f"the rows have dimension {found}: limits.dim allows 1 to {limits.dim}")


def check_items(items: Text | Iterable[Text], limits: Limits) -> list[str]:
    """One item or many, as a list of text."""
    if isinstance(items, Mapping):
        raise RecordError("items is a mapping: pass its keys as items and its values as weights")
    if is_pandas(items, "DataFrame"):
        raise RecordError("items is a frame: pass one of its columns, or item_column")
    if is_pandas(items, "Series"):
        items = series_items(items)
    given: Any = items.tolist() if isinstance(items, np.ndarray) else items
    if isinstance(given, str | bytes | bytearray | memoryview) or not isinstance(given, Iterable):
        given = [given]
    texts = list(given)
    if not _is_plain_text(texts):
        try:
            texts = list(map(as_text, texts))
        except SketchError as error:
            raise RecordError(f"bad item: {error}") from None
    _check_length(max(texts, key=len, default=""), "item", limits.item_length)
    return texts


def check_weights(weights: Weights | None, count: int) -> NDArray[np.float64] | None:
    if weights is None:
        return None
    if isinstance(weights, Iterator | ValuesView):
        weights = list(weights)
    values = np.atleast_1d(_numbers(weights, "weights"))
    if values.shape != (count,):
        raise RecordError(f"{count} items need {count} weights, not shape {values.shape}")
    if count and (place := _first_outside(values, 0)) is not None:
        raise RecordError(f"weight {place} is {values[place]}: weights must be from 0 to 1e100")
    return values.astype(np.float64, copy=False)


def _numbers(values: Any, what: str) -> NDArray[Any]:
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise RecordError(f"{what} have masked values: fill or drop them")
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        raise RecordError(f"{what} must be numbers, in lists of one length") from None
    if array.dtype.kind == "O" and all(isinstance(value, Real) for value in array.flat):
        try:
            return array.astype(np.float64)
        except OverflowError:
            raise RecordError(f"{what} must be at most 1e100 in magnitude") from None
    if array.dtype.kind not in "fiub":
        found = f"{type(values).__name__} of {array.dtype.name}"
        raise RecordError(f"{what} must be a list or a dense array of real numbers, not {found}")
    return array


def _first_outside(array: NDArray[Any], lowest: float) -> int | None:
    # A NaN spreads to both extremes, so good input costs two passes and no copy.
    if lowest <= float(array.min()) and float(array.max()) <= MAX_MAGNITUDE:
        return None
    return int(np.argmin((array >= np.float64(lowest)) & (array <= np.float64(MAX_MAGNITUDE))))


def _is_plain_text(items: list[Any]) -> bool:
    """Whether `as_text` would change nothing, found without a call for each item."""
    if set(map(type, items)) - {str}:
        return False
    try:
        for start in range(0, len(items), 4096):
            "".join(items[start : start + 4096]).encode()
    except UnicodeEncodeError:
        return False
    return True


def _check_length(text: str, what: str, limit: int) -> None:
    if len(text) > limit:
        raise RecordError(
            f"{what} {quoted(text, 20)} has {len(text):,} characters, "
            f"above limits.{what}_length ({limit:,})"
        )
