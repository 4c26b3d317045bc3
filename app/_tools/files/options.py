"""What a user may say about a file. None means: find it out from the file."""

from dataclasses import dataclass, field
from typing import Literal

from sketchpipe.schemas.config import Limits

Choice = str | tuple[str, ...] | None
"""A column, or several whose values are joined."""


def parts(choice: Choice) -> tuple[str, ...]:
    return (choice,) if isinstance(choice, str) else choice or ()


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    kind: Literal["rows", "items"] | None = None
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    quotes: bool = True
    header: bool | None = None
    skip_lines: int = 0
    totals: Literal["skip", "keep"] | None = None
    columns: str | None = None
    exclude: str | None = None
    key_column: Choice = None
    item_column: Choice = None
    weight_column: str | None = None
    time_column: str | None = None
    time_format: str | None = None
    stream_columns: tuple[str, ...] | None = None
    """The stream's column names. `columns` takes precedence over them."""
    split: str | None = None
    json_path: str | None = None
    sparse_dim: int | None = None
    index_base: int | None = None
    fill: float | None = None
    bad_lines: Literal["stop", "skip"] = "stop"
    skip: int = 0
    """Rows or items to pass over, because an earlier run has sent them."""
    tell_order: bool = False
    """Name the row's columns, because the rows will be merged with those of other files."""
    limits: Limits = field(default_factory=Limits)

    @property
    def chosen_columns(self) -> list[str]:
        given = (self.columns, self.exclude, self.key_column, self.item_column, self.weight_column)
        return [part for choice in (*given, self.time_column) for part in parts(choice)]
