"""One step of Frequent Directions that stays open while rows arrive.

The worker uses it: a key's rows then cost a product each, and one eigenproblem a checkpoint, in the
memory of one d by d matrix however many come.
"""

from typing import Any

from sketchpipe.operators._base.sketch import Sketch
from sketchpipe.operators._directions.costs import quickest_block
from sketchpipe.operators._directions.directions import Directions
from sketchpipe.operators._directions.kernel import Products
from sketchpipe.operators._shared.row_input import Rows


class LongStep:
    @classmethod
    def suits(cls, sketch: Sketch, dim: int) -> bool:
        """Whether the sketch would itself add many such rows in one step, by way of SᵀS."""
        kind: Any = type(sketch)
        return (
            isinstance(sketch, Directions)
            and (kind._ingest, kind._fold) == (Directions._ingest, Directions._fold)
            and sketch._block is None
            and quickest_block(sketch.size, dim, 8 * dim) is None
        )

    def __init__(self, sketch: Any) -> None:
        """The sketch itself is left unchanged."""
        self._draft: Directions = sketch.copy()
        self._products = Products()
        self._products.add(self._draft._rows)

    def update(self, rows: Any) -> None:
        """After an error, this step must be thrown away."""
        batch = Rows(rows)
        self._draft._expect(batch)
        for chunk in self._draft._tallied(batch):
            self._products.add(chunk)

    def finish(self) -> Sketch:
        """The sketch with all the rows added. There must have been some."""
        draft = self._draft
        draft._keep(self._products.shrink(draft.size, draft._cuts))
        return draft
