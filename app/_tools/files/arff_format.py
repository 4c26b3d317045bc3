"""Weka's ARFF, dense or sparse. Attributes declared as numbers are the row.

SciPy's reader holds the whole file in memory, and takes neither sparse rows nor strings.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from sketchpipe.app._tools.files.batch import MAX_CELLS, Batch
from sketchpipe.app._tools.files.cells import shown
from sketchpipe.app._tools.files.lines import Lines
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Report, Unreadable
from sketchpipe.app._tools.files.table import Table
from sketchpipe.schemas._text import counted

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]++)\s*(\w+|\{{)(.*)", re.IGNORECASE)
_VALUE = re.compile(rf"""\s*+({_QUOTED}|[^,'"%\t][^,%\t]*+|) *+([,\t]|\s*+(?:%.*)?$)""")
_ENTRY = re.compile(rf"""\s*+([0-9]{{1,9}})\s++({_QUOTED}|[^,'"][^,]*+)\s*+(,|$)""")
_SPECIAL = re.compile("""['"%\t]""")
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}
_NUMERIC = ("numeric", "real", "integer")


class _Attribute(NamedTuple):
    name: str
    is_numeric: bool
    default: str | None
    """What a sparse row means by leaving it out."""


def is_start(line: str) -> bool:
    return line.lower().split()[:1] == ["@relation"]


def read(source: Lines, options: ReadOptions, report: Report) -> Iterator[Batch]:
    attributes: list[_Attribute] = []
    table = None
    for first, lines in source:
        numbers: list[int] = []
        rows: list[list[str | None]] = []
        for number, line in enumerate(map(str.strip, lines), first):
            if not line or line[0] == "%":
                continue
            if table is None:
                if line.lower().split()[0] == "@data" and attributes:
                    sample = [0 if attribute.is_numeric else "a" for attribute in attributes]
                    table = Table([each.name for each in attributes], [sample], options, report)
                elif not is_start(line):
                    attributes.append(_attribute(number, line, report))
                    if len(attributes) > 2 * options.limits.dim:
                        limit = f"a row's limit is {options.limits.dim:,} numbers"
                        raise report.error(f"it has too many attributes; {limit}", number)
                continue
            try:
                rows.append((_sparse if line[0] == "{" else _dense)(line, attributes))
                numbers.append(number)
            except Unreadable as fault:
                if options.bad_lines == "stop":
                    table.batch(numbers, rows)  # An earlier line's error comes first.
                report.bad_line(number, fault)
            if len(rows) * len(attributes) >= MAX_CELLS:
                yield table.batch(numbers, rows)
                numbers, rows = [], []
        if table is not None:
            yield table.batch(numbers, rows)
    if table is None:
        raise report.error("it has no @data line")


def _attribute(number: int, line: str, report: Report) -> _Attribute:
    if not (match := _ATTRIBUTE.match(line)):
        raise report.error(f"{shown(line)} is not '@attribute NAME TYPE'; see --format", number)
    name, kind = _text(match[1]) or "?", match[2].lower()
    if kind == "{":
        first = _VALUE.match(match[3].rpartition("}")[0])
        return _Attribute(name, False, first and _text(first[1]))
    if kind not in (*_NUMERIC, "string", "date"):
        raise report.error(f"attributes of type {shown(kind)} cannot be read", number)
    return _Attribute(name, kind in _NUMERIC, "0" if kind in _NUMERIC else None)


def _text(value: str) -> str | None:
    if (value := value.strip()).startswith(("'", '"')):
        return re.sub(r"\\(.)", lambda match: _ESCAPES.get(match[1], match[1]), value[1:-1])
    return None if value == "?" else value


def _matches(pattern: re.Pattern[str], line: str) -> Iterator[re.Match[str]]:
    at = 0
    while match := pattern.match(line, at):
        yield match
        if match[pattern.groups] not in (",", "\t"):
            return
        at = match.end()
    raise Unreadable(f"{shown(line[at:].strip())} is not an ARFF value")


def _dense(line: str, attributes: list[_Attribute]) -> list[str | None]:
    row: list[str | None]
    if _SPECIAL.search(line) or "?" in line:
        row = [_text(match[1]) for match in _matches(_VALUE, line)]
    else:
        row = list(map(str.strip, line.split(",")))
    if len(row) == len(attributes) + 1 and not row[-1] and line.endswith(","):
        row.pop()
    if len(row) != len(attributes):
        raise Unreadable(f"it has {counted(len(row), 'value')}, not {len(attributes):,}")
    return row


def _sparse(line: str, attributes: list[_Attribute]) -> list[str | None]:
    if line[-1] != "}":
        raise Unreadable("a sparse row must end with }")
    row = [attribute.default for attribute in attributes]
    entries, seen = line[1:-1].strip(), set()
    for match in _matches(_ENTRY, entries) if entries else ():
        if (index := int(match[1])) >= len(row) or index in seen:
            raise Unreadable(f"the index {index} comes twice, or is past {len(row) - 1:,}")
        seen.add(index)
        row[index] = _text(match[2])
    return row
