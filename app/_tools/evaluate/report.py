"""An experiment's results, in the one form that the table, the JSON and the plot are made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Column:
    key: str
    heading: str
    scale: Literal["linear", "log"] | None = None
    """Its axis in a plot; None if it is not plotted."""
    style: str = ".3g"


@dataclass(frozen=True)
class Report:
    title: str
    facts: Mapping[str, Any]
    """About the data, and how it was measured."""
    columns: Sequence[Column]
    """The others are plotted against the first."""
    results: Sequence[Mapping[str, Any]]
    """Each has a `label`, which names its line, and a number or None for every column."""
    notes: Sequence[str] = ()

    def as_json(self) -> dict[str, Any]:
        return {**self.facts, "results": list(self.results)}
