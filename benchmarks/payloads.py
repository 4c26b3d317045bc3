"""Pools of record values. Their lengths are prime, so that keys do not repeat one another."""

import io

import msgspec
import numpy as np

from benchmarks.datasets import random_noisy

DIM = 128


def rows(count: int = 20_011) -> np.ndarray:
    return random_noisy(count, DIM).astype("<f4")


def float32() -> list[bytes]:
    return [row.tobytes() for row in rows()]


def json_rows() -> list[bytes]:
    return [msgspec.json.encode(row) for row in rows().astype(float).round(6).tolist()]


def packed(each: int, count: int) -> list[bytes]:
    pool = []
    for matrix in np.split(rows(each * count), count):
        np.save(out := io.BytesIO(), matrix)
        pool.append(out.getvalue())
    return pool


def items() -> list[bytes]:
    """JSON strings, from a Zipf law over 100,000 words."""
    weights = 1 / np.arange(1, 100_001) ** 1.1
    ranks = np.random.default_rng(0).choice(len(weights), 1_000_003, p=weights / weights.sum())
    return [b'"word%d"' % rank for rank in ranks]
