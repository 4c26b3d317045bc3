"""Decoding the values of row records."""

import struct
from collections.abc import Sequence
from itertools import chain
from typing import Annotated, Any, TypeAlias

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from sketchpipe.schemas._records.documents import Documents, parser
from sketchpipe.schemas._records.npy import read_npy
from sketchpipe.schemas._text import quoted
from sketchpipe.schemas.config import Limits
from sketchpipe.schemas.errors import RecordError

Rows: TypeAlias = Any
"""A matrix: a NumPy array, or a SciPy CSR array if the records were sparse."""

# Any number of squares this large can be summed, so a fold cannot fail later.
MAX_MAGNITUDE = 1e100
_SAFE_SQUARES = 1e199

_Index = Annotated[int, Meta(ge=0, le=2**31 - 1)]
_SHAPES = 'a list of numbers, a list of such lists, {"row": …} or {"indices", "values", "dim"}'


class _RowObject(Struct):
    row: list[float] | None = None
    indices: list[_Index] | None = None
    values: list[float] | None = None
    dim: _Index | None = None


class RowDecoder:
    def __init__(self, dim: int | None, limits: Limits) -> None:
        self._dim = dim
        self._max_dim = limits.dim
        self._plain = {name: parser(name, list[float]) for name in ("json", "msgpack")}
        self._documents = {
            name: Documents(name, list[float | list[float]] | _RowObject, _SHAPES, limits.nesting)
            for name in ("json", "msgpack")
        }

    def decode(self, values: Sequence[bytes], format: str) -> Rows:
        """The values as one matrix. A RecordError gives the exact reason if there is one value."""
        if format in ("float32", "float64"):
            rows = self._packed(values, np.dtype("<f4" if format == "float32" else "<f8"))
        elif format == "npy":
            rows = self._stack([read_npy(value) for value in values])
        elif format == "text":
            rows = self._dense([text_row(value) for value in values])
        else:
            rows = self._parsed(values, format)
        _check_values(rows if isinstance(rows, np.ndarray) else rows.data)
        return rows

    def checked(self, matrix: NDArray[Any]) -> Rows:
        """Check rows that are already decoded."""
        self._check_dim(matrix.shape[1])
        _check_values(matrix)
        return matrix

    def _packed(self, values: Sequence[bytes], dtype: np.dtype[Any]) -> Rows:
        dim, extra = divmod(_same(set(map(len, values))), dtype.itemsize)
        if extra:
            raise RecordError(f"{len(values[0])} bytes are not a whole number of {dtype} values")
        self._check_dim(dim)
        return np.frombuffer(b"".join(values), dtype).reshape(len(values), dim)

    def _parsed(self, values: Sequence[bytes], format: str) -> Rows:
        parse = self._plain[format]
        try:
            # The usual shape. Packing each row at once keeps its floats in the cache.
            dim = self._check_dim(len(parse(values[0])))
            pack = struct.Struct(f"{dim}d").pack
            return np.frombuffer(b"".join([pack(*parse(v)) for v in values])).reshape(-1, dim)
        except (ValueError, struct.error, RecursionError):
            pass
        documents = list(map(self._documents[format].decode, values))
        if all(isinstance(d, _RowObject) and d.row is None for d in documents):
            return self._sparse(documents)
        return self._dense(list(chain.from_iterable(map(_dense_rows, documents))))

    def _dense(self, rows: list[list[float]]) -> Rows:
        dim = self._check_dim(_same(set(map(len, rows))))
        pack = struct.Struct(f"{dim}d").pack
        return np.frombuffer(b"".join([pack(*row) for row in rows])).reshape(-1, dim)

    def _stack(self, matrices: list[NDArray[Any]]) -> Rows:
        self._check_dim(_same({matrix.shape[1] for matrix in matrices}))
        return matrices[0] if len(matrices) == 1 else np.concatenate(matrices)

    def _sparse(self, documents: list[_RowObject]) -> Rows:
        from scipy.sparse import csr_array

        indices: list[int] = []
        values: list[float] = []
        ends = [0]
        dims = set()
        for document in documents:
            dim = self._dim if document.dim is None else document.dim
            if document.indices is None or document.values is None or dim is None:
                raise RecordError('an object needs "row", or "indices", "values" and "dim"')
            if len(document.indices) != len(document.values):
                raise RecordError(
                    f"{len(document.indices)} indices but {len(document.values)} values"
                )
            if len(set(document.indices)) < len(document.indices):
                raise RecordError("an index is given twice")
            indices += document.indices
            values += document.values
            ends.append(len(indices))
            dims.add(dim)
        dim = self._check_dim(_same(dims))
        if indices and max(indices) >= dim:
            raise RecordError(f"index {max(indices)} is outside dimension {dim}; they start at 0")
        parts = (np.array(values, float), np.array(indices, np.int32), np.array(ends, np.int32))
        return csr_array(parts, shape=(len(documents), dim))

    def _check_dim(self, dim: int) -> int:
        if dim == 0:
            raise RecordError("the row is empty")
        if dim > self._max_dim:
            raise RecordError(f"dimension {dim} is above limits.dim ({self._max_dim})")
        if self._dim not in (None, dim):
            raise RecordError(f"wrong dimension: the row has {dim} and the stream {self._dim}")
        return dim


def _same(dims: set[int]) -> int:
    if len(dims) > 1:
        raise RecordError(f"rows of different dimensions: {min(dims)} and {max(dims)}")
    return dims.pop()


def _dense_rows(document: Any) -> list[list[float]]:
    if isinstance(document, _RowObject):
        if document.row is None:
            raise RecordError("sparse rows among dense ones")
        return [document.row]
    kinds = set(map(type, document))
    if len(kinds) > 1:
        raise RecordError("a list mixes numbers and lists")
    return document if kinds == {list} else [document]


def text_row(value: bytes) -> list[float]:
    numbers = []
    for cell in value.split(b","):
        try:
            if b"_" in cell:  # float() would read 1_0 as ten.
                raise ValueError
            numbers.append(float(cell))
        except ValueError:
            text = quoted(cell.decode(errors="replace"))
            raise RecordError(f"value {len(numbers) + 1} is not a number: {text}") from None
    return numbers


def _check_values(values: NDArray[Any]) -> None:
    # One quick pass settles nearly every case: NaN or a huge value spoils the sum of squares.
    if values.dtype.kind != "f" or float(np.vdot(values, values)) <= _SAFE_SQUARES:
        return
    with np.errstate(all="ignore"):
        low, high = float(values.min()), float(values.max())
    if not (low >= -MAX_MAGNITUDE and high <= MAX_MAGNITUDE):
        if not np.isfinite(values).all():
            raise RecordError("the row holds NaN or infinity")
        raise RecordError(f"a value's magnitude is above {MAX_MAGNITUDE:g}")
