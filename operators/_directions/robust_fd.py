"""Robust Frequent Directions (Luo et al., 2019)."""

from sketchpipe.operators._directions.compensated import Compensated


class RobustFD(Compensated):
    """`fd`, which estimates AᵀA as BᵀB + shift · I, where `shift` is Δ / 2.

    That estimate is within `shifted_error_bound`, half of `fd`'s bound, on either side. It has
    full rank, so no `size` rows can hold it: `matrix()` is B, and `error_bound` is that of B.
    """

    algorithm = "robust-fd"

    @property
    def shift(self) -> float:
        return self._root_delta**2 / 2
