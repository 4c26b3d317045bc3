"""Where a stream's fields are in a document, and what they hold.

One path has several spellings: `a.b` may be a name, or a name inside an object. A layout fixes one
spelling and one type for each field, as a sample record has them. It also lists the names that
must be absent, since the general reader would prefer them. A record that fits the layout thus
means the same to both readers, and any other record is left to the general reader.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from sketchpipe.app._intake.columns import Integers

Steps = tuple[str | int, ...]
"""Names in objects, and positions in lists."""
EACH = -1
"""The step into every element of a list."""

Kind = Literal["text", "integer", "number", "epoch", "moment", "any", "null", "raw"]
"""`any` takes every type, and costs a step in Python for each value. `raw` is left undecoded."""

LIST_ROLES = ("items", "weights", "row", "rows", "indices", "values")


class Field(NamedTuple):
    role: str
    """One of these, or `rows` (a matrix), or a field of our own shapes:

    key, part: a part of the key, or of the item
    time, where: the time, or what a condition tests
    cell, column: one of a row's listed fields; `column` if all are plain numbers
    entry: the numbers of a row, one in each element of a list
    encoded: a row as text or bytes
    schema: that of Kafka Connect's envelope
    """
    steps: Steps
    kind: Kind
    path: str = ""
    """As the settings give it. Empty for the fields of our own shapes."""
    optional: bool = False
    """Whether it may be absent or null."""

    @property
    def is_list(self) -> bool:
        return self.role in LIST_ROLES

    @property
    def is_repeated(self) -> bool:
        return EACH in self.steps

    @property
    def name(self) -> str:
        """The name of its column in `Picked`."""
        several = self.role in ("key", "part", "where", "cell")
        return f"{self.role} {self.path}" if several else self.role


@dataclass
class Node:
    """A place in the document."""

    fields: list[Field] = field(default_factory=list)
    children: dict[str | int, "Node"] = field(default_factory=dict)
    absent: set[str] = field(default_factory=set)
    repeated: bool = False
    """Whether it is in an element of a list, all of whose elements are read."""

    def at(self, steps: Iterable[str | int]) -> "Node":
        node = self
        for step in steps:
            node = node.children.setdefault(step, Node(repeated=node.repeated or step == EACH))
        return node


class Layout(NamedTuple):
    fields: tuple[Field, ...]
    absent: frozenset[tuple[Steps, str]]
    """Objects, each with a name that it must not have."""
    long_row: bool
    """Whether the sample's row is long enough to pay for a parser of its own."""
    only_filters: bool
    """Whether it has just the fields of `where`, and so can only tell what is left out."""

    def tree(self) -> Node:
        root = Node()
        for wanted in self.fields:
            root.at(wanted.steps).fields.append(wanted)
        for steps, name in self.absent:
            root.at(steps).absent.add(name)
        return root


class Picked(NamedTuple):
    """What the records that fit a layout hold."""

    places: Integers
    columns: dict[str, Any]
    """By name. Text is a list, numbers are an array, lists are Lists, and `column` is a matrix.

    A repeated field is Lists of what it would otherwise be. `rows` has each record's numbers, and
    then its dimension: 0 if its rows differ in length.
    """
