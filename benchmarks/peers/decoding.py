"""A loop that only reads a topic and decodes its rows into arrays: no keys, times or sketches.

Usage: python -m benchmarks.peers.decoding SHAPE BROKERS TOPIC MESSAGES GROUP
"""

import gc
import struct
import sys
import time
from collections.abc import Callable, Iterable
from itertools import starmap
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
from confluent_kafka import Consumer, Message

from benchmarks.topics import EMBEDDING_DIM, SENSOR_FIELDS

_Reading = msgspec.defstruct("Reading", [(name, float) for name in SENSOR_FIELDS], gc=False)
_Embedded = msgspec.defstruct("Embedded", [("embedding", tuple[float, ...])], gc=False)


class DecodingLoop(NamedTuple):
    shape: str

    def command(self, brokers: str, topic: str, messages: int, group: str, tmp: Path) -> list[str]:
        return [sys.executable, "-m", __name__, self.shape, brokers, topic, str(messages), group]


class _Shape(NamedTuple):
    record: type
    row: Callable[[object], Iterable[float]]
    dim: int
    batch: int


# Smaller and larger batches were slower, and other sizes of the fetch queue no faster.
_SHAPES = {
    "sensors": _Shape(_Reading, msgspec.structs.astuple, len(SENSOR_FIELDS), 1000),
    "embeddings": _Shape(_Embedded, attrgetter("embedding"), EMBEDDING_DIM, 100),
}


def _main(shape: _Shape, brokers: str, topic: str, messages: int, group: str) -> None:
    decode = msgspec.json.Decoder(shape.record).decode
    pack = struct.Struct(f"{shape.dim}d").pack
    consumer = Consumer(
        {
            "bootstrap.servers": brokers,
            "group.id": group,
            "auto.offset.reset": "earliest",
            "enable.auto.commit": False,
            "enable.auto.offset.store": False,
            "fetch.queue.backoff.ms": 10,  # By default a full queue stops fetching for a second.
        }
    )
    starts: list[tuple[float, float]] = []
    consumer.subscribe(
        [topic], on_assign=lambda *_: starts.append((time.process_time(), time.perf_counter()))
    )
    gc.disable()
    counted = 0
    while counted < messages:
        batch = consumer.consume(min(shape.batch, messages - counted), 1.0)
        rows = map(shape.row, map(decode, map(Message.value, batch)))
        # Packing is a quarter faster than numpy.fromiter on long rows, and as fast on short ones.
        counted += len(np.frombuffer(b"".join(starmap(pack, rows))).reshape(-1, shape.dim))
    cpu_s, wall_s = time.process_time() - starts[0][0], time.perf_counter() - starts[0][1]
    print("counted", counted, cpu_s, wall_s)
    consumer.close()


if __name__ == "__main__":
    _main(_SHAPES[sys.argv[1]], sys.argv[2], sys.argv[3], int(sys.argv[4]), sys.argv[5])
