"""Kafka records as the worker's core sees them, with no Kafka."""

import io
import json
from typing import NamedTuple

import numpy as np
from aiokafka.record.default_records import DefaultRecordBatchBuilder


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


def record_batch(records):
    """Their bytes as Kafka stores them, uncompressed."""
    builder, first = DefaultRecordBatchBuilder(2, 0, 0, -1, -1, -1, 10**9), records[0].offset
    for offset, key, value, headers, timestamp in records:
        builder.append(offset - first, timestamp, key, value, list(headers))
    return first.to_bytes(8, "big") + bytes(builder.build())[8:]
