"""Mergeable sketches of rows and items, each with an error bound. No I/O and no clock.

>>> sketch = create("space-saving", size=2)
>>> sketch.update(["a", "b", "a"])
>>> loads(sketch.to_bytes()).bounds("a")
(2.0, 2.0)
"""

from sketchpipe.operators._analysis.causes import Cause
from sketchpipe.operators._analysis.drift import (
    ColumnChange,
    Drift,
    ItemChange,
    ItemDrift,
    RowDrift,
    drift,
)
from sketchpipe.operators._analysis.spectrum import Spectrum
from sketchpipe.operators._analysis.subspace import Scores, Subspace
from sketchpipe.operators._base.item_sketch import ItemEstimate, ItemSketch
from sketchpipe.operators._base.row_sketch import RowSketch
from sketchpipe.operators._base.sample import Sample
from sketchpipe.operators._base.sketch import Sketch, merge_all
from sketchpipe.operators._directions.covariance import Covariance
from sketchpipe.operators._old_names import register_old_names as _register_old_names
from sketchpipe.operators._registry import algorithms, create, loads, size_for
from sketchpipe.operators._shared.checks import SketchError
from sketchpipe.operators._shared.item_input import as_text

__all__ = [
    "Cause",
    "ColumnChange",
    "Covariance",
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

# Pickles name this function, so they must name it by its public place.
loads.__module__ = __name__
_register_old_names()
