"""The messages of both directions, and their bytes.

Both have the envelope of a sketch's bytes: a msgpack map with `version` 1 first and `crc32` last.
Arrays are little-endian float64 unless marked. A threshold has `epoch` and `weight`, and on Kafka
it has the key of its shard's snapshots. A report has:

protocol            `[kind, protocol, epsilon, sites]`.
site, sequence      The site's random id, and the report's number from 0.
epoch               Of the threshold that the site follows, or 0 for none.
count, flushed      The records since the last report, and whether nothing is now held back.
amounts             Seven floats: those records' weight; the most that losing all earlier reports
                    would cost; what the site's sketch dropped; P4's credit for each item; and the
                    promise, which is the most held of one item or direction, the most unreported
                    weight, and the level of P3 or P4.
dim, sum            For rows: their length and their sum.
rows, matrix        For rows: how many are sent, and their values row by row.
items, weights      Items and their weights. P3 gives `weights` for rows too.
priorities          P3: one for each draw.
repeats, samplers   With replacement, as int32: each record's number of draws, and each draw's
                    sampler.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchpipe.operators._shared import codec
from sketchpipe.operators._shared.checks import MAX_COUNT, MAX_DIM, MAX_VALUE, SketchError
from sketchpipe.operators._shared.codec import Fields, damaged, pack_floats
from sketchpipe.operators._shared.numeric import NO_VALUES, Floats, sum_of_squares
from sketchpipe.operators.tracking._protocol import Promise, Protocol

Records = NDArray[Any]
"""Rows as a matrix, or items as an array of text objects."""

MAX_WEIGHT = 1e250
MAX_ENTRY = 1e120
_MAX_REPORTED = 2**48
_NO_INTEGERS: NDArray[np.int32] = np.empty(0, np.int32)


class Threshold(NamedTuple):
    """A coordinator's message that the stream weighs at least `weight`."""

    epoch: int
    """Distinguishes the coordinator from the one that it replaced in a reset."""
    weight: float

    def to_bytes(self) -> bytes:
        return codec.pack({"epoch": self.epoch, "weight": self.weight})

    @classmethod
    def from_bytes(cls, data: bytes) -> "Threshold":
        with _reading("threshold"):
            fields = codec.unpack(data)
            found = cls(fields.integer("epoch", 0, MAX_COUNT), fields.amount("weight", MAX_WEIGHT))
            fields.finish()
        return found


@dataclass(frozen=True, eq=False, kw_only=True)
class Report:
    """All that a site sends at one moment. Make one with a site, or with `from_bytes`."""

    protocol: Protocol
    site: int
    sequence: int
    count: int
    """The rows or items seen since the site's last report."""
    weight: float
    flushed: bool
    """Whether the site now holds nothing back."""
    _epoch: int
    _before: float
    _promise: Promise
    _records: Records
    _sum: Floats = field(default_factory=lambda: NO_VALUES)
    _weights: Floats = field(default_factory=lambda: NO_VALUES)
    _error: float = 0.0
    _credit: float = 0.0
    _priorities: Floats = field(default_factory=lambda: NO_VALUES)
    _repeats: NDArray[np.int32] = field(default_factory=lambda: _NO_INTEGERS)
    _samplers: NDArray[np.int32] = field(default_factory=lambda: _NO_INTEGERS)

    @property
    def dim(self) -> int | None:
        """The length of a row; None for items."""
        return len(self._sum) or None

    def _worth(self) -> float:
        """The most that an answer moves if this report is lost."""
        if self.protocol._sampling:
            return self.weight + self._promise.level * len(self._priorities) / (
                self.protocol.size if len(self._samplers) else 1
            )
        carried = sum_of_squares(self._records) if self.dim else float(self._weights.sum())
        return max(self.weight, carried + self._error + self._credit)

    def to_bytes(self) -> bytes:
        protocol = self.protocol
        fields: dict[str, object] = {
            "protocol": [protocol.kind, protocol.name, protocol.epsilon, protocol.sites],
            "site": self.site,
            "sequence": self.sequence,
            "epoch": self._epoch,
            "count": self.count,
            "flushed": self.flushed,
            "amounts": pack_floats(
                np.array([self.weight, self._before, self._error, self._credit, *self._promise])
            ),
            **dump_records(self._records),
        }
        if self.dim:
            fields |= {"dim": self.dim, "sum": pack_floats(self._sum)}
        if protocol._sampling or not self.dim:
            fields["weights"] = pack_floats(self._weights)
        if protocol.name == "p3-replacement":
            fields["repeats"] = self._repeats.astype("<i4").tobytes()
            fields["samplers"] = self._samplers.astype("<i4").tobytes()
        if protocol._sampling:
            fields["priorities"] = pack_floats(self._priorities)
        return codec.pack(fields)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Report":
        """The report that `to_bytes` wrote. Any other bytes raise `SketchError`."""
        with _reading("site report"):
            fields = codec.unpack(data)
            report = cls._read(fields)
            fields.finish()
        return report

    @classmethod
    def _read(cls, fields: Fields) -> "Report":
        settings = fields.take("protocol", list)
        if len(settings) != 4:
            raise damaged("protocol must list four settings")
        protocol = Protocol(*settings)
        count = fields.integer("count", 0, _MAX_REPORTED)
        weight, before, error, credit, *promise = fields.floats(
            "amounts", 7, 0.0, MAX_WEIGHT
        ).tolist()
        dim = fields.integer("dim", 1, MAX_DIM) if protocol.kind == "rows" else 0
        if weight > count * (2 * dim * MAX_VALUE**2 or 2 * MAX_VALUE):
            raise damaged("the weight is more than so few records can have")
        records = load_records(fields, dim, protocol._most_records)
        parts: dict[str, Any] = {}
        if dim:
            parts["_sum"] = fields.floats(
                "sum", dim, -1.5 * count * MAX_VALUE, 1.5 * count * MAX_VALUE
            )
        if protocol._sampling or not dim:
            parts["_weights"] = fields.floats("weights", len(records), 0.0, MAX_WEIGHT)
        drawn = len(records)
        if protocol.name == "p3-replacement":
            parts["_repeats"] = fields.integers("repeats", len(records), protocol.size)
            drawn = int(parts["_repeats"].sum(dtype=np.int64))
            parts["_samplers"] = fields.integers("samplers", drawn, protocol.size - 1)
            if drawn > protocol.size:
                raise damaged("there are more draws than samplers")
        if protocol._sampling:
            parts["_priorities"] = fields.floats("priorities", drawn, 0.0, np.inf)
            if not parts["_weights"].all() or (dim and not records.any(axis=1).all()):
                raise damaged("a sampled record has no weight")
        return cls(
            protocol=protocol,
            site=fields.integer("site", 1, MAX_COUNT),
            sequence=fields.integer("sequence", 0, _MAX_REPORTED),
            count=count,
            weight=weight,
            flushed=fields.take("flushed", bool),
            _epoch=fields.integer("epoch", 0, MAX_COUNT),
            _before=before,
            _promise=Promise(*promise),
            _records=records,
            _error=error,
            _credit=credit,
            **parts,
        )


def as_records(items: Any) -> Records:
    return np.fromiter(items, object, len(items))


def dump_records(records: Records) -> dict[str, object]:
    if records.ndim == 1:
        return {"items": records.tolist()}
    return {"rows": len(records), "matrix": pack_floats(records)}


def load_records(fields: Fields, dim: int, most: int) -> Records:
    """Rows of length `dim`, or items if it is 0."""
    if dim:
        count = fields.integer("rows", 0, most)
        return fields.floats("matrix", count * dim, -MAX_ENTRY, MAX_ENTRY).reshape(count, dim)
    items = fields.take("items", list)
    if len(items) > most or not set(map(type, items)) <= {str}:
        raise damaged("the items are too many, or one is not text")
    return as_records(items)


@contextlib.contextmanager
def _reading(what: str) -> Iterator[None]:
    try:
        yield
    except SketchError as error:
        reason = str(error).removeprefix("damaged sketch bytes: ")
        if reason.startswith("they are"):
            reason = "it is something else, or is cut short"
        raise SketchError(
            f"not a {what}: {reason.replace('sketch bytes have', 'it has')}"
        ) from None
