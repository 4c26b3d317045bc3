"""Matching a pandas frame's columns, by name, to those that a sketch has seen."""

from typing import Any

from sketchpipe.operators._shared.checks import SketchError, shown
from sketchpipe.operators._shared.row_input import is_pandas

Names = tuple[str, ...] | None


def names_of(rows: Any) -> Names:
    """The labels of a frame's columns or a Series' entries, if they are distinct strings."""
    if not (hasattr(rows, "axes") and (is_pandas(rows, "DataFrame") or is_pandas(rows, "Series"))):
        return None
    names = tuple(rows.axes[-1])
    named = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return names if named and names else None


def in_order(rows: Any, known: Names) -> Any:
    """The rows with their columns in the known order. Other names go by position."""
    if known is None or (given := names_of(rows)) is None or given == known:
        return rows
    if set(given) == set(known):
        return rows[list(known)]
    check_places(known, given)
    return rows


def check_places(known: Names, given: Names) -> None:
    """Raise if both have a column of the same name, but at different positions."""
    if known is None or given is None or given == known or len(given) != len(known):
        return
    places = {name: place for place, name in enumerate(known)}
    for place, name in enumerate(given):
        if places.get(name, place) != place:
            raise SketchError(
                f"column {shown(name)} is at index {place}, but the sketch has it at {places[name]}"
            )
