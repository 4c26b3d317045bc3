"""Picking a layout's fields out of Avro records that have one schema.

The schema is walked once for all the records, with a few array operations for each of its fields.
The guards of AvroReader hold here too: declared lengths, nesting, and values for each byte.
"""

import numpy as np

from sketchpipe.app._intake.arrays import Flags, groups
from sketchpipe.app._intake.avro_bytes import AvroBytes
from sketchpipe.app._intake.avro_fields import REALS, Gathered
from sketchpipe.app._intake.columns import Integers
from sketchpipe.app._intake.layouts import EACH, Layout, Node, Picked
from sketchpipe.schemas._avro import AvroType, max_values

# A step costs as much as some dozens of values do in the general reader. So that reader gets
# the few records whose lists are longest, and the whole run if the schema takes too many steps.
_FREE_ENTRIES, _MIN_ROWS = 8, 32
_FREE_STEPS, _BYTES_PER_STEP = 2000, 128
_SKIPPED = Node()
_NULL = AvroType("null")


class AvroPicker:
    def __init__(self, layout: Layout, schema: AvroType, max_nesting: int) -> None:
        self._layout, self._tree = layout, layout.tree()
        self._schema, self._max_nesting = schema, max_nesting

    def pick(self, values: list[bytes]) -> Picked:
        source = AvroBytes(values)
        walk, rows = _Walk(source, self._layout), np.arange(len(values))
        if any(f.role == "rows" or (f.is_list and f.is_repeated) for f in self._layout.fields):
            return Picked(rows[:0], {})  # Lists of lists are left to the general reader.
        try:
            starts = source.ends - source.sizes
            at = walk.value(self._schema, rows, starts, self._tree, self._max_nesting)
        except RecursionError:
            return Picked(rows[:0], {})
        source.check_texts()
        sound = ~source.refused & (at == source.ends)
        for gathered in walk.gathered.values():
            sound &= gathered.found
        kept = np.flatnonzero(sound)
        fields = self._layout.fields
        found = [(field.name, walk.gathered[field].column(kept)) for field in fields]
        columns = dict(found)
        if "column" in columns:
            columns["column"] = np.column_stack([c for name, c in found if name == "column"])
        return Picked(kept, columns)


class _Walk:
    """Each method takes the cursors of `rows`, and returns them moved past one value."""

    def __init__(self, source: AvroBytes, layout: Layout) -> None:
        self._source = source
        self.gathered = {field: Gathered(field, source) for field in layout.fields}
        self._values_left = max_values(source.sizes)
        self._steps_left = _FREE_STEPS + len(source.raw) // _BYTES_PER_STEP

    def value(
        self,
        node: AvroType,
        rows: Integers,
        at: Integers,
        want: Node,
        depth: int,
        entry: bool = False,
    ) -> Integers:
        """`depth` is the levels that are left. An `entry` is one of a wanted list."""
        self._steps_left -= 1
        if self._steps_left < 0:
            raise RecursionError
        if node.kind == "union":
            branches, at = self._source.index(rows, at, len(node.parts))
            for some in groups(branches):
                if 0 <= (branch := branches[some[0]]) < len(node.parts):
                    part = node.parts[branch]
                    at[some] = self.value(part, rows[some], at[some], want, depth, entry)
            return at
        if not _keeps_in_step(node, want):
            self._source.refused[rows] = True
            return at
        targets = [self.gathered[field] for field in dict.fromkeys(want.fields)]
        is_plain = node.kind not in ("record", "array", "map")
        for target in targets:
            target.found[rows] = True
            if not (node.kind == "array" if target.field.is_list and not entry else is_plain):
                self._source.refused[rows] = True
                return at
        if node.kind == "record":
            return self._record(node, rows, at, want, depth)
        if not is_plain:
            return self._blocks(node, rows, at, want, depth)
        read, at = self._plain(node, rows, at)
        for target in targets:
            target.add(node, rows, read, at)
        return at

    def _plain(self, node: AvroType, rows: Integers, at: Integers) -> tuple[Integers, Integers]:
        """Also returns the value if it is an integer, or else where its bytes start."""
        source = self._source
        match node.kind:
            case "string":
                return source.text_span(rows, at)
            case "bytes":
                return source.span(rows, at)
            case "int" | "long":
                return source.long(rows, at)
            case "enum":
                return source.index(rows, at, len(node.names))
            case "boolean":
                source.refuse(rows, source.byte(at) > 1)
                return at, at + 1
            case "float" | "double":
                return at, at + REALS[node.kind].itemsize
        size = min(node.size, len(source.raw))
        source.refuse(rows, outside := at + size > source.ends[rows])
        return at, np.where(outside, at, at + size)

    def _enter(self, rows: Integers, values: Integers | int, depth: int) -> None:
        self._values_left[rows] -= values
        self._source.refuse(rows, (self._values_left[rows] < 0) | (depth < 1))

    def _record(
        self, node: AvroType, rows: Integers, at: Integers, want: Node, depth: int
    ) -> Integers:
        self._enter(rows, len(node.names) + len(node.aliases), depth)
        places = {name: place for place, name in enumerate(node.names)}
        for alias, name in node.aliases:
            places.setdefault(alias, places[name])
        if not want.absent.isdisjoint(places):
            self._source.refused[rows] = True
        if self._source.refused[rows].all():
            return at
        for lacking in want.children.keys() - places.keys():
            for field in dict.fromkeys(want.children[lacking].fields):
                if field.optional:
                    self.gathered[field].found[rows] = True
                    self.gathered[field].add(_NULL, rows, at, at)
        wanted = {places[name]: want.children[name] for name in places if name in want.children}
        for place, part in enumerate(node.parts):
            at = self.value(part, rows, at, wanted.get(place, _SKIPPED), depth - 1)
        return at

    def _blocks(
        self, node: AvroType, rows: Integers, at: Integers, want: Node, depth: int
    ) -> Integers:
        source, held = self._source, node.parts[0]
        at, going = at.copy(), np.arange(len(rows))
        left = np.zeros(len(rows), np.int64)  # Entries of the current block.
        seen = {name: np.zeros(len(source.sizes), bool) for name in want.children}
        is_packed = node.kind == "array" and held.kind in REALS and not want.children
        each = want.children.get(EACH, _SKIPPED)
        for number in range(len(source.raw)):
            if len(ended := going[left[going] == 0]):
                left[ended], at[ended] = source.block(rows[ended], at[ended])
                filled = ended[left[ended] > 0]
                self._enter(rows[filled], left[filled], depth)
            going = going[(left[going] > 0) & ~source.refused[rows[going]]]
            if len(going) < (_MIN_ROWS if number >= _FREE_ENTRIES else 1):
                break
            some, cursors = rows[going], at[going]
            if is_packed:
                at[going] = self._reals(held, some, cursors, left[going], want)
                left[going] = 0
                continue
            if node.kind == "map":
                at[going] = self._member(held, some, cursors, want, depth - 1, seen)
            else:
                inner = want if want.fields else want.children.get(number, each)
                at[going] = self.value(held, some, cursors, inner, depth - 1, bool(want.fields))
            left[going] -= 1
        source.refused[rows[going]] = True
        return at

    def _reals(
        self, node: AvroType, rows: Integers, at: Integers, counts: Integers, want: Node
    ) -> Integers:
        stops: Integers = at + counts * REALS[node.kind].itemsize
        fits = stops <= self._source.ends[rows]
        for field in want.fields:
            self._source.refuse(rows, ~fits | (field.kind != "number"))
            if field.kind == "number":
                self.gathered[field].add_reals(node, rows[fits], at[fits], counts[fits])
        return stops

    def _member(
        self,
        node: AvroType,
        rows: Integers,
        at: Integers,
        want: Node,
        depth: int,
        seen: dict[str | int, Flags],
    ) -> Integers:
        """One entry of a map."""
        source = self._source
        starts, stops = source.text_span(rows, at)
        for name in want.absent:
            source.refuse(rows, source.matches(starts, stops, name))
        at, others = stops.copy(), np.ones(len(rows), bool)
        for step, inner in want.children.items():
            if isinstance(step, str) and (named := source.matches(starts, stops, step)).any():
                source.refuse(rows, named & seen[step][rows])  # The last would count.
                seen[step][rows[named]] = True
                at[named] = self.value(node, rows[named], at[named], inner, depth)
                others &= ~named
        if others.any():
            at[others] = self.value(node, rows[others], at[others], _SKIPPED, depth)
        return at


def _keeps_in_step(node: AvroType, want: Node) -> bool:
    """The columns of a list's elements line up only if each element gives a value to each."""
    if EACH in want.children:
        return node.kind == "array"
    if not (want.repeated and want.children):
        return True
    return node.kind == "record" and want.children.keys() <= set(node.names)
