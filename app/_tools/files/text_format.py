"""Text with one item a line, or several."""

from collections.abc import Iterator
from itertools import chain

from sketchpipe.app._tools.files import cells
from sketchpipe.app._tools.files.batch import Batch
from sketchpipe.app._tools.files.lines import Lines
from sketchpipe.app._tools.files.options import ReadOptions
from sketchpipe.app._tools.files.report import Report, Unreadable
from sketchpipe.app._tools.files.splitting import split


def read(source: Lines, options: ReadOptions, report: Report) -> Iterator[Batch]:
    if options.kind == "rows" or options.chosen_columns:
        raise report.error("text has items, and no rows or columns; try --format csv")
    limit = options.limits.item_length
    for first, lines in source:
        items = cells.texts(_all_items(lines, options), limit) if _plain(lines, options) else None
        if items is None:
            items = []
            for number, line in enumerate(lines, first):
                try:
                    items += [cells.text(item, "item", limit) for item in _items(line, options)]
                except Unreadable as fault:
                    report.bad_line(number, fault)
        yield Batch(items)


def _plain(lines: list[str], options: ReadOptions) -> bool:
    """Quotes enclose items only between delimiters: among words they are punctuation."""
    return options.split in (None, " ") or not options.quotes or '"' not in "".join(lines)


def _all_items(lines: list[str], options: ReadOptions) -> list[str]:
    if options.split == " ":
        return " ".join(lines).split()
    parts = chain.from_iterable(line.split(options.split) for line in lines)
    return list(filter(None, map(str.strip, lines if options.split is None else parts)))


def _items(line: str, options: ReadOptions) -> list[str]:
    if options.split is None or _plain([line], options):
        return _all_items([line], options)
    _, row = next(split(1, [line], options.split, quotes=True))
    if isinstance(row, Unreadable):
        raise row
    return list(filter(None, row))
