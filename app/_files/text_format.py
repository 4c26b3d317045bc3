"""Text with one item a line."""

from collections.abc import Iterator

from sketchpipe.app._files import cells
from sketchpipe.app._files.batch import Batch
from sketchpipe.app._files.lines import Lines
from sketchpipe.app._files.options import ReadOptions
from sketchpipe.app._files.report import Report, Unreadable


def read(source: Lines, options: ReadOptions, report: Report) -> Iterator[Batch]:
    if options.kind == "rows" or options.chosen_columns:
        raise report.error("text has one item a line, and no rows or columns; try --format csv")
    limit = options.limits.item_length
    for first, lines in source:
        items = cells.texts(list(filter(None, map(str.strip, lines))), limit)
        if items is None:
            items = []
            for number, line in enumerate(map(str.strip, lines), first):
                try:
                    items += [cells.text(line, "item", limit)] if line else []
                except Unreadable as fault:
                    report.bad_line(number, fault)
        yield Batch(items)
