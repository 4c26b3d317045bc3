"""A model of the time that steps take, used to choose between them."""

from functools import lru_cache

from sketchpipe.operators._shared.solvers import subset_is_quicker

# Limits on the order of SᵀS, and on the values in a stack for SSᵀ. Each is 32 MiB.
_MAX_ORDER = 2048
_MAX_STACK_VALUES = 2**22


def quickest_block(size: int, dim: int, count: int) -> int | None:
    """The rows per step that add `count` rows fastest. None means one `shrink_tall` for all."""
    block, step_us = _quickest_wide_step(size, dim)
    if size + block >= dim:
        return None
    steps = max(1, round(count / block))
    tall_us = _product_us(dim, count + size) + _eigen_us(dim, size + 1)
    if dim <= _MAX_ORDER and tall_us < steps * step_us:
        return None
    return -(-count // steps)


def product_pays(size: int, dim: int) -> bool:
    """Whether adding a row to SᵀS costs at most twice as much as in the fastest small steps."""
    block, step_us = _quickest_wide_step(size, dim)
    return dim <= _MAX_ORDER and _product_us(dim, block) <= 2 * step_us


def update_us(size: int, dim: int, count: int) -> float:
    """What it costs to add `count` rows to a full sketch."""
    block = quickest_block(size, dim, max(count, 1))
    if block is None:
        return _product_us(dim, count + size) + finish_us(size, dim, count + size)
    return -(-count // block) * finish_us(size, dim, size + block)


def finish_us(size: int, dim: int, rows: int) -> float:
    """The cost of a step on `rows` rows. From `dim` rows on, SᵀS is taken to be known."""
    return 40 + _eigen_us(dim, size + 1) if rows >= dim else _wide_us(size, dim, rows)


def _wide_us(size: int, dim: int, order: int) -> float:
    back_us = 2 * size * order * dim / _FLOPS_PER_US
    return 40 + _product_us(order, dim) + _eigen_us(order, size + 1) + back_us


@lru_cache(maxsize=256)
def _quickest_wide_step(size: int, dim: int) -> tuple[int, float]:
    def step_us(block: int) -> float:
        return _wide_us(size, dim, size + block)

    most = max(size, _MAX_STACK_VALUES // dim - size)
    blocks = {min(most, max(size, 16) * halves // 2) for halves in (2, 3, 4, 6, 8)}
    block = min(sorted(blocks), key=lambda block: step_us(block) / block)
    return block, step_us(block)


# Microseconds on one core with OpenBLAS. Only their ratios matter, and they affect only speed. They
# are constants and not measured at run time, so the same input always takes the same steps.
_FLOPS_PER_US = 35_000


def _product_us(order: int, terms: int) -> float:
    return order * terms * (order + 30) / _FLOPS_PER_US


def _eigen_us(order: int, wanted: int) -> float:
    if subset_is_quicker(order, wanted):
        return 0.5 * order * wanted + 8e-5 * order**3
    return 0.12 * order**2 + 1e-4 * order**3
