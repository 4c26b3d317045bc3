"""JSON documents. The records are a list: the document itself, or one inside its objects.

Only the brackets around the records are walked here. The standard decoder reads each record, so
that values mean what they do in JSON Lines.
"""

import json
import re
from collections.abc import Generator, Iterator
from itertools import chain, islice
from typing import Any

from sketchpipe.app._tools.files import json_tables, jsonl_format
from sketchpipe.app._tools.files.batch import Batch
from sketchpipe.app._tools.files.cells import shown
from sketchpipe.app._tools.files.lines import SAMPLE_LINES, Lines
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Report
from sketchpipe.app._tools.files.shapes import Shapes, is_record

_decode = json.JSONDecoder().raw_decode
_NOT_SPACE = re.compile(r"[^ \t\n\r\ufeff]")
_LOOK_AHEAD = 256
_MAX_DEPTH = 8


def is_document(start: str, named_json: bool) -> bool:
    """Whether a file that starts so is one document, rather than JSON Lines or other text."""
    start = start.lstrip("\ufeff \t\n")
    if not start.startswith(("[", "{")):
        return False
    try:
        end = _decode(start)[1]
    except json.JSONDecodeError as error:
        return named_json or _may_be_cut_short(error) or "\n" in start[: error.pos]
    except (ValueError, RecursionError):
        return named_json
    rest = start[end:].strip()
    return not rest or "\n" in start[:end]


def _may_be_cut_short(error: json.JSONDecodeError) -> bool:
    rest = error.doc[error.pos :]
    return error.msg.startswith("Unterminated string") or (len(rest) < 16 and "\n" not in rest)


def read(source: Lines, options: ReadOptions, report: Report) -> Iterator[Batch]:
    report.unit = "record"
    cursor = _Cursor(source.texts(), options.limits.record_bytes, report)
    chunks = _chunks(_Walk(cursor, options, report).records(), cursor)
    head: list[jsonl_format.Values] = []
    sample: list[Any] = []
    for chunk in islice(chunks, 4):
        head.append(chunk)
        if len(sample := (sample + chunk[1])[:SAMPLE_LINES]) == SAMPLE_LINES:
            break
    if not sample:
        return
    if json_tables.is_table(sample, options, report):
        yield from json_tables.read(chain(head, chunks), sample, options, report)
    elif is_record(sample[0], options):
        shapes = Shapes(sample[0], options, report)
        for numbers, values in chain(head, chunks):
            yield from shapes.batches(numbers, values)
    else:
        objects = [value for value in sample if isinstance(value, dict)]
        yield from jsonl_format.read_objects(chain(head, chunks), objects, options, report)


def _chunks(records: Iterator[Any], cursor: "_Cursor") -> Iterator[jsonl_format.Values]:
    """The records of each piece of text, numbered from 1."""
    first, taken = 1, 0
    values: list[Any] = []
    for value in records:
        if values and cursor.taken != taken:
            yield list(range(first, first + len(values))), values
            first, values = first + len(values), []
        values.append(value)
        taken = cursor.taken
    yield list(range(first, first + len(values))), values


class _Cursor:
    """A place in text that arrives in pieces."""

    def __init__(self, texts: Iterator[tuple[str, bool]], limit: int, report: Report) -> None:
        self.taken = 0
        self._texts = texts
        self._limit = limit
        self._report = report
        self._text, self._at, self._line, self._last = "", 0, 1, False

    @property
    def position(self) -> int:
        return self.taken - len(self._text) + self._at

    def peek(self) -> str:
        """The next character after any spaces; empty at the end."""
        while not (found := _NOT_SPACE.search(self._text, self._at)):
            self._at = len(self._text)
            if not self._more():
                return ""
        self._at = found.start()
        return found[0]

    def peek_inside(self) -> str:
        """Like `peek`, for the first character inside the bracket at the cursor."""
        while not (found := _NOT_SPACE.search(self._text, self._at + 1)) and self._more():
            pass
        return found[0] if found else ""

    def take(self, allowed: str) -> str:
        if not (found := self.peek()) or found not in allowed:
            raise self._not_json(f"expecting {' or '.join(map(repr, allowed))}", self._at)
        self._at += 1
        return found

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = _decode(self._text, self._at)
            except json.JSONDecodeError as error:
                if _may_be_cut_short(error) and self._more():
                    continue
                # In code pages such as cp932, a letter's second byte may be a backslash.
                if error.msg.startswith("Invalid \\") and not self._text.isascii():
                    raise self.error("an escape is not JSON; see --encoding", error.pos) from None
                raise self._not_json(error.msg.lower().removesuffix(" at"), error.pos) from None
            except (ValueError, RecursionError):
                raise self.error("a value is nested too deeply, or a number is too long") from None
            # A number at the end of a piece may go on in the next.
            if end + 3 <= len(self._text) or not self._more():
                self._at = end
                return value

    def error(self, message: str, at: int | None = None) -> Exception:
        self._report.unit = "line"
        line = self._line + self._text.count("\n", 0, self._at if at is None else at)
        return self._report.error(message, line)

    def require_within_limit(self, length: int) -> None:
        if length > self._limit:
            raise self.error(f"a record is longer than {self._limit:,} characters; see --json-path")

    def _not_json(self, problem: str, at: int) -> Exception:
        if not (rest := self._text[at : at + _LOOK_AHEAD].strip()):
            return self.error("the JSON is cut short", at)
        return self.error(f"{shown(rest.splitlines()[0])} is not JSON ({problem})", at)

    def _more(self) -> bool:
        if self._last:
            return False
        self.require_within_limit(len(self._text) - self._at)
        text, self._last = next(self._texts)
        self._line += self._text.count("\n", 0, self._at)
        self._text, self._at = self._text[self._at :] + text, 0
        self.taken += len(text)
        return True


class _Walk:
    def __init__(self, cursor: _Cursor, options: ReadOptions, report: Report) -> None:
        self._cursor = cursor
        self._options = options
        self._report = report
        self._path = options.json_path
        self._lists = 0

    def records(self) -> Iterator[Any]:
        """Documents may follow one another, as jq prints them."""
        while start := self._cursor.peek():
            before = self._lists
            if start == "{":
                fields = yield from self._object("", 0)
                if self._lists == before and self._path is None:
                    yield self._lone(fields)
            elif start == "[" and self._options.json_path is None:
                yield from self._list()
            elif self._options.json_path is None:
                yield self._cursor.value()
            if self._path is not None and self._lists == before:
                raise self._cursor.error(f"no list is at {shown(self._path)}; see --json-path")

    def _lone(self, fields: dict[str, Any]) -> dict[str, Any]:
        if fields and all(isinstance(field, dict) and "0" in field for field in fields.values()):
            raise self._report.error('it is stored by column; save it with orient="records"')
        return fields

    def _elements(self) -> Iterator[Any]:
        cursor = self._cursor
        cursor.take("[")
        if cursor.peek() == "]":
            cursor.take("]")
            return
        yield cursor.value()
        while cursor.take(",]") == ",":
            yield cursor.value()

    def _list(self) -> Iterator[Any]:
        if self._options.kind != "items" and self._cursor.peek_inside() not in '[{"]':
            yield self._cursor.value()  # Bare numbers are one row, as in a record.
        else:
            yield from self._elements()

    def _object(self, prefix: str, depth: int) -> Generator[Any, None, dict[str, Any]]:
        """Yields the records inside it. Returns its other fields, in case it is itself a record."""
        cursor, start = self._cursor, self._cursor.position
        fields: dict[str, Any] = {}
        cursor.take("{")
        end = cursor.take("}") if cursor.peek() == "}" else ","
        while end == ",":
            if cursor.peek() != '"':
                cursor.take('"')
            name = cursor.value()
            cursor.take(":")
            path, opening = prefix + name, cursor.peek()
            if opening == "[" and self._holds_records(path):
                self._lists += 1
                yield from self._list()
            elif opening == "[" and self._path is not None:
                for _ in self._elements():
                    pass
            elif opening == "{" and depth < _MAX_DEPTH:
                fields[name] = yield from self._object(path + ".", depth + 1)
            else:
                fields[name] = cursor.value()
            if self._path is None:
                cursor.require_within_limit(cursor.position - start)
            else:
                fields.clear()
            end = cursor.take(",}")
        return fields

    def _holds_records(self, path: str) -> bool:
        if self._options.json_path is not None or path == self._path:
            return path == self._path
        if path == "row" or self._cursor.peek_inside() not in ("[", "{"):
            return False
        if self._path is not None:
            raise self._cursor.error(
                f"both {shown(self._path)} and {shown(path)} hold records; --json-path chooses one"
            )
        self._path = path
        self._report.notice(f"read only the list {shown(path)}; --json-path chooses another")
        return True
