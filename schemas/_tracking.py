"""Tracked streams: which settings they take, and reading their records."""

from collections.abc import Collection
from typing import NamedTuple

from sketchpipe.operators import SketchError
from sketchpipe.operators.tracking import Protocol, Report
from sketchpipe.schemas.errors import RecordError

CONTENT_TYPE = "application/x-sketchpipe-report"

_ALGORITHMS = ("lean-fd", "fd", "space-saving", "misra-gries")
_TAKEN = (
    *("name", "topic", "algorithm", "protocol", "epsilon", "sites"),
    *("dim", "partitions", "on_data_loss"),
)
_WHY_NOT = {
    ("size", "alpha", "block", "depth", "rank"): "epsilon decides the sketch",
    ("seed",): "each site draws its own random numbers",
    ("center",): "a site does not know the mean of the others' rows",
    ("window", "retention", "max_future"): "what a site holds back belongs to no one window",
    ("anomaly_threshold", "anomaly_score", "anomaly_rank", "anomaly_warmup"): (
        "the worker never sees most rows"
    ),
}


def tracking_clash(algorithm: str, given: Collection[str]) -> str | None:
    """Why the given settings do not make a tracked stream, or an ordinary one."""
    if "protocol" not in given:
        return "sites needs protocol" if "sites" in given else None
    for name in ("epsilon", "sites"):
        if name not in given:
            return f"protocol needs {name}"
    for name in given:
        if name not in _TAKEN:
            reasons = (why for names, why in _WHY_NOT.items() if name in names)
            why = next(reasons, "the topic holds sites' reports, not records")
            return f"{name} cannot go with protocol: {why}"
    if algorithm not in _ALGORITHMS:
        return (
            "with protocol, algorithm only chooses rows (lean-fd or fd) or items (space-saving or "
            "misra-gries), and the protocol decides the sketch"
        )
    return None


def tracked_refusal(stream: str) -> RecordError:
    return RecordError(
        f"stream {stream} is tracked, and takes only its sites' reports: use `sketchpipe track` "
        "or `client.site()`"
    )


class Reports(NamedTuple):
    reports: list[Report]
    nbytes: int


class ReportDecoder:
    def __init__(self, stream: str, protocol: Protocol, dim: int | None, max_dim: int) -> None:
        self._stream = stream
        self._protocol = protocol
        self._dim = dim
        self._max_dim = max_dim

    def decode(self, values: list[bytes]) -> Reports:
        """Raises RecordError unless all are reports for this stream, of one dimension."""
        reports = list(map(self._read, values))
        if len({report.dim for report in reports}) > 1:
            raise RecordError("reports of different dimensions")
        return Reports(reports, sum(map(len, values)))

    def _read(self, value: bytes) -> Report:
        try:
            report = Report.from_bytes(value)
        except SketchError as error:
            raise RecordError(f"{error}; {tracked_refusal(self._stream)}") from None
        if report.protocol != self._protocol:
            raise RecordError(f"the site runs {report.protocol}, and the stream {self._protocol}")
        if self._dim not in (None, report.dim):
            raise RecordError(f"wrong dimension: the site has {report.dim} and dim is {self._dim}")
        if (report.dim or 0) > self._max_dim:
            raise RecordError(f"dimension {report.dim} is above limits.dim ({self._max_dim})")
        return report
