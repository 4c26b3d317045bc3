"""Requests on the queries topic and their replies. The HTTP routes take the same fields."""

import reprlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from sketchpipe.schemas import errors
from sketchpipe.schemas._settings.mismatch import expectation
from sketchpipe.schemas._text import quoted, suggestion

__all__ = ["Query", "Reply", "error_for", "parse_query"]

FRESHNESS_HEADER = "Sketchpipe-Freshness"
# How long a caller waits for an answer: by default, and at most.
ANSWER_TIMEOUT_S = 12.0
MAX_TIMEOUT_S = 86_400


class Query(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """With neither `keys` nor `prefix`, all keys are merged; with both, the keys of either."""

    op: Literal[
        "streams",
        "keys",
        "summary",
        "sketch",
        "drift",
        "timeline",
        "score",
        "anomalies",
        "changes",
        "alerts",
    ] = "summary"
    stream: str = ""
    keys: tuple[str, ...] = ()
    prefix: str | None = None
    since: Annotated[str, Meta(max_length=64)] | None = None
    until: Annotated[str, Meta(max_length=64)] | None = None
    top: Annotated[int, Meta(ge=1, le=1_000_000)] = 10
    items: Annotated[tuple[str, ...], Meta(max_length=10_000)] = ()
    share: Annotated[float, Meta(gt=0, le=1)] | None = None
    mode: Literal["no-false-negatives", "no-false-positives"] = "no-false-negatives"
    samples: bool = False
    baseline_keys: tuple[str, ...] = ()
    baseline_prefix: str | None = None
    baseline_since: Annotated[str, Meta(max_length=64)] | None = None
    baseline_until: Annotated[str, Meta(max_length=64)] | None = None
    rank: Annotated[int, Meta(ge=1, le=4096)] | None = None
    points: Annotated[int, Meta(ge=1, le=1000)] = 60
    order: Literal["key", "count"] = "key"
    cursor: str | None = None
    limit: Annotated[int, Meta(ge=1, le=10_000)] = 1000
    correlation_id: Annotated[str, Meta(max_length=256)] | None = None


class Reply(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """`result` is what the HTTP route returns; a sketch's bytes are in base64."""

    correlation_id: str | None
    status: int
    result: Any = None
    error: str | None = None
    freshness: dict[str, Any] | None = None
    """Beside a sketch, the fields that a summary has for it."""


def parse_query(fields: Mapping[str, Any]) -> Query:
    """Check a request's fields. Numbers may be given as text, as they are in a URL."""
    for name in fields:
        if name not in Query.__struct_fields__:
            hint = suggestion(name, Query.__struct_fields__)
            raise errors.QueryError(f"unknown parameter {quoted(name)}: {hint}")
    try:
        return msgspec.convert(fields, Query, strict=False)
    except ValueError as error:
        raise errors.QueryError(f"bad query: {_fault(fields) or str(error)[:200]}") from None


def _fault(fields: Mapping[str, Any]) -> str | None:
    for field in msgspec.structs.fields(Query):
        value = fields.get(field.name, field.default)
        try:
            msgspec.convert(value, field.type, strict=False)
        except ValueError:
            return f"{field.name} must be {expectation(field.type)}, not {_shown(value)}"
    return None


def _shown(value: object) -> str:
    try:
        return reprlib.repr(value)[:200]
    except ValueError:  # Python refuses to print an integer of thousands of digits.
        return "so large a number"


def error_for(status: int, message: str) -> errors.SketchpipeError:
    """The exception that a failed reply stands for."""
    kinds: dict[int, type[errors.SketchpipeError]] = {
        400: errors.QueryError,
        401: errors.UnauthorizedError,
        404: errors.NotFoundError,
        409: errors.ConflictError,
        413: errors.QueryError,
        503: errors.UnavailableError,
    }
    return kinds.get(status, errors.SketchpipeError)(message)
