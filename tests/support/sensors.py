"""Six sensors in different units, driven by two hidden factors."""

import numpy as np

NAMES = ["temp", "pressure", "rpm", "flow", "volts", "vibration"]
UNITS = np.array([2, 3000, 150, 0.4, 5, 0.002])
OFFSETS = np.array([60, 101_325, 2900, 12, 230, 0.01])
NOISE = 0.1


def sensors(count, seed=0, one_in=200, degrees=None):
    """Rows, and the faulty sensor by row: it is off by 20 times its noise.

    With `degrees`, the noise has the heavy tails of Student's t.
    """
    rng = np.random.default_rng(seed)
    loadings = np.random.default_rng([seed, 1]).normal(size=(2, 6))
    loadings /= np.linalg.norm(loadings, axis=0)
    noise = rng.standard_t(degrees, (count, 6)) if degrees else rng.normal(size=(count, 6))
    rows = rng.normal(size=(count, 2)) @ loadings + NOISE * noise
    places = range(one_in - 1, count, one_in) if one_in else ()
    faults = {row: int(rng.integers(6)) for row in places}
    for row, sensor in faults.items():
        rows[row, sensor] += 20 * NOISE * rng.choice([-1, 1])
    return rows * UNITS + OFFSETS, faults
