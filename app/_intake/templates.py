"""Picking fields out of JSON records that differ from a sample only in their values.

One program writes a topic's records, so most have the same names in the same order. A template is
a sample's text with a gap for each value. A record that matches it is valid JSON and has the
sample's layout. Matching takes a few array operations for each gap, and makes no Python objects.
"""

import re
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np

from sketchpipe.app._intake.arrays import Flags
from sketchpipe.app._intake.columns import Integers
from sketchpipe.app._intake.json_bytes import MAX_TOKEN_BYTES, JsonBytes, Scanned
from sketchpipe.app._intake.layouts import Field, Kind, Layout, Picked, Steps
from sketchpipe.app._intake.structs import column_of

_Token = Literal["string", "any_string", "integer", "number", "word"]

_TOKENS = re.compile(rb'"(?:[^"\\]|\\.)*"|[{}\[\]:,]|[^\s"{}\[\]:,]+')
_ANY: tuple[_Token, ...] = ("string", "number", "word")
_ALLOWED: dict[Kind, tuple[_Token, ...]] = {
    "text": ("string",),
    "integer": ("integer",),
    "number": ("number",),
    "epoch": ("number",),
    "any": _ANY,
}
_ROLES = ("key", "time", "item", "part", "weight", "where")
# With more values than this, a parser is as quick.
_MAX_GAPS = 32
_STEP_RECORDS = 10_000


class _Gap(NamedTuple):
    before: bytes
    tokens: tuple[_Token, ...]
    """What it may hold, the likeliest first."""
    fields: list[Field]


class Template:
    """The sample must fit the layout. Raises LookupError or ValueError if it has no template."""

    def __init__(self, sample: bytes, layout: Layout) -> None:
        self.layout = layout
        self._gaps: list[_Gap] = []
        if any(field.role not in _ROLES or field.kind not in _ALLOWED for field in layout.fields):
            raise LookupError
        places = dict(_places(sample))
        # A field that the sample lacks is None in every record that matches.
        self._lacking = [field for field in layout.fields if field.steps not in places]
        done = 0
        for steps, token in places.items():
            fields = [field for field in layout.fields if field.steps == steps]
            if token[0] not in (b"{", b"["):
                self._gaps.append(
                    _Gap(sample[done : token.start()], _may(token[0], fields), fields)
                )
                done = token.end()
            elif fields:
                raise LookupError
        self._after = sample[done:]
        texts = [self._after, *(gap.before for gap in self._gaps)]
        fits = all(len(text) <= MAX_TOKEN_BYTES for text in texts)
        if not fits or len(self._gaps) > _MAX_GAPS or any(f.is_repeated for f in self._lacking):
            raise LookupError

    def pick(self, source: JsonBytes, starts: Integers, stops: Integers) -> Picked:
        """Of the values between those places."""
        wanted = [gap for gap in self._gaps if gap.fields]
        matching, spans = np.empty(len(starts), bool), np.empty((len(wanted), 2, len(starts)), int)
        # A step's records stay in the processor's cache from the first gap to the last.
        for first in range(0, len(starts), _STEP_RECORDS):
            step = slice(first, first + _STEP_RECORDS)
            matching[step] = self._match(source, starts[step], stops[step], spans[:, :, step])
        if len(places := np.flatnonzero(matching)) < len(starts):
            spans = spans[:, :, places]
        columns = {field.name: column_of(field, [None] * len(places)) for field in self._lacking}
        for gap, span in zip(wanted, spans, strict=True):
            columns |= {field.name: _column(source, field, *span) for field in gap.fields}
        return Picked(places, columns)

    def _match(self, source: JsonBytes, at: Integers, stops: Integers, spans: Any) -> Flags:
        """Also fills in where the gaps that hold fields start and stop."""
        matching, unfilled = np.ones(len(at), bool), iter(spans)
        for gap in self._gaps:
            found, start = source.literal(at, gap.before)
            matching &= found
            if not matching.any():
                return matching
            start = np.minimum(start, stops)
            found, at = _value(source, gap.tokens, start, matching)
            matching &= found
            at = np.minimum(at, stops)
            if gap.fields:
                next(unfilled)[:] = start, at
        found, at = source.literal(at, self._after)
        matching &= found & (at == stops)
        return matching


def _value(source: JsonBytes, tokens: tuple[_Token, ...], at: Integers, wanted: Flags) -> Scanned:
    found, ends = getattr(source, tokens[0])(at)
    for token in tokens[1:]:
        if not len(others := (wanted & ~found).nonzero()[0]):
            break
        found[others], ends[others] = getattr(source, token)(at[others])
    return found, ends


def _column(source: JsonBytes, field: Field, starts: Integers, stops: Integers) -> Any:
    if field.role == "time" and field.kind == "text":  # Seldom equal, and read from their bytes.
        return source.texts(starts + 1, stops - 1)
    column = source.values(starts, stops)
    if field.kind in ("number", "epoch") or (field.role, field.kind) == ("time", "integer"):
        return column.values.astype(int if field.kind == "integer" else float)[column.numbers]
    return column


def _may(token: bytes, fields: list[Field]) -> tuple[_Token, ...]:
    """What a gap may hold, in which the sample has this token."""
    allowed = {_ALLOWED[field.kind] for field in fields} - {_ANY}
    if len(allowed) > 1:
        raise LookupError
    if allowed:
        return allowed.pop()
    string: _Token = "string" if fields else "any_string"
    own: _Token = string if token.startswith(b'"') else "word" if token.isalpha() else "number"
    others: tuple[_Token, ...] = (string, "number", "word")
    return own, *(other for other in others if other != own)


def _places(document: bytes) -> Iterator[tuple[Steps, re.Match[bytes]]]:
    """The way to each value of valid JSON, and its first token."""
    steps: list[str | int] = []
    seen: set[Steps] = set()
    is_name = False
    for token in _TOKENS.finditer(document):
        if (text := token[0]) in (b"}", b"]"):
            steps.pop()
        elif text == b",":
            if not (is_name := isinstance(last := steps[-1], str)):
                steps[-1] = int(last) + 1
        elif text == b":":
            is_name = False
        elif is_name:
            steps[-1] = msgspec.json.decode(text)
        else:
            if (way := tuple(steps)) in seen or len(seen) > 2 * _MAX_GAPS:
                raise LookupError  # A name is given twice, or there are too many.
            seen.add(way)
            yield way, token
            if text in (b"{", b"["):
                is_name = text == b"{"
                steps.append("" if is_name else 0)
