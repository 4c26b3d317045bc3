"""The bytes of a tail: the values that a shard got since it was last folded.

A tail is a sequence of msgpack objects, so that one tail appended to another is a tail too.

This is a stored format. Arrays of numbers are little-endian, and an object is one of these:

- An array of strings, for items of weight 1, or `{"items", "weights"}`.
- Binary, for rows as float64, or `{"f4"}`, for rows as float32.
- `{"ends", "indices", "values"}`, for sparse rows: where each ends and the columns as int32, and
  the values as float64.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import msgpack
import msgspec
import numpy as np

from sketchpipe.operators._shared.coded import Coded
from sketchpipe.schemas._records import Items, Rows

Values: TypeAlias = Rows | Items

_encode_into = msgspec.msgpack.Encoder().encode_into


def length(values: Values) -> int:
    return len(values.items) if isinstance(values, Items) else int(values.shape[0])


def dimension(values: Values) -> int:
    """0 for items."""
    return 0 if isinstance(values, Items) else int(values.shape[1])


def part(values: Values, start: int, end: int) -> Values:
    if isinstance(values, Items):
        return Items(values.items[start:end], values.weights and values.weights[start:end])
    return values[start:end]


def writer(values: Values) -> Callable[[bytearray, int, int], None]:
    """A function that appends the values from `start` to `end` to a tail."""
    if isinstance(values, Items):
        items, weights = values
        if isinstance(items, Coded):
            items = items.tolist()
        if weights is None:
            return lambda tail, start, end: _encode_into(items[start:end], tail, -1)
        return lambda tail, start, end: _encode_into(
            {"items": items[start:end], "weights": weights[start:end]}, tail, -1
        )
    if not isinstance(values, np.ndarray):
        return lambda tail, start, end: _encode_into(_sparse(values, start, end), tail, -1)
    single = values.dtype.itemsize == 4
    rows = np.ascontiguousarray(values, "<f4" if single else "<f8")
    data, each = rows.reshape(-1).view(np.uint8).data, rows.itemsize * rows.shape[1]
    if single:
        return lambda tail, start, end: _encode_into(
            {"f4": data[start * each : end * each]}, tail, -1
        )
    return lambda tail, start, end: _encode_into(data[start * each : end * each], tail, -1)


def _sparse(rows: Rows, start: int, end: int) -> dict[str, bytes]:
    first, last = rows.indptr[start], rows.indptr[end]
    return {
        "ends": (rows.indptr[start + 1 : end + 1] - first).astype("<i4").tobytes(),
        "indices": rows.indices[first:last].astype("<i4").tobytes(),
        "values": rows.data[first:last].astype("<f8").tobytes(),
    }


def read_tail(tail: bytes | bytearray, dim: int) -> list[Values]:
    """The values, joined into one piece for each form. Raises ValueError."""
    unpacker = msgpack.Unpacker(max_buffer_size=len(tail) + 1)
    unpacker.feed(tail)
    try:
        return _rows(list(unpacker), dim) if dim else [_items(unpacker)]
    except (TypeError, LookupError, msgpack.UnpackException) as error:
        raise ValueError(repr(error)) from None


def _items(runs: Iterable[Any]) -> Items:
    items: list[str] = []
    weights: list[float] = []
    for run in runs:
        if type(run) is list:
            items += run
        else:
            weights += [1.0] * (len(items) - len(weights)) + run["weights"]
            items += run["items"]
    return Items(items, weights + [1.0] * (len(items) - len(weights)) if weights else None)


def _rows(runs: list[Any], dim: int) -> list[Values]:
    doubles = [run for run in runs if type(run) is bytes]
    others = [run for run in runs if type(run) is not bytes] if len(doubles) < len(runs) else []
    singles = [run["f4"] for run in others if "f4" in run]
    pieces: list[Values] = [
        np.frombuffer(b"".join(dense), dtype).reshape(-1, dim)
        for dense, dtype in ((doubles, "<f8"), (singles, "<f4"))
        if dense
    ]
    if len(singles) < len(others):
        pieces.append(_csr([run for run in others if "f4" not in run], dim))
    return pieces


def _csr(runs: list[dict[str, bytes]], dim: int) -> Rows:
    from scipy.sparse import csr_array

    sizes = [np.diff(np.frombuffer(run["ends"], "<i4"), prepend=0) for run in runs]
    ends = np.concatenate([[0], *sizes]).cumsum()
    indices = np.frombuffer(bytearray().join(run["indices"] for run in runs), "<i4")
    values = np.frombuffer(bytearray().join(run["values"] for run in runs), "<f8")
    rows = csr_array((values, indices, ends), shape=(len(ends) - 1, dim))
    rows.check_format()
    return rows
