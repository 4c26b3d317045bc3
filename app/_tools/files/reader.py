"""Opening a file and choosing its format. A new format is a module and an entry here."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Self

from sketchpipe.app._tools.files import (
    arff_format,
    csv_format,
    json_format,
    jsonl_format,
    mtx_format,
    npy_format,
    parquet_format,
    svmlight_format,
    text_format,
)
from sketchpipe.app._tools.files.batch import Batch
from sketchpipe.app._tools.files.layout import looks_like_table, refuse_if_too_wide
from sketchpipe.app._tools.files.lines import Lines
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Report, Unreadable
from sketchpipe.app._tools.files.source import Source
from sketchpipe.schemas._text import counted
from sketchpipe.schemas.errors import ConfigError

_OF_LINES = {
    "csv": csv_format.read,
    "tsv": csv_format.read,
    "jsonl": jsonl_format.read,
    "json": json_format.read,
    "svmlight": svmlight_format.read,
    "mtx": mtx_format.read,
    "arff": arff_format.read,
    "text": text_format.read,
}
_OF_BYTES = {"npy": npy_format.read, "parquet": parquet_format.read}
FORMATS = (*_OF_LINES, *_OF_BYTES)

_SUFFIXES = {
    **{".csv": "csv", ".tsv": "csv", ".tab": "csv", ".npy": "npy", ".arff": "arff"},
    **{".jsonl": "jsonl", ".ndjson": "jsonl", ".mtx": "mtx", ".parquet": "parquet"},
    **dict.fromkeys([".svm", ".svmlight", ".libsvm"], "svmlight"),
}
_FOREIGN_STARTS = {
    b"PK\x03\x04": "a zip archive (such as .xlsx or .npz)",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"MATLAB 5": "a MATLAB file",
    b"\xfd7zXZ": "packed with xz",
    b"\x28\xb5\x2f\xfd": "packed with zstd",
}
_FOREIGN_SUFFIXES = {".bz2": "packed with bzip2"}
# A flag that only one format takes.
_OWN_FLAGS = {"split": "text", "json_path": "json", "index_base": "svmlight"}


class FileReader:
    """Iterating yields the batches, none of them empty. `-` is standard input."""

    def __init__(self, path: str, options: ReadOptions, notify: Callable[[str], None]) -> None:
        self.name = "standard input" if path == "-" else path
        self._options = _with_implied(options)
        self._report = Report(self.name, notify, options.bad_lines == "skip")
        self._exits = contextlib.ExitStack()
        self._path = path
        self._source: Source | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    @property
    def fraction(self) -> float | None:
        """How much of the file has been read; None for a pipe."""
        source = self._source
        if source and source.share_read is not None:
            return source.share_read
        return min(1.0, source.position / source.size) if source and source.size else None

    @property
    def row_names(self) -> list[str] | None:
        """The names of a row's numbers, once a batch has been read, if the file has any."""
        return self._report.row_names

    def __iter__(self) -> Iterator[Batch]:
        skip, seen = self._options.skip, 0
        dim = self._options.sparse_dim
        for batch in self._batches():
            if dim and len(batch) and (found := batch.records.shape[1]) != dim:
                raise self._report.error(f"its rows have {counted(found, 'number')}, not {dim:,}")
            rest = batch.after(skip - seen) if seen < skip else batch
            seen += len(batch)
            if len(rest):
                yield rest
        if skipped := self._report.skipped:
            self._report.notice(f"skipped {counted(skipped, f'bad {self._report.unit}')} in all")
        if not seen:
            raise self._report.error("it holds no rows or items")
        if seen < skip:
            raise self._report.error(f"--skip {skip} is past its {counted(seen, 'record')}")

    def _batches(self) -> Iterator[Batch]:
        # Opened only now, since a pipe may block and the caller may have to guard against that.
        source = self._source = Source(self._path, self._report, self._exits)
        options = self._options
        lines = Lines(source, options, self._report)
        name = options.format or self._by_name_or_start(source)
        name = name or self._by_content(lines, source.suffix == ".json")
        if name in _OF_BYTES:
            return _OF_BYTES[name](source, options, self._report)
        return _OF_LINES[name](lines, options, self._report)

    def _by_name_or_start(self, source: Source) -> str | None:
        start, suffix = source.peek(8), source.suffix
        if start.startswith(npy_format.MAGIC):
            return "npy"
        if start.startswith(parquet_format.MAGIC):
            return "parquet"
        found = (what for magic, what in _FOREIGN_STARTS.items() if start.startswith(magic))
        if foreign := next(found, _FOREIGN_SUFFIXES.get(suffix)):
            raise self._report.error(f"it is {foreign}; the formats are {', '.join(FORMATS)}")
        return _SUFFIXES.get(suffix)

    def _by_content(self, lines: Lines, named_json: bool) -> str:
        options = self._options
        if not options.skip_lines and json_format.is_document(lines.start(), named_json):
            return "json"
        if named_json:
            return "jsonl"
        sample = lines.sample()
        filled = [line.strip() for _, line in sample if line.strip()]
        if filled and filled[0].lower().startswith(mtx_format.BANNER):
            return "mtx"
        if arff_format.is_start(next((line for line in filled if line[0] != "%"), "")):
            return "arff"
        data = [line for line in filled if not line.startswith("#")]
        if options.kind != "items" and 2 * sum(map(svmlight_format.is_line, data)) > len(data):
            return "svmlight"
        if 2 * sum(map(_is_json, filled)) > len(filled):
            return "jsonl"
        csv_flags = options.delimiter or options.decimal or options.header is not None
        if csv_flags or options.chosen_columns or options.kind == "rows":
            return "csv"
        refuse_if_too_wide(sample, options, self._report)
        is_table = looks_like_table(sample, options)
        if is_table and options.kind is None:
            return "csv"
        if is_table and any(mark in filled[-1] for mark in ",;\t"):
            self._report.notice("each whole line is one item; see --item-column and --split")
        elif 2 * sum(len(line.replace(",", " ").split()) > 2 for line in filled) > len(filled):
            self._report.notice("each whole line is one item; --split counts its parts")
        return "text"


def _is_json(line: str) -> bool:
    if not line.startswith(("[", "{", '"')):
        return False
    try:
        jsonl_format.parse(line.removesuffix(","))
    except Unreadable:
        # A piece of an indented document: it must be refused as JSON, not counted as text.
        return line in ("[", "{") or (line.startswith('"') and '": ' in line)
    return True


def _with_implied(options: ReadOptions) -> ReadOptions:
    """The options, with what one implies for another filled in."""
    kind = options.kind
    for flag, value, needs in (
        ("--item-column", options.item_column, "items"),
        ("--weight-column", options.weight_column, "items"),
        ("--split", options.split, "items"),
        ("--columns", options.columns, "rows"),
        ("--dim", options.sparse_dim, "rows"),
    ):
        if value is not None:
            if kind not in (None, needs):
                raise ConfigError(f"{flag} is for {needs}, and {kind} are being read")
            kind = "items" if needs == "items" else "rows"
    if options.time_format is not None and options.time_column is None:
        raise ConfigError("--time-format needs --time-column")
    name = options.format
    for field, needs in _OWN_FLAGS.items():
        if getattr(options, field) is not None:
            if name not in (None, needs):
                raise ConfigError(f"--{field.replace('_', '-')} is for {needs}, not {name}")
            name = needs
    delimiter = options.delimiter or ("\t" if options.format == "tsv" else None)
    return dataclasses.replace(options, kind=kind, format=name, delimiter=delimiter)
