"""About how much of Redis a stream will take, from a sample of its newest records."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sketchpipe.app._engine.coarsening import lasting_levels
from sketchpipe.app._intake.columns import Columns
from sketchpipe.app._state.tails import dimension, length, writer
from sketchpipe.schemas.config import StreamConfig

# A shard's entry, and its name in three or four indexes.
_SHARD_BYTES = 450
# A sketch, and on average half a full tail.
_OPEN_SKETCHES = 2.5
_COUNTER_BYTES = 17
_DAY_S = 86_400


class Traffic(NamedTuple):
    shares: list[tuple[float, float]]
    """Pairs of a share of all values, and the number of shards that each get that share."""
    values_per_s: float
    value_bytes: float
    sketch_bytes: float
    partitions: int

    def window_bytes(self, seconds: float) -> float:
        """The bytes of one closed window, with its totals."""
        values = self.values_per_s * seconds

        def shard(count: float) -> float:
            held = min(max(count, 1) * self.value_bytes, self.sketch_bytes)
            return -math.expm1(-count) * (_SHARD_BYTES + held)

        totals = self.partitions * shard(values / self.partitions)
        return totals + sum(pairs * shard(values * share) for share, pairs in self.shares)


def redis_size(stream: StreamConfig, sample: list[list[Columns]]) -> str | None:
    """The estimate as a sentence, from each sampled partition. None if the sample is too small."""
    if stream.protocol or (traffic := _measure(stream, sample)) is None:
        return None
    shards = round(sum(pairs for _, pairs in traffic.shares))
    basis = f"with about {shards:,} pairs of a key and a partition"
    if not stream.window:
        most = shards * (_SHARD_BYTES + _OPEN_SKETCHES * traffic.sketch_bytes)
        return f"Redis will hold up to about {_size(most)}, {basis}"
    if not traffic.values_per_s:
        return None
    basis += f" and {traffic.values_per_s:,.3g} {stream.kind} a second"
    *kept, (seconds, last_s) = _stretches(stream)
    held = sum(span / window_s * traffic.window_bytes(window_s) for span, window_s in kept)
    per_s = traffic.window_bytes(last_s) / last_s
    if stream.retention:
        return f"Redis will hold about {_size(held + seconds * per_s)}, {basis}"
    return f"without `retention`, Redis will grow by about {_size(per_s * _DAY_S)} a day, {basis}"


def _measure(stream: StreamConfig, sample: list[list[Columns]]) -> Traffic | None:
    tail, dim, values = bytearray(), 0, 0
    counts: Counter[tuple[int, str]] = Counter()
    times: dict[int, list[int]] = defaultdict(list)
    for number, run in enumerate(sample):
        for columns in run:
            counts.update((number, columns.keys[at]) for at in columns.key_numbers.tolist())
            writer(columns.values)(tail, 0, length(columns.values))
            dim, values = max(dim, dimension(columns.values)), values + length(columns.values)
            if columns.times_ms is not None:
                times[number] += columns.times_ms.tolist()
    if not values:
        return None
    records, sketch, value_bytes = counts.total(), stream.new_sketch(), len(tail) / values
    # Use the middle half of the times, so that a few outliers do not distort the rate.
    spans = ((len(some), np.ptp(np.percentile(some, (25, 75))) / 500) for some in times.values())
    rate = float(sum(count / seconds for count, seconds in spans if seconds)) * values / records
    sketch_bytes = sketch.max_bytes(dim)
    if stream.kind == "items" and stream.algorithm != "count-min":
        sketch_bytes = round(sketch.size * (_COUNTER_BYTES + value_bytes))
    return Traffic(_shares(counts), rate, value_bytes, sketch_bytes, len(sample))


def _shares(counts: Counter[tuple[int, str]]) -> list[tuple[float, float]]:
    """Estimates the unseen keys from those seen once or twice (Good and Turing; Chao)."""
    seen, total = Counter(counts.values()), counts.total()
    unseen, unseen_share = seen[1] * (seen[1] - 1) / (2 * seen[2] + 2), seen[1] / (total + 1)
    shares = [(times / total * (1 - unseen_share), float(pairs)) for times, pairs in seen.items()]
    return shares + ([(unseen_share / unseen, unseen)] if unseen else [])


def _stretches(stream: StreamConfig) -> Iterator[tuple[float, float]]:
    """From the newest windows to the oldest: how much time each length covers, in seconds."""
    since_s, window_s = 0.0, stream.window or 0.0
    for age_ms, length_ms in lasting_levels(stream):
        until_s = (age_ms + length_ms / 2) / 1000
        yield until_s - since_s, window_s
        since_s, window_s = until_s, length_ms / 1000
    yield max(0.0, (stream.retention or 0) + window_s / 2 - since_s), window_s


def _size(nbytes: float) -> str:
    units = (("GB", 1e9), ("MB", 1e6), ("kB", 1e3))
    unit, scale = next((each for each in units if nbytes >= each[1]), units[-1])
    return f"{float(f'{nbytes / scale:.2g}'):,g} {unit}"
