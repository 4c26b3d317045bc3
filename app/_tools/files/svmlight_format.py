"""svmlight (LIBSVM): a label, then `index:value` pairs.

The format states neither its dimension nor where its indices start. Unless both are given, the
parsed rows wait in a temporary file until the whole input has been seen.
"""

import re
import struct
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchpipe.app._tools.files import cells
from sketchpipe.app._tools.files.batch import Batch, Floats
from sketchpipe.app._tools.files.cells import shown
from sketchpipe.app._tools.files.columns import folded
from sketchpipe.app._tools.files.lines import Lines
from sketchpipe.app._tools.files.numbers import Numbers, in_range
from sketchpipe.app._tools.files.options import ReadOptions, parts
from sketchpipe.app._tools.files.report import Report, Unreadable
from sketchpipe.app._tools.files.scratch import scratch_file

_PLAIN_PAIRS = re.compile(r"(?:[0-9]{1,9}+:[-+.eE0-9]++(?:[ \t]++|$))*+")
_LINE = re.compile(r"[-+.,0-9]++(\s+qid:\S+)?(\s+[0-9]+:[-+.eE0-9]+)+\s*(#.*)?")
_SIZES = struct.Struct("4q")
_HEAD = re.compile(r"\s*([^\s:]*+(?!:))?\s*(?:qid:(\S+)\s*)?")


class _Block(NamedTuple):
    lengths: NDArray[np.int64]
    indices: NDArray[np.int64]
    values: Floats
    keys: NDArray[np.uint8]
    """UTF-8, a key a line."""

    def save(self, file: IO[bytes]) -> None:
        file.write(_SIZES.pack(*(len(array) * array.itemsize for array in self)))
        file.writelines(array.tobytes() for array in self)

    @classmethod
    def load(cls, file: IO[bytes]) -> "_Block":
        sizes = _SIZES.unpack(file.read(_SIZES.size))
        data = [bytearray(file.read(size)) for size in sizes]
        return cls(*map(np.frombuffer, data, ("i8", "i8", "f8", "u1")))


def is_line(line: str) -> bool:
    return bool(_LINE.fullmatch(line))


def read(source: Lines, options: ReadOptions, report: Report) -> Iterator[Batch]:
    key = next(iter(parts(options.key_column)), None)
    if options.kind == "items" or len(options.chosen_columns) > (key is not None):
        raise report.error("svmlight holds sparse rows, with no items or columns to choose")
    if key is not None and folded(key) not in ("label", "qid"):
        raise report.error(f"--key-column: svmlight has label and qid, not {shown(key)}")
    parser = _Parser(options, report)
    blocks = (parser.block(first, lines) for first, lines in source)
    if options.sparse_dim is not None and options.index_base is not None:
        yield from (_batch(block, options.sparse_dim, options.index_base) for block in blocks)
        return
    with scratch_file(report) as file:
        count, rows, lowest, highest = 0, 0, 1, -1
        for block in blocks:
            block.save(file)
            count, rows = count + 1, rows + len(block.lengths)
            lowest = int(block.indices.min(initial=lowest))
            highest = int(block.indices.max(initial=highest))
        if not rows:
            return
        dim, base = _shape(lowest, highest, options, report)
        file.seek(0)
        for _ in range(count):
            yield _batch(_Block.load(file), dim, base)


def _shape(lowest: int, highest: int, options: ReadOptions, report: Report) -> tuple[int, int]:
    """The dimension, and the first index."""
    dim, base = options.sparse_dim, options.index_base
    if base is None:
        base = lowest
        if not base:
            report.notice("indices are read from 0, since it has an index 0")
        elif highest != dim:
            report.notice("indices are read from 1, since none is 0; --index-base 0 changes that")
    most = dim or options.limits.dim
    if highest - base >= most:
        raise report.error(f"its indices run from {base} to {highest:,}, past {most:,} columns")
    if dim is None:
        if (dim := highest - base + 1) < 1:
            raise report.error("no line has an index:value pair; see --format and --dim")
        report.notice(f"the dimension is {dim:,}, by its highest index; --dim sets another")
    return dim, base


def _batch(block: _Block, dim: int, base: int) -> Batch:
    from scipy.sparse import csr_array

    starts = np.concatenate([[0], np.cumsum(block.lengths)])
    rows = csr_array((block.values, block.indices - base, starts), shape=(len(starts) - 1, dim))
    keys = block.keys.tobytes().decode()
    return Batch(rows, keys=keys.split("\n") if keys else None)


class _Parser:
    def __init__(self, options: ReadOptions, report: Report) -> None:
        self._options = options
        self._report = report
        self._numbers = Numbers(options)
        self._key = folded("".join(parts(options.key_column)))
        self._labels_noted = self._key == "label"
        self._lowest = options.index_base or 0
        self._highest = (options.sparse_dim or options.limits.dim) - (options.index_base == 0)

    def block(self, first: int, lines: list[str]) -> _Block:
        rows, keys = [], []
        for number, line in enumerate(lines, first):
            if not (text := line.partition("#")[0].strip()):
                continue
            try:
                key, pairs = self._head(text)
                rows.append(self._pairs(pairs))
                keys += key
            except Unreadable as fault:
                self._report.bad_line(number, fault)
        joined = np.concatenate([np.empty((0, 2)), *rows])
        return _Block(
            np.array(list(map(len, rows)), np.int64),
            joined[:, 0].astype(np.int64),
            joined[:, 1].copy(),
            np.frombuffer("\n".join(keys).encode(), np.uint8),
        )

    def _head(self, text: str) -> tuple[list[str], str]:
        head: Any = _HEAD.match(text)
        label, qid = head.groups()
        if label and head.end() == len(text) and label.strip("+-.,eE0123456789"):
            raise Unreadable(f"{shown(label)} is neither a label nor an index:value pair")
        if label and not self._labels_noted:
            self._labels_noted = True
            self._report.notice("left out the labels; produce takes --key-column label")
        key = label if self._key == "label" else qid
        keys = [cells.text(key, "key", self._options.limits.key_length)] if self._key else []
        return keys, text[head.end() :]

    def _pairs(self, text: str) -> Floats:
        pairs = None
        if _PLAIN_PAIRS.fullmatch(text):
            try:
                pairs = np.array(text.replace(":", " ").split(), np.float64).reshape(-1, 2)
            except ValueError:
                pairs = None
        if pairs is None or not in_range(pairs):
            pairs = np.array(list(map(self._pair, text.split()))).reshape(-1, 2)
        indices = pairs[:, 0]
        if not (indices[1:] > indices[:-1]).all():
            pairs = pairs[np.argsort(indices)]
            indices = pairs[:, 0]
            if len(twice := indices[1:][indices[1:] == indices[:-1]]):
                raise Unreadable(f"the index {twice[0]:.0f} comes twice")
        if len(indices) and indices[0] < self._lowest:
            raise Unreadable("it has an index 0", "see --index-base", skippable=False)
        if len(indices) and indices[-1] > self._highest:
            remedy = "see --dim and --index-base" if self._options.sparse_dim else "see limits.dim"
            raise Unreadable(f"the index {indices[-1]:.0f} is past {self._highest:,}", remedy)
        return pairs

    def _pair(self, text: str) -> tuple[float, float]:
        index, colon, value = text.partition(":")
        if not (colon and index.isdecimal() and len(index) < 16):
            raise Unreadable(f"{shown(text)} is not an index:value pair")
        try:
            return float(index), self._numbers.one(value)
        except Unreadable as fault:
            fault.column = f"index {index}"
            raise
