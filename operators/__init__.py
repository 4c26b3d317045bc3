"""Mergeable sketches of rows and items, each with an error bound. No I/O and no clock.

>>> sketch = create("space-saving", size=2)
>>> sketch.update(["a", "b", "a"])
>>> loads(sketch.to_bytes()).bounds("a")
(2.0, 2.0)
"""

from ._checks import SketchError
from ._drift import ColumnChange, Drift, ItemChange, ItemDrift, RowDrift, drift
from ._item_input import as_text
from ._item_sketch import ItemEstimate, ItemSketch
from ._registry import algorithms, create, loads, size_for
from ._row_sketch import RowSketch
from ._sample import Sample
from ._sketch import Sketch, merge_all
from ._spectrum import Spectrum
from ._subspace import Scores, Subspace

__all__ = [
    "ColumnChange",
    "Drift",
    "ItemChange",
    "ItemDrift",
    "ItemEstimate",
    "ItemSketch",
    "RowDrift",
    "RowSketch",
    "Sample",
    "Scores",
    "Sketch",
    "SketchError",
    "Spectrum",
    "Subspace",
    "algorithms",
    "as_text",
    "create",
    "drift",
    "loads",
    "merge_all",
    "size_for",
]
