"""Checks, numerics and bytes that all sketches use."""

from sketchpipe.operators._shared import row_input
from sketchpipe.operators._shared.item_input import tally

__all__ = ["row_input", "tally"]
