"""The principal directions of a sketch's rows."""

from typing import NamedTuple

import numpy as np

from sketchpipe.operators._shared.numeric import EPSILON, Floats, norm
from sketchpipe.operators._shared.solvers import singular_pairs

# Singular values below this share of the largest are round-off.
_ZERO = 1e-12
# Entries this close to a component's largest are tied with it.
_TIE = 1e-9


class Spectrum(NamedTuple):
    """Directions, strongest first. Components are unit rows whose largest entry is positive."""

    singular_values: Floats
    components: Floats
    explained_variance_ratio: Floats


def spectrum_of(rows: Floats, data_norm: float, top: int | None) -> Spectrum:
    """The spectrum of `rows`, which stand for data of Frobenius norm `data_norm`."""
    if not rows.any():
        return Spectrum(np.empty(0), np.empty((0, rows.shape[1])), np.empty(0))
    values, vectors = singular_pairs(rows)
    return spectrum_from(values[values > _ZERO * values[0]], vectors, data_norm, top)


def spectrum_from(values: Floats, vectors: Floats, data_norm: float, top: int | None) -> Spectrum:
    """The same, given the singular values that are not round-off, and the vectors."""
    if not len(values):
        return Spectrum(values, vectors, np.empty(0))
    ratios = (values / max(data_norm, norm(values))) ** 2
    if (total := ratios.sum()) > 1 - len(ratios) * EPSILON:
        ratios = ratios / total * (1 - (len(ratios) - 1) * EPSILON)  # Never above 1 in all.
    values = values[:top]
    return Spectrum(values, _fix_signs(vectors[: len(values)]), ratios[:top])


def shortfall(setting: str, wanted: int, found: int, size: int, dim: int | None) -> str:
    """Why there are fewer directions than a setting asks for."""
    if found == size < (dim or 0):
        return f"{setting} is {wanted:,}, but size is {size:,}: raise size for more directions"
    directions = "1 direction" if found == 1 else f"{found:,} directions"
    return f"{setting} is {wanted:,}, but the sketch has only {directions}"


def _fix_signs(vectors: Floats) -> Floats:
    sizes = np.abs(vectors)
    largest = sizes.max(axis=1)
    # Of tied entries the first decides, so round-off cannot flip (1, -1) / sqrt(2).
    leads = np.arange(len(vectors)), (sizes >= largest[:, None] * (1 - _TIE)).argmax(axis=1)
    fixed: Floats = vectors * np.sign(vectors[leads])[:, None] + 0.0  # Adding 0 clears -0.0.
    fixed[leads] = largest
    fixed /= np.linalg.norm(fixed, axis=1, keepdims=True)
    return fixed
