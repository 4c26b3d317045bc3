"""Kafka records as the worker's core sees them, with no Kafka."""

import io
import json
from typing import NamedTuple

import numpy as np


class FakeRecord(NamedTuple):
    offset: int
    key: bytes | None
    value: bytes | None
    headers: tuple = ()
    timestamp: int = 0


def encoded(value):
    """Bytes and None as they are, anything else as JSON."""
    return value if value is None or isinstance(value, bytes) else json.dumps(value).encode()


def npy(array):
    np.save(out := io.BytesIO(), array)
    return out.getvalue()
