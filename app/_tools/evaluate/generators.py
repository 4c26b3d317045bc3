"""The papers' generated data sets. The same arguments give the same data."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sketchpipe.app._tools.evaluate.data import ITEM_BYTES, MAX_BYTES, Data, ItemData, RowData
from sketchpipe.app._tools.files.batch import Floats
from sketchpipe.schemas.errors import ConfigError

_NOISE = 10  # The papers' ζ.
_ZIPF_ITEMS = 100_000
_ZIPF_MAX_WEIGHT = 1000


def random_noisy(count: int = 10_000, dim: int = 500, signal: int = 30, seed: int = 0) -> Floats:
    """`signal` random directions of linearly falling strength, under Gaussian noise."""
    if signal > dim:
        raise ConfigError(f"--signal is {signal:,}, and must be at most --dim, {dim:,}")
    _check_fits(8 * dim * max(count, signal))
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(dim, signal)))[0].T
    # The papers print dim as the divisor, but only signal gives their numeric ranks.
    strengths = 1 - np.arange(signal) / signal
    rows: Floats = (rng.normal(size=(count, signal)) * strengths) @ basis
    rows += rng.normal(size=(count, dim)) / _NOISE
    return rows


def adversarial(count: int = 10_000, seed: int = 0) -> Floats:
    """Unit rows in 400 of 500 dimensions, then a sudden shift to 4 others."""
    _check_fits(8 * 500 * count)
    rng = np.random.default_rng(seed)
    # The papers do not give the split. This one gives about their error for iSVD.
    early = count * 68 // 100
    rows = np.zeros((count, 500))
    rows[:early, :400] = rng.normal(size=(early, 400))
    rows[early:, 400:404] = rng.normal(size=(count - early, 4))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return rows


def sparse(count: int = 10_000, dim: int = 1000, non_zeros: int = 100, seed: int = 0) -> Any:
    """CSR rows of ±1, each placed with probability 0.9 among the first 1.5 · non_zeros columns."""
    head = int(1.5 * non_zeros)
    if head > dim:
        raise ConfigError(f"--non-zeros {non_zeros} needs a --dim of {head:,} or more, not {dim:,}")
    _check_fits(count * (16 * non_zeros + 8))
    rng = np.random.default_rng(seed)
    columns = np.empty((count, non_zeros), np.int64)
    in_heads = np.maximum(rng.binomial(non_zeros, 0.9, count), non_zeros - (dim - head))
    for row, in_head in zip(columns, in_heads, strict=True):
        row[:in_head] = rng.choice(head, in_head, replace=False)
        row[in_head:] = head + rng.choice(dim - head, non_zeros - in_head, replace=False)
    values = rng.choice([-1.0, 1.0], count * non_zeros)
    starts = np.arange(count + 1) * non_zeros
    return csr_array((values, columns.ravel(), starts), shape=(count, dim))


def zipf(count: int = 1_000_000, skew: float = 2.0, seed: int = 0) -> tuple[list[str], Floats]:
    """Items, the r-th with a chance proportional to r^−skew, and their uniform weights."""
    _check_fits(ITEM_BYTES * count)
    rng = np.random.default_rng(seed)
    ranks = np.arange(1, _ZIPF_ITEMS + 1)
    chances = ranks ** -float(skew)
    names = ranks.astype(str).astype(object)
    items = rng.choice(names, count, p=chances / chances.sum()).tolist()
    return items, rng.uniform(1, _ZIPF_MAX_WEIGHT, count)


GENERATORS: Mapping[str, Callable[..., Any]] = {
    "random-noisy": random_noisy,
    "adversarial": adversarial,
    "sparse": sparse,
    "zipf": zipf,
}


def generate(name: str, **shape: float) -> Data:
    generator = GENERATORS[name]
    for setting in shape:
        if setting not in inspect.signature(generator).parameters:
            raise ConfigError(f"--{setting.replace('_', '-')} does not apply to {name}")
    made = generator(**shape)
    return ItemData(name, *made) if isinstance(made, tuple) else RowData(name, made)


def _check_fits(nbytes: int) -> None:
    if nbytes > MAX_BYTES:
        raise ConfigError(
            f"the data would take {-(-nbytes // 2**20):,} MiB, and {MAX_BYTES // 2**20:,} MiB "
            "can be held; lower --count"
        )
