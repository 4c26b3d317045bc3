"""OSNAP (Nelson and Nguyen, 2013)."""

from sketchpipe.operators._projections.hashing import Hashing


class Osnap(Hashing):
    """Four `hashing` sketches, stacked, of a quarter of the size each.

    The mean error is the same, but two heavy rows seldom collide in all four.
    """

    algorithm = "osnap"

    _bands = 4
