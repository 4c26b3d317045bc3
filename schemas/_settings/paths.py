"""Paths that step into every element of a list, such as `orders[].lines[].sku`."""

import re
from collections.abc import Iterable

from sketchpipe.schemas._text import quoted

_EACH = re.compile(r"\[\](?:\.|(?=\[\])|\Z)")
_MAX_LISTS = 8


def segments(path: str) -> tuple[str, ...]:
    """The way to each list from an element of the one before, and then to the field."""
    return tuple(_EACH.split(path))


def lists_of(path: str) -> tuple[str, ...]:
    return segments(path)[:-1]


def shared_lists(paths: Iterable[str]) -> tuple[str, ...]:
    """The lists of the deepest path. The others may stop early, but not go another way."""
    by_depth = sorted(paths, key=lambda path: len(lists_of(path)))
    lists = lists_of(by_depth[-1]) if by_depth else ()
    if len(lists) > _MAX_LISTS:
        raise ValueError(f"{quoted(by_depth[-1])} steps into more than {_MAX_LISTS} lists")
    for path in by_depth:
        if lists_of(path) != lists[: len(lists_of(path))]:
            raise ValueError(
                f"{quoted(path)} and {quoted(by_depth[-1])} step into different lists, "
                "whose elements cannot be paired"
            )
    return lists
