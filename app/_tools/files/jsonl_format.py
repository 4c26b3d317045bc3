"""JSON Lines: the shapes of a `json` record, or flat objects whose fields are columns."""

import json
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import msgspec

from sketchpipe.app._tools.files import json_tables
from sketchpipe.app._tools.files.batch import MAX_CELLS, Batch
from sketchpipe.app._tools.files.cells import require_decoded, shown
from sketchpipe.app._tools.files.lines import SAMPLE_LINES, Lines
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Report, Unreadable, listed
from sketchpipe.app._tools.files.shapes import Shapes, is_record
from sketchpipe.app._tools.files.table import Table

_decode = msgspec.json.Decoder().decode
_MAX_NEW_FIELDS = 20
_MAX_DEPTH = 8

Values = tuple[list[int], list[Any]]
"""Lines' or records' numbers, and their values."""


def parse(line: str) -> Any:
    try:
        return _decode(line)
    except (ValueError, RecursionError):
        pass
    # The slower parser lets NaN and undecoded bytes through, to be refused by field name.
    try:
        return json.loads(line)
    except json.JSONDecodeError as error:
        if error.msg.startswith("Invalid \\"):
            require_decoded(line)
        raise Unreadable(
            f"{shown(line.strip())} is not JSON ({error.msg.lower()}, character {error.pos + 1})",
            "JSON Lines has one whole value on each line, and --format json reads a document",
        ) from None
    except (ValueError, RecursionError):
        raise Unreadable("the value is nested too deeply, or a number is too long") from None


def read(source: Lines, options: ReadOptions, report: Report) -> Iterator[Batch]:
    head = _head(source, 1)
    chunks = (_values(first, lines, report) for first, lines in source)
    # Other record shapes need not wait for a sample.
    if head and json_tables.may_start(head[0], options):
        sample = _head(source, SAMPLE_LINES)
        if json_tables.is_table(sample, options, report):
            yield from json_tables.read(chunks, sample, options, report)
            return
    if head and is_record(head[0], options):
        shapes = Shapes(head[0], options, report)
        for numbers, values in chunks:
            yield from shapes.batches(numbers, values)
        return
    objects = [value for value in _head(source, SAMPLE_LINES) if isinstance(value, dict)]
    if objects:
        yield from read_objects(chunks, objects, options, report)
        return
    for numbers, values in chunks:
        # Only lines that the user chose to skip came before: start from the first good one.
        if values:
            raise report.error(
                f"the data starts here; pass --skip-lines {numbers[0] - 1}", numbers[0]
            )


def _head(source: Lines, count: int) -> list[Any]:
    """The values among the first lines. Errors are reported later, when all lines are read."""
    values = []
    for _, line in source.sample(count):
        try:
            values.append(parse(line))
        except Unreadable:
            continue
    return values if values or count > 1 else _head(source, SAMPLE_LINES)


def _values(first: int, lines: list[str], report: Report) -> Values:
    try:
        return list(range(first, first + len(lines))), list(map(_decode, lines))
    except (ValueError, RecursionError):
        pass
    numbers, values = [], []
    for number, line in enumerate(lines, first):
        if line.strip():
            try:
                values.append(parse(line))
                numbers.append(number)
            except Unreadable as fault:
                report.bad_line(number, fault)
    return numbers, values


def _flat(value: dict[str, Any], prefix: str = "", depth: int = 0) -> dict[str, Any]:
    """The fields of nested objects, under their dotted paths."""
    flat: dict[str, Any] = {}
    for name, field in value.items():
        if isinstance(field, dict) and depth < _MAX_DEPTH:
            flat |= _flat(field, f"{prefix}{name}.", depth + 1)
        else:
            flat[prefix + name] = field
    return flat


def read_objects(
    chunks: Iterable[Values], sample: list[dict[str, Any]], options: ReadOptions, report: Report
) -> Iterator[Batch]:
    if nested := "." in "".join([*options.chosen_columns, *(options.stream_columns or ())]):
        sample = list(map(_flat, sample))
    if not any(sample):
        raise report.error("its first objects have no fields")
    names = list(dict.fromkeys(chain.from_iterable(sample)))
    if len(names) > options.limits.dim:
        raise report.error(f"its objects have more than {options.limits.dim:,} fields")
    table = Table(names, [list(map(value.get, names)) for value in sample], options, report)
    known, notices = set(names), 0
    report_new_fields = not (options.columns or options.stream_columns) and not table.columns.item
    step = max(1, MAX_CELLS // len(names))
    for places, values in chunks:
        for start in range(0, len(values), step):
            numbers, rows = [], []
            part = places[start : start + step], values[start : start + step]
            for number, value in zip(*part, strict=True):
                if not isinstance(value, dict):
                    report.bad_line(number, Unreadable(f"{shown(value)} is not an object"))
                    continue
                if nested:
                    value = _flat(value)
                if report_new_fields and notices < _MAX_NEW_FIELDS and not value.keys() <= known:
                    new = listed([shown(name) for name in value if name not in known])
                    report.notice(f"left out {new}, first seen on {report.unit} {number}")
                    known, notices = known | value.keys(), notices + 1
                numbers.append(number)
                rows.append(list(map(value.get, names)))
            yield table.batch(numbers, rows)
