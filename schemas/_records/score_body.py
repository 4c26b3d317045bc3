"""The rows in the body of a request for scores."""

import contextlib
from typing import NamedTuple

import msgspec

from sketchpipe.schemas._records import not_finite
from sketchpipe.schemas._records.documents import parser
from sketchpipe.schemas._records.rows import RowDecoder, Rows
from sketchpipe.schemas.config import Limits
from sketchpipe.schemas.errors import RecordError

MAX_ROWS = 100_000


class Body(NamedTuple):
    data: bytes
    format: str


class _Wrapped(msgspec.Struct):
    rows: list[msgspec.Raw]


def decode_rows(body: Body, dim: int | None, limits: Limits) -> Rows:
    """One record; or a record a line, in text; or a record for each entry of `{"rows": […]}`."""
    if len(body.data) > limits.record_bytes:
        raise RecordError(f"the body is above limits.record_bytes ({limits.record_bytes})")
    if not (records := _records(body)):
        raise RecordError("the body holds no rows")
    rows = RowDecoder(dim, limits).decode(records, body.format)
    _check_count(rows.shape[0])
    return rows


def _records(body: Body) -> list[bytes]:
    data, format = body
    if format in ("json", "text"):
        data = data.removeprefix(b"\xef\xbb\xbf").strip()
    if format == "text":
        _check_count(data.count(b"\n") + 1)
        return [line for line in data.splitlines() if line.strip()]
    if format == "json" and not_finite.out_of_range(data) != data:
        raise RecordError("not valid JSON: it holds NaN or Infinity")
    entries = None
    if format in ("json", "msgpack"):
        # Any other shape is left to the record decoder.
        with contextlib.suppress(ValueError, RecursionError):
            entries = parser(format, _Wrapped)(data).rows
    if entries is None:
        return [data] if data else []
    _check_count(len(entries))
    return list(map(bytes, entries))


def _check_count(count: int) -> None:
    if count > MAX_ROWS:
        raise RecordError(f"a request may hold {MAX_ROWS:,} rows, and this one has {count:,}")
